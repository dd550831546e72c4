"""Detailed balance: moments from both directions of time, the eigenpairs of those, and whether data obey it.

Runs that start away from equilibrium do not look reversible, even if the dynamics are. So each pair is first weighted
by how much more often equilibrium visits its state (Wu, Nüske, Paul, Klus, Koltai and Noé, 2017).
"""

import numpy as np
from numpy import ndarray

from koopower.linalg.bases import compressed, standardized, whitening_map, with_constant
from koopower.linalg.moments import TINY, Moments, mean_and_error, quadratic, significant
from koopower.linalg.ritz import RitzPairs, ridge_basis
from koopower.networks.eigenfunctions import encoded
from koopower.spectrum.evaluation import SAMPLE, Evaluation
from koopower.spectrum.modes import CLOSE

WEIGHT_RIDGE = 1e-4  # of each function's variance; sets that are never left then keep the weights that they have
WEIGHT_LIMITS = (0.01, 100.0)
COORDINATES, PROBED_MODES = 4, 6


def equilibrium_weights(moments: Moments) -> ndarray:
    """Return the (k,) coefficients of the weight under which every function has the same mean at the successors."""
    centering = moments.centering()
    centered = moments.project(centering)
    basis = ridge_basis(centered.xx, WEIGHT_RIDGE * np.diag(centered.xx)[1:])
    operator, drift = basis.T @ centered.xy @ basis, centered.xy[0] @ basis
    weights = basis @ np.linalg.lstsq(np.eye(len(operator)) - operator.T, drift)[0]
    weights[0] = 1
    return centering @ weights


def root_weights(now: ndarray, weights: ndarray) -> ndarray:
    """Return the (n, 1) factors on the values at each state and its successor that give their pair its weight."""
    return np.sqrt((now @ weights).clip(*WEIGHT_LIMITS))[:, None]


def symmetrized(moments: Moments) -> Moments:
    """Return the moments of the pairs together with their reversals."""
    gram = (moments.xx + moments.yy) / 2
    return Moments(gram, (moments.xy + moments.xy.T) / 2, gram, moments.count)


def reversible_ritz(centered: Moments, ridge: ndarray) -> RitzPairs:
    """Return the pairs of symmetric moments, the largest first. They are real and orthogonal, and none exceeds 1."""
    basis = ridge_basis(centered.xx, ridge)
    regression = basis.T @ centered.xy
    right = basis @ np.linalg.eigh(regression @ basis)[1][:, ::-1]
    right /= np.sqrt(quadratic(centered.xx, right).clip(min=TINY))
    values = quadratic(centered.xy, right).clip(-1, 1)
    return RitzPairs(values, right, right, basis @ regression, float(quadratic(centered.xx, basis).sum()))


def within_span(symmetric: Moments, functions: ndarray) -> tuple[ndarray, ndarray]:
    """Return the eigenvalues, the largest first, and the centred eigenfunctions within the span of some (k, r)."""
    centered = functions - np.outer(np.eye(len(functions), 1), symmetric.xx[0] @ functions)
    basis = centered @ whitening_map(centered.T @ symmetric.xx @ centered) if functions.size else centered
    values, turning = np.linalg.eigh(basis.T @ symmetric.xy @ basis)
    return values[::-1].clip(-1, 1), basis @ turning[:, ::-1]


def balanced_modes(features: Evaluation) -> tuple[ndarray, ndarray]:
    """Return the eigenvalues and coefficients within the span of the loop's modes, from all pairs both ways."""
    plain = _moments(features)
    both_ways = symmetrized(_moments(features, equilibrium_weights(plain)))
    values, turned = within_span(both_ways, features.functions.coefficients[:, 1:].real)
    functions = np.hstack([np.eye(len(turned), 1), turned])
    return np.append(1 + 0j, values), (functions / np.sqrt(quadratic(plain.xx, functions))).astype(complex)


def _moments(features: Evaluation, weights: ndarray | None = None) -> Moments:
    sums = np.zeros(())
    for now, later in (chunk for block in features.blocks() for chunk in block.chunks()):
        both = np.hstack([now, later]) * (1 if weights is None else root_weights(now, weights))
        sums = sums + both.T @ both
    return Moments.of_sums(sums)


def circulates(series: Evaluation) -> bool:
    """Whether some two functions f and g clearly have E f(x) g(x⁺) ≠ E g(x) f(x⁺), which detailed balance forbids."""
    indices = series.states.usable.sample_indices(SAMPLE)
    states, values = (np.vstack(dataset.usable.take(indices)) for dataset in (series.states, series.values))
    coordinates, modes = compressed(encoded(series.functions, states), COORDINATES), values[:, 1 : 1 + PROBED_MODES]
    now, later = np.split(standardized(np.hstack([coordinates, modes.real, modes.imag])), 2)
    weights = equilibrium_weights(Moments.of(with_constant(now), with_constant(later)))
    roots = root_weights(with_constant(now), weights)
    middle, steps = roots * (now + later) / 2, roots * (later - now)
    first, second = np.triu_indices(now.shape[1], 1)
    circulation, error = mean_and_error(middle[:, first] * steps[:, second] - middle[:, second] * steps[:, first])
    sizes = np.sqrt(np.mean(steps**2, axis=0))
    noticeable = np.maximum(significant(len(first)) * error, CLOSE * sizes[first] * sizes[second])
    return bool((np.abs(circulation) > noticeable).any())
