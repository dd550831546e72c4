"""Quick cross-validated regressions, linear or on Gaussian bumps, by which windows are compared."""

import numpy as np
import scipy
from numpy import ndarray

from koopower.linalg.bases import least_squares, with_constant

MOST_SAMPLES = 6000
SAMPLES_PER_COORDINATE = 4  # with fewer, a regression predicts nothing that it has not seen
MOST_BUMPS = 200
BUMP_WIDTHS = (2.0, 5.0)  # in distances between neighbouring centres
BUMP_RIDGE = 1e-7
DISTINCT_DIGITS = 3  # of a state of unit variance
FOLDS = 4
LONG_BLOCKS, SHORT_BLOCKS = 12, 100
ROUNDING = 1e-9  # of the variance


def with_bumps(state: ndarray, width: float) -> ndarray:
    """Return the state, and Gaussians around some of its values."""
    squares = squared_distances(state)
    return np.hstack([state, np.exp(-squares / (2 * width**2 * squared_spacing(squares)))])


def squared_distances(state: ndarray) -> ndarray:
    """Return (n, centres), where the centres are some of the n states.

    A recording that repeats itself has few distinct states, which a bump for each would learn by heart.
    """
    distinct = np.unique(state.round(DISTINCT_DIGITS), axis=0)
    count = np.clip(len(distinct) // SAMPLES_PER_COORDINATE, 1, MOST_BUMPS)
    centers = np.random.default_rng(0).permutation(distinct)[:count]
    return scipy.spatial.distance.cdist(state, centers, "sqeuclidean")


def squared_spacing(squares: ndarray) -> float:
    return max(float(np.quantile(squares.min(axis=1), 0.9)), ROUNDING)


def held_out_error(known: ndarray, targets: ndarray, blocks: int, ridge: float = 0.0) -> float:
    """Return the mean square error of a regression, cross-validated over interleaved blocks of time."""
    design = with_constant(known)
    numbers = np.arange(len(design)) * blocks // len(design) % FOLDS
    folds = [(design[numbers == number], targets[numbers == number]) for number in range(FOLDS)]
    grams, crosses = [held.T @ held for held, _ in folds], [held.T @ wanted for held, wanted in folds]
    gram, cross = sum(grams) + ridge * len(design) * np.eye(design.shape[1]), sum(crosses)
    solve = np.linalg.solve if ridge else least_squares  # a ridge gives full rank, and elimination is far quicker
    error = 0.0
    for (held, wanted), own_gram, own_cross in zip(folds, grams, crosses, strict=True):
        weights = solve(gram - own_gram, cross - own_cross)
        error += float(((wanted - held @ weights) ** 2).sum())
    return error / len(design)
