"""Eigenpairs that sensor noise does not bias, from the correlations between states that share no row."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from koopower.linalg.bases import whitening_map

SAMPLES_PER_DIRECTION = 4
ROUNDING = 1e-13  # of a variance
CHANCE_MARGIN = 1.3  # on the largest canonical correlation of pure noise, which a small sample can exceed


@dataclass(frozen=True)
class LaggedPairs:
    """One eigenpair for each conjugate pair. The vectors are (k, r) coefficients of centred functions.

    ``right`` is the best guess at the eigenfunction from a noisy state, and has unit variance. ``unbiased`` has the
    eigenfunction as its expectation. ``left`` has inner product 1 with ``right``.
    """

    values: ndarray
    right: ndarray
    unbiased: ndarray
    left: ndarray


def lagged_pairs(covariance: ndarray, count: int, rows: int) -> LaggedPairs:
    """Regress with the past as the instrument, as subspace identification does.

    ``covariance`` is (3k, 3k), over ``count`` samples of k functions at three states: a past one, the first later one
    that shares no row with it, and that one's successor. The functions are so many ``rows``, the oldest first.
    """
    (past, near, far), (_, present, _), _ = (np.hsplit(band, 3) for band in np.vsplit(covariance, 3))
    used = _telling_functions(past, near, present, count, len(past) // rows)
    most = max(1, count // SAMPLES_PER_DIRECTION)
    before = _whitening(past, slice(-used, None))[:, -most:]
    after = _whitening(present, slice(used))[:, -most:]
    from_past, correlations, to_future = np.linalg.svd(before.T @ near @ after, full_matrices=False)
    clear = correlations > _chance_correlation(before.shape[1] / count, after.shape[1] / count)
    before, after, correlations = before @ from_past[:, clear], after @ to_future[clear].T, correlations[clear]

    values, vectors = np.linalg.eig((before / correlations).T @ far @ after)
    vectors = vectors / np.linalg.norm(correlations[:, None] * vectors, axis=0)
    duals = np.linalg.pinv(vectors).conj().T
    duals = np.where(values.imag == 0, duals.real, duals)
    upper = values.imag >= 0
    functions = (before * correlations) @ vectors, after @ vectors, (before / correlations) @ duals
    return LaggedPairs(values[upper].astype(complex), *(part[:, upper].astype(complex) for part in functions))


def _whitening(covariance: ndarray, used: slice) -> ndarray:
    return np.eye(len(covariance))[:, used] @ whitening_map(covariance[used, used])


def _telling_functions(past: ndarray, near: ndarray, present: ndarray, count: int, width: int) -> int:
    """Return how many of the newest functions help to predict the next row, by Akaike's criterion, and a row more."""
    if width == len(past):
        return width
    target = _whitening(present, slice(width))
    criteria = {}
    for used in range(width, len(past) + 1, width):
        explained = _whitening(past, slice(-used, None)).T @ near @ target
        unexplained = (1 - np.linalg.svd(explained, compute_uv=False) ** 2).clip(min=ROUNDING)
        criteria[used] = count * np.log(unexplained).sum() + 2 * used * width
    return min(len(past), width + min(criteria, key=criteria.__getitem__))


def _chance_correlation(first: float, second: float) -> float:
    """Return a bound on the canonical correlations of noise (Wachter, 1980), given the directions for each sample."""
    edge = np.sqrt(first * (1 - second)) + np.sqrt(second * (1 - first))
    return float(np.tanh(CHANCE_MARGIN * np.arctanh(min(edge, 1 - 1e-9))))
