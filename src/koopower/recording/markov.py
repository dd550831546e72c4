"""The Markov test: whether earlier rows, or inputs, tell something about the future that a state does not.

It compares quick cross-validated regressions, which are linear or on Gaussian bumps.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view

from koopower.formats.table import FEWEST_TIMES
from koopower.linalg.bases import compressed, fitted, least_squares, standardized, with_constant
from koopower.linalg.moments import significant

MOST_SAMPLES = 6000
SAMPLES_PER_COORDINATE = 4  # with fewer, a regression predicts nothing that it has not seen
MOST_BUMPS = 200
BUMP_WIDTHS = (5.0, 2.0)  # in distances between neighbouring centres
BUMP_RIDGE = 1e-7
DISTINCT_DIGITS = 3  # of a state of unit variance
ANALOGUE_COORDINATES = 6  # in more, no state has near neighbours
FOLDS = 4
LONG_BLOCKS, SHORT_BLOCKS = 12, 100
ROUNDING = 1e-9  # of the variance

MOST_PAST_COORDINATES = 48

GRANGER_WINDOW = 8  # rows
PLAIN_GAIN = 0.25  # of the error; no chance removes so much
LEAST_GAIN = 0.05  # of the error that remains; less would hardly pay for the wider state
BUMP_ERROR = 0.02  # of the variance, that bumps may miss of a map at the most; closely spaced ones miss less


def bumps(state: ndarray) -> list[ndarray]:
    """Return Gaussians around some of the n states, as (n, centres), for each width from the widest."""
    squares = _squared_distances(state)
    return [np.exp(-squares / (2 * width**2 * _squared_spacing(squares))) for width in BUMP_WIDTHS]


def with_products(state: ndarray) -> ndarray:
    """Return the state and as many products of its coordinates as there could be bumps. They also fit rare states."""
    first, second = (factor[:MOST_BUMPS] for factor in np.tril_indices(state.shape[1]))
    return np.hstack([state, state[:, first] * state[:, second]])


def _squared_distances(state: ndarray) -> ndarray:
    """Return (n, centres), where the centres are some of the n states.

    A recording that repeats itself has few distinct states, which a bump for each would learn by heart.
    """
    distinct = np.unique(state.round(DISTINCT_DIGITS), axis=0)
    count = np.clip(len(distinct) // SAMPLES_PER_COORDINATE, 1, MOST_BUMPS)
    centers = np.random.default_rng(0).permutation(distinct)[:count]
    return scipy.spatial.distance.cdist(state, centers, "sqeuclidean")


def _squared_spacing(squares: ndarray) -> float:
    return max(float(np.quantile(squares.min(axis=1), 0.9)), ROUNDING)


def _held_out_error(known: ndarray, targets: ndarray, blocks: int, ridge: float = 0.0) -> float:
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


def least_error(known: ndarray, curves: list[ndarray], targets: ndarray) -> float:
    """Return the held-out error of a regression on what is ``known``, alone or with the best of some ``bumps``."""
    return min(_held_out_error(known, targets, LONG_BLOCKS), *_curved_errors(known, curves, targets, LONG_BLOCKS))


def _curved_errors(known: ndarray, curves: list[ndarray], targets: ndarray, blocks: int) -> Iterator[float]:
    return (_held_out_error(np.hstack([known, one]), targets, blocks, BUMP_RIDGE) for one in curves)


def _error_of_analogues(states: ndarray, targets: ndarray) -> float:
    """Return the held-out error of Lorenz's method of analogues, with a linear fit to the nearest ones of each state.

    It follows a sharp map where bumps cannot. Exact repeats are no analogues: they would hide where an orbit crosses.
    """
    _, distinct = np.unique(states.round(2 * DISTINCT_DIGITS), axis=0, return_index=True)
    order = np.sort(distinct)
    states, targets = compressed(states[order], ANALOGUE_COORDINATES), targets[order]
    count, folds = 2 * (states.shape[1] + 1), np.arange(len(states)) * LONG_BLOCKS // len(states) % FOLDS
    if len(states) < 4 * FOLDS * count:
        return np.inf
    error = 0.0
    for held in (folds == fold for fold in range(FOLDS)):
        nearest = scipy.spatial.KDTree(states[~held]).query(states[held], count)[1]
        offsets = states[~held][nearest] - states[held][:, None]
        centres = offsets.mean(axis=1, keepdims=True)
        weights = 1 / count - centres @ np.linalg.pinv(offsets - centres, rcond=0.01)
        error += float(((weights @ targets[~held][nearest] - targets[held][:, None]) ** 2).sum())
    return error / len(states)


def gain_from_the_past(
    parts: list[ndarray], delays: int, window: int, must_recur: bool, inputs: list[ndarray] | None = None
) -> float:
    """Return the share of the error of a forecast from ``delays`` rows that ``window`` rows remove, or 0 if none.

    Earlier rows also average out sensor noise, which is not to count. So the state competes in two forms: as it was
    read, and as the window predicts it. A complete state may act nonlinearly, so each form is also tried with
    Gaussian bumps on it, and so is the window. With ``must_recur`` those must have seen like states at other times,
    since along one transient even an incomplete state tells the time, and so the future. Without it, the state
    gets every benefit of the doubt, and analogues are tried too. Any ``inputs`` are known to all forecasts.
    """
    joined = [np.hstack(sides) for sides in zip(parts, inputs, strict=True)] if inputs else parts
    forecasts = _Forecasts.of(joined, delays, window, parts[0].shape[1])
    if forecasts is None:
        return 0.0
    # A linear model cannot learn a stretch by heart, so its blocks may be short enough to divide a brief transient.
    informed = forecasts.error(forecasts.past, [], SHORT_BLOCKS)
    linear = min(forecasts.error(state, [], SHORT_BLOCKS) for state in forecasts.states)
    by_chance = max(LEAST_GAIN, significant() / np.sqrt(len(forecasts.future))) * informed + ROUNDING
    if linear - informed <= by_chance:
        return 0.0

    blocks = LONG_BLOCKS if must_recur else SHORT_BLOCKS
    coarseness = min(BUMP_ERROR, _squared_spacing(_squared_distances(forecasts.read)))

    def excused(informed: float) -> float:
        return max(by_chance, min(coarseness, (linear - informed) / 2))

    nonlinear = forecasts.curved_error_of_state(blocks, enough=excused(informed))
    if nonlinear > excused(informed) and not must_recur:
        nonlinear = min(nonlinear, _error_of_analogues(forecasts.read, forecasts.future))
    if nonlinear <= excused(informed):  # even if the window had no error at all
        return 0.0
    informed = min(informed, forecasts.curved_error_of_window(blocks))
    if nonlinear - informed <= excused(informed):
        return 0.0
    return 1 - informed / min(linear, nonlinear)


@dataclass(frozen=True)
class _Forecasts:
    """At n times: the state as ``read`` and as the window ``predicted`` it, that ``past``, and the ``future``.

    Every forecast knows the inputs that are ``planned`` until then.
    """

    read: ndarray
    predicted: ndarray
    past: ndarray
    planned: ndarray
    future: ndarray

    @classmethod
    def of(cls, parts: list[ndarray], delays: int, window: int, width: int) -> "_Forecasts | None":
        room = max(delays, max(map(len, parts)) - window - 1)
        horizons = np.unique(np.minimum(delays + np.array([0, 1, 2]) * max(2, window // 16), room))
        samples = _samples(parts, window + horizons[-1] + 1)
        if len(samples) < FEWEST_TIMES or window <= delays:
            return None
        rows, applied = np.split(samples, [width], axis=2)
        most = min(MOST_PAST_COORDINATES, len(samples) // SAMPLES_PER_COORDINATE)
        read = _coordinates(samples[:, window - delays : window], most)
        past = np.hstack([read, _coordinates(rows[:, :window], most), _coordinates(applied[:, :window], most)])
        planned, next_state = _coordinates(applied[:, window:-1], most), slice(window, window + delays)
        predicted = fitted(np.hstack([past, planned]), _coordinates(samples[:, next_state], most))
        future = rows[:, window + horizons].reshape(len(samples), -1) / np.sqrt(len(horizons))
        return cls(read, predicted, past, planned, future)

    @property
    def states(self) -> tuple[ndarray, ndarray]:
        return self.read, self.predicted

    def error(self, known: ndarray, curves: list[ndarray], blocks: int) -> float:
        ridge = BUMP_RIDGE if curves else 0.0
        return _held_out_error(np.hstack([known, self.planned, *curves]), self.future, blocks, ridge)

    def curved_error_of_state(self, blocks: int, enough: float) -> float:
        """Return the least error of products or bumps on the state, or the first that is small ``enough``."""
        curved = (self.error(state, [one], blocks) for state in self.states for one in bumps(state))
        least = self.error(with_products(self.read), [], blocks)
        while least > enough and (error := next(curved, None)) is not None:
            least = min(least, error)
        return least

    def curved_error_of_window(self, blocks: int) -> float:
        both = np.hstack(self.states)
        return min(self.error(np.hstack([self.past, both]), [one], blocks) for one in bumps(both))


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


# What else may have been given beside a trajectory


def drives(rows: list[ndarray], inputs: list[ndarray]) -> bool:
    """Granger's test: whether the ``inputs`` tell much about each next row that the rows before it do not.

    A copy of later rows, which a forecast is trained on, tells as much and is no input.
    """
    joined = [np.hstack(sides) for sides in zip(rows, inputs, strict=True)]
    samples, width = _samples(joined, GRANGER_WINDOW + 1), rows[0].shape[1]
    samples = samples[np.isfinite(samples).all(axis=(1, 2))]
    most = min(MOST_PAST_COORDINATES, len(samples) // (4 * SAMPLES_PER_COORDINATE))
    if len(samples) < 4 * FEWEST_TIMES or _repeats_later_rows(rows[0], inputs[0]):
        return False
    past, applied, following = (
        compressed(standardized(part.reshape(len(samples), -1)), most)
        for part in (samples[:, :-1, :width], samples[:, :-1, width:], samples[:, -1, :width])
    )
    if not (applied.size and following.size):
        return False
    latest = compressed(standardized(samples[:, -2, :width]), most)
    known, curves = np.hstack([past, latest]), bumps(latest)
    alone, informed = (least_error(one, curves, following) for one in (known, np.hstack([known, applied])))
    return alone > ROUNDING and informed < (1 - PLAIN_GAIN) * alone


def are_successors(states: ndarray, others: ndarray) -> bool:
    """Whether ``states`` follow from each other far less than ``others`` of the same shape follow from them."""
    whole = np.isfinite(states).all(axis=1) if states.shape == others.shape else np.zeros(0, dtype=bool)
    if whole.sum() <= 4 * FEWEST_TIMES or not np.isfinite(others[whole]).all():
        return False
    states, others = (compressed(standardized(side[whole][:MOST_SAMPLES]), FEWEST_TIMES) for side in (states, others))
    if not (states.size and others.size):
        return False
    curves = bumps(states[:-1])
    next_row, other = (
        least_error(states[:-1], curves, one) / one.var(axis=0).sum() for one in (states[1:], others[:-1])
    )
    return next_row > 1 - LEAST_GAIN and other < 1 - PLAIN_GAIN


def _repeats_later_rows(rows: ndarray, others: ndarray) -> bool:
    """Whether the first column of ``others`` is, in any unit, a column of the ``rows`` some steps on."""
    count = min(len(others) // 2, MOST_SAMPLES)
    with np.errstate(all="ignore"):
        target, columns = np.nan_to_num(others[:count, 0]), np.nan_to_num(rows[: 2 * count, :MOST_PAST_COORDINATES])
        later = sliding_window_view(columns, count, axis=0)[1 : 1 + 8 * GRANGER_WINDOW]
        correlations = (later - later.mean(axis=2, keepdims=True)) @ target / (count * later.std(axis=2) * target.std())
    return bool((np.abs(correlations) > 1 - 1e-4).any())
