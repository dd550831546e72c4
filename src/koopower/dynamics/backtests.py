"""Backtests: free runs on stored data, and the one rule by which held-out errors choose among models."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.data.pairs import CHUNK_VALUES, THINNING, Pairs
from koopower.data.schema import unrolled, wrapped
from koopower.linalg.moments import mean_and_error

HISTORY = 64  # states, from which a start is estimated at the most
FORGOTTEN = 4  # times the memory of a filter; older states weigh under 2%
STARTS = 256  # give a root-mean-square error to about 4%
HORIZONS = 12  # about two in each doubling of a run's length
DIVERGED = 1e6  # in spreads; stands for an error that overflows
EXACT = 1e-14  # a mean square error, in spreads, that is rounding

Advance = Callable[[ndarray, ndarray], ndarray]  # from states and inputs to successors


def memory(gain: float) -> int:
    """Return how many states count for a filter with this gain."""
    return 1 if gain == 1 else min(HISTORY, round(FORGOTTEN / gain))


@dataclass(frozen=True)
class Scenarios:
    """n histories of h ``states`` that lie a step apart, (n, h, ·), with NaN where one is not known.

    ``inputs`` is (n, h − 1 + steps, rows, p): what acts on each of those states, and then in each later step.
    """

    states: ndarray
    inputs: ndarray

    @property
    def planned(self) -> ndarray:
        """The inputs from the last state on."""
        return self.inputs[:, self.states.shape[1] - 1 :]

    def remembered(self, gain: float) -> "Scenarios":
        """Return only the states that count for a filter with this gain."""
        dropped = max(0, self.states.shape[1] - memory(gain))
        return Scenarios(self.states[:, dropped:], self.inputs[:, dropped:])

    def gains(self, least: float) -> ndarray:
        """Return the (n, h) share by which each state corrects an estimate: at first a running mean, and 0 for NaN."""
        known = np.isfinite(self.states).all(axis=2)
        return known * np.maximum(least, 1 / known.cumsum(axis=1).clip(min=1))


def observed(advance: Advance, scenarios: Scenarios, gain: float, periods: list[float] | None = None) -> ndarray:
    """Return the (n, h, ·) estimates along histories: each prediction, moved that share towards the state seen."""
    seen, gains = np.nan_to_num(scenarios.states), scenarios.gains(gain)[..., None]
    estimates = seen.copy()
    for now in range(1, seen.shape[1]):
        surplus = wrapped(advance(estimates[:, now - 1], scenarios.inputs[:, now - 1]) - seen[:, now], periods or [])
        estimates[:, now] += np.where(gains[:, now] < 1, (1 - gains[:, now]) * surplus, 0)
    return estimates


def free_run(advance: Advance, states: ndarray, planned: ndarray, steps: ndarray) -> Iterator[ndarray]:
    """Yield the (n, ·) states after each of the rising ``steps``, under the (n, steps, …) ``planned`` inputs."""
    for done, step in pairwise([0, *steps]):
        for index in range(done, step):
            states = advance(states, planned[:, index])
        yield states


@dataclass(frozen=True)
class Places:
    """States that end at ``rows`` of the sources ``owners``, where others end from row ``first`` to ``last``."""

    pairs: Pairs
    owners: ndarray
    rows: ndarray
    first: ndarray
    last: ndarray

    @classmethod
    def of(cls, pairs: Pairs, indices: ndarray, whole: Pairs | None = None) -> "Places":
        """A history may reach back before its own run, as far as the ``whole`` recording does."""
        run, rows = pairs.locate(indices)
        owners, first, _, end = pairs.runs[run].T
        if whole is not None and pairs.shift:
            beginnings = {(source, stop): start for source, start, _, stop in whole.runs.tolist()}
            first = np.array([beginnings[key] for key in zip(owners.tolist(), end.tolist(), strict=True)])
        return cls(pairs, owners, rows, first, end - 1)

    def states(self, steps: ndarray, among: Pairs | None = None) -> ndarray:
        """Return the (n, len(steps), ·) states so many steps on or back, with NaN outside the stretch.

        With ``among``, a state is also NaN unless it begins or ends one of those pairs.
        """
        shift = self.pairs.shift
        owners, rows, within = self._at(steps, self.last)
        states = self.pairs.states_at(owners.ravel(), within.ravel(), later=steps[0] > 0).reshape(*rows.shape, -1)
        known = rows == within
        if among is not None:
            known &= among.holds(owners, rows) | among.holds(owners, rows - shift)
        states[~known] = np.nan
        return states

    def scenarios(self, history: int, steps: int, among: Pairs | None = None) -> Scenarios:
        """Return up to ``history`` states that end here, with the inputs of so many further ``steps``."""
        shift = self.pairs.shift
        length = min(history, 1 + int((self.rows - self.first).max()) // shift) if shift else 1
        owners, _, rows = self._at(np.arange(1 - length, steps), self.last - shift)
        inputs = self.pairs.inputs_at(owners.ravel(), rows.ravel())
        return Scenarios(self.states(np.arange(1 - length, 1), among), inputs.reshape(*rows.shape, *inputs.shape[1:]))

    def _at(self, steps: ndarray, last: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """Return the (n, len(steps)) sources and rows, and the nearest rows that exist."""
        rows = self.rows[:, None] + self.pairs.shift * steps
        return np.broadcast_to(self.owners[:, None], rows.shape), rows, rows.clip(self.first[:, None], last[:, None])


@dataclass(frozen=True)
class Episodes:
    """``truth`` is (n, len(steps), ·): the unrolled rows so many ``steps`` after each history, or NaN.

    The histories end with the states of the pairs that have these ``indices``.
    """

    scenarios: Scenarios
    steps: ndarray
    truth: ndarray
    indices: ndarray

    @classmethod
    def of(
        cls, pairs: Pairs, dataset: Dataset, steps: ndarray, starts: int = STARTS, among: Pairs | None = None
    ) -> "Episodes":
        """Start from some of the ``pairs`` of a dataset, and keep the rising ``steps`` that enough of them reach.

        With ``among``, only the states of those pairs are known.
        """
        steps = steps[[_go_on(pairs, step) for step in steps]]
        steps = steps if len(steps) else np.array([1])
        indices = pairs.spread(min(starts, max(len(steps), CHUNK_VALUES // (len(steps) * pairs.dimension))))
        history = int(np.clip(CHUNK_VALUES // (len(indices) * pairs.dimension), 1, HISTORY))
        places = Places.of(pairs, indices, dataset.whole)
        truth = unrolled(places.states(steps, among)[..., -pairs.columns :], dataset.schema.periods)
        return cls(places.scenarios(history, int(steps[-1]), among), steps, truth, indices)

    def up_to(self, last: int) -> "Episodes":
        return replace(self, steps=self.steps[self.steps <= last], truth=self.truth[:, self.steps <= last])

    def misses(self, forecasts: ndarray, spread: ndarray | float = 1.0) -> ndarray:
        """Return the errors in units of each column's ``spread``: NaN where the truth is not known, and else finite."""
        with np.errstate(all="ignore"):
            misses = np.nan_to_num((forecasts - self.truth) / spread, nan=DIVERGED).clip(-DIVERGED, DIVERGED)
        return np.where(np.isnan(self.truth), np.nan, misses)


