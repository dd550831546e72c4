"""Subspace identification: linear eigenpairs that sensor noise does not bias, since the past is their instrument."""

import numpy as np
from numpy import ndarray

from koopower.data.pairs import Pairs
from koopower.linalg.bases import RANK_TOLERANCE, whitening_map, with_constant
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.spectrum.eigenpairs import Eigenpair, Estimate, FeatureSpace

MOST_TRIPLES = 2**16  # they only give the functions; the eigenvalues are then measured on all pairs
SAMPLES_PER_DIRECTION = 4
SUPPORTED = 4  # a model within so much of the best by Akaike's criterion is about as good (Burnham and Anderson)
CHANCE_MARGIN = 1.3  # on the largest canonical correlation of pure noise, which a small sample can exceed


def subspace_identification(functions: Eigenfunctions, pairs: Pairs, space: FeatureSpace) -> list[Eigenpair]:
    """Canonical variate analysis (Larimore, 1990) of the linear features, if the trajectories are long enough.

    With C(i, j) the covariance of the features i and j steps on, and W the first step that shares no row with step 0,
    solve C(0, W + 1) v = λ C(0, W) v on the significant directions.
    """
    triples = pairs.ahead(pairs.window_steps + 1)
    if len(triples) < 2:
        return []
    covariance, count = _covariances(functions, triples, pairs.shift), min(len(triples), MOST_TRIPLES)
    past, cross, shifted, present = covariance[0, 0], covariance[0, 1], covariance[0, 2], covariance[1, 1]
    aged = space.linear_count == functions.encoder.outputs  # principal components have no age
    used = _telling_functions(past, cross, present, count, len(past) // pairs.delays if aged else len(past))
    most = max(1, count // SAMPLES_PER_DIRECTION)
    before = _whitening(past, slice(-used, None))[:, -most:]
    after = _whitening(present, slice(used))[:, -most:]

    from_past, correlations, to_future = np.linalg.svd(before.T @ cross @ after, full_matrices=False)
    clear = correlations > _chance_correlation(before.shape[1] / count, after.shape[1] / count)
    before, after, correlations = before @ from_past[:, clear], after @ to_future[clear].T, correlations[clear]
    values, vectors = np.linalg.eig((before / correlations).T @ shifted @ after)
    vectors = vectors / np.linalg.norm(correlations[:, None] * vectors, axis=0)
    duals = np.linalg.pinv(vectors).conj().T
    duals = np.where(values.imag == 0, duals.real, duals)

    linear = space.centering[:, -space.linear_count :].astype(complex)
    right = linear @ (before * correlations) @ vectors
    unbiased = linear @ after @ vectors
    left = linear @ (before / correlations) @ duals
    conditions = space.conditions(left, right)
    return [
        Eigenpair(
            Estimate(complex(value)), right[:, j], unbiased[:, j], left[:, j], conditions[j], paired=value.imag > 0
        )
        for j, value in enumerate(values)
        if value.imag >= 0
    ]


def _covariances(functions: Eigenfunctions, triples: Pairs, step: int) -> ndarray:
    """Return the (3, 3, k, k) covariances of the features at a state, ``step`` rows before its successor, and there."""
    nearer = triples.shifted(triples.shift - step)
    products = np.zeros(())
    for indices in triples.chunked_indices(4096, MOST_TRIPLES):
        states = *nearer.take(indices), triples.take(indices)[1]
        values = with_constant(np.hstack([*map(functions.linear_values, states)]))
        products = products + values.T @ values
    products = products / products[0, 0]
    covariance = products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:])
    return covariance.reshape(3, len(covariance) // 3, 3, -1).swapaxes(1, 2)


def _whitening(covariance: ndarray, used: slice) -> ndarray:
    return np.eye(len(covariance))[:, used] @ whitening_map(covariance[used, used])


def _telling_functions(past: ndarray, cross: ndarray, present: ndarray, count: int, width: int) -> int:
    """Return the fewest of the newest functions that more do not clearly beat, by Akaike's criterion."""
    if width == len(past):
        return width
    target = _whitening(present, slice(width))
    criteria = {}
    for used in range(width, len(past) + 1, width):
        explained = _whitening(past, slice(-used, None)).T @ cross @ target
        unexplained = (1 - np.linalg.svd(explained, compute_uv=False) ** 2).clip(min=RANK_TOLERANCE)
        criteria[used] = count * np.log(unexplained).sum() + 2 * used * width
    return next(used for used, value in criteria.items() if value <= min(criteria.values()) + SUPPORTED)


def _chance_correlation(first: float, second: float) -> float:
    """Return a bound on the canonical correlations of noise (Wachter, 1980), given the directions for each sample."""
    edge = np.sqrt(first * (1 - second)) + np.sqrt(second * (1 - first))
    return float(np.tanh(CHANCE_MARGIN * np.arctanh(min(edge, 1 - 1e-9))))
