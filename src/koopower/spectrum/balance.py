"""Detailed balance in a recording: the modes from all its pairs, and whether it looks reversible at all."""

import numpy as np
from numpy import ndarray

from koopower.linalg.bases import compressed, standardized, with_constant
from koopower.linalg.moments import Moments, mean_and_error, quadratic, significant
from koopower.linalg.reversible import equilibrium_weights, root_weights, symmetrized, within_span
from koopower.networks.eigenfunctions import encoded
from koopower.spectrum.evaluation import SAMPLE, Evaluation
from koopower.spectrum.modes import CLOSE

COORDINATES, PROBED_MODES = 4, 6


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