def horizons(pairs: Pairs, reach: int) -> ndarray:
    """Return numbers of steps, evenly spaced in their logarithm, up to ``reach`` or as far as enough pairs go on."""
    last = bisect_left(range(2, reach + 1), True, key=lambda steps: not _go_on(pairs, steps)) + 1
    return np.unique(np.geomspace(1, last, HORIZONS).round().astype(int))


def _go_on(pairs: Pairs, steps: int) -> bool:
    return steps == 1 or len(pairs.ahead(steps)) >= max(1, len(pairs) // THINNING)


def mean_squares(squares: ndarray) -> ndarray:
    """Return the mean of each column of (n, m) squared errors, without the NaN among them and at least EXACT."""
    return np.nansum(squares, axis=0) / np.isfinite(squares).sum(axis=0).clip(min=1) + EXACT


def simplest(candidates: Sequence[ndarray], errors: float = 1.0) -> int:
    """The one-standard-error rule: return the number of the first candidate that is as good as the best, or nearly.

    Each is (n, m): its squared errors in spreads, in n cases that are the same for all and in the order of time, at m
    horizons or columns, with NaN where a case has none. Its loss is the mean logarithm of its m mean squares, and the
    standard error is that of the paired difference from the best.
    """
    means = [mean_squares(squares) for squares in candidates]
    losses = np.log(means).mean(axis=1)
    best = int(np.argmin(losses))
    for number in range(best):
        differences = candidates[number] / means[number] - candidates[best] / means[best]
        weighted = np.nan_to_num(differences) / np.isfinite(differences).mean(axis=0).clip(min=EXACT)
        if losses[number] - losses[best] <= errors * mean_and_error(weighted.mean(axis=1))[1]:
            return number
    return best
