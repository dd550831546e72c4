"""Quick cross-validated regressions, linear or on Gaussian bumps, by which windows are compared."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view

from koopower.linalg.bases import compressed, least_squares, with_constant

MOST_SAMPLES = 6000
SAMPLES_PER_COORDINATE = 4  # with fewer, a regression predicts nothing that it has not seen
MOST_BUMPS = 200
BUMP_WIDTHS = (2.0, 5.0)  # in distances between neighbouring centres
BUMP_RIDGE = 1e-7
DISTINCT_DIGITS = 3  # of a state of unit variance
FOLDS = 4
LONG_BLOCKS, SHORT_BLOCKS = 12, 100
ROUNDING = 1e-9  # of the variance


FEWEST_SAMPLES = 16
MOST_PAST_COORDINATES = 48

LEAST_GAIN = 0.05  # of the error that remains; less would hardly pay for the wider state
CHANCE_GAIN = 3.0  # over the root of the number of samples
BUMP_ERROR = 0.02  # of the variance, that bumps may miss of a map at the most; closely spaced ones miss less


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


def gain_from_the_past(parts: list[ndarray], delays: int, window: int, must_recur: bool) -> float:
    """Return the share of the error of a forecast from ``delays`` rows that ``window`` rows remove, or 0 if none.

    Earlier rows also average out sensor noise, which is not to count. So the state competes in two forms: as it was
    read, and as the window predicts it. A complete state may act nonlinearly, so each form is also tried with
    Gaussian bumps on it, and so is the window. With ``must_recur`` those must have seen like states at other times,
    since along one transient even an incomplete state tells the time, and so the future.
    """
    forecasts = _Forecasts.of(parts, delays, window)
    if forecasts is None:
        return 0.0
    # A linear model cannot learn a stretch by heart, so its blocks may be short enough to divide a brief transient.
    informed = held_out_error(forecasts.past, forecasts.future, SHORT_BLOCKS)
    linear = min(held_out_error(state, forecasts.future, SHORT_BLOCKS) for state in forecasts.states)
    by_chance = max(LEAST_GAIN, CHANCE_GAIN / np.sqrt(len(forecasts.future))) * informed + ROUNDING
    if linear - informed <= by_chance:
        return 0.0

    blocks = LONG_BLOCKS if must_recur else SHORT_BLOCKS
    coarseness = min(BUMP_ERROR, squared_spacing(squared_distances(forecasts.read)))

    def excused(informed: float) -> float:
        return max(by_chance, min(coarseness, (linear - informed) / 2))

    nonlinear = forecasts.curved_error_of_state(blocks, enough=excused(informed))
    if nonlinear <= excused(informed):  # even if the window had no error at all
        return 0.0
    informed = min(informed, forecasts.curved_error_of_window(blocks))
    if nonlinear - informed <= excused(informed):
        return 0.0
    return 1 - informed / min(linear, nonlinear)


@dataclass(frozen=True)
class _Forecasts:
    """At n times: the state as ``read`` and as the window ``predicted`` it, that ``past``, and the ``future``."""

    read: ndarray
    predicted: ndarray
    past: ndarray
    future: ndarray

    @classmethod
    def of(cls, parts: list[ndarray], delays: int, window: int) -> "_Forecasts | None":
        horizons = np.unique(delays + np.array([0, 1, 2]) * max(2, window // 16))
        samples = _samples(parts, window + horizons[-1] + 1)
        if len(samples) < FEWEST_SAMPLES or window <= delays:
            return None
        most = min(MOST_PAST_COORDINATES, len(samples) // SAMPLES_PER_COORDINATE)
        read = _coordinates(samples[:, window - delays : window], most)
        past = np.hstack([read, _coordinates(samples[:, :window], most)])
        predicted = _fitted(past, _coordinates(samples[:, window : window + delays], most))
        future = samples[:, window + horizons].reshape(len(samples), -1) / np.sqrt(len(horizons))
        return cls(read, predicted, past, future)

    @property
    def states(self) -> tuple[ndarray, ndarray]:
        return self.read, self.predicted

    def curved_error_of_state(self, blocks: int, enough: float) -> float:
        """Return the least error of bumps on either form of the state, or the first that is small ``enough``."""
        least = np.inf
        for width, state in product(BUMP_WIDTHS[::-1], self.states):
            least = min(least, held_out_error(with_bumps(state, width), self.future, blocks, BUMP_RIDGE))
            if least <= enough:
                break
        return least

    def curved_error_of_window(self, blocks: int) -> float:
        both = np.hstack(self.states)
        richer = (np.hstack([self.past, with_bumps(both, width)]) for width in BUMP_WIDTHS)
        return min(held_out_error(features, self.future, blocks, BUMP_RIDGE) for features in richer)


def _samples(parts: list[ndarray], span: int) -> ndarray:
    """Return (n, span, columns): runs of rows in the order of time, drawn at random if there are many."""
    views = [sliding_window_view(part, span, axis=0) for part in parts if len(part) >= span]
    if not views:
        return np.empty((0, span, 0))
    share = MOST_SAMPLES / sum(map(len, views))
    rng = np.random.default_rng(0)
    return np.concatenate([view[rng.random(len(view)) < share] for view in views]).swapaxes(1, 2)


def _coordinates(rows: ndarray, most: int) -> ndarray:
    return compressed(rows.reshape(len(rows), -1), most)


def _fitted(known: ndarray, targets: ndarray) -> ndarray:
    design = with_constant(known)
    return design @ least_squares(design.T @ design, design.T @ targets)
