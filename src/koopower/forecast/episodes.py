"""Free runs on stored data: histories, the inputs that followed them, and what really happened."""

from bisect import bisect_left
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.data.pairs import Pairs
from koopower.dynamics.backtests import HISTORY, Scenarios
from koopower.forecast.predictors import to_linear

STARTS = 512  # gives a root-mean-square error to about 3%
RECORDED_STARTS = 192  # free runs from more would only overlap
FEWEST_STARTS = 8
HORIZONS, FAR_HORIZONS = 12, 3
MOST_VALUES = 2**21  # of the histories, and again of the futures
THINNING = 4  # a horizon that under a quarter of the starts reach would speak for a few trajectories only
DIVERGED = 1e6  # in spreads; stands for an error that overflows


@dataclass(frozen=True)
class Episodes:
    """``truth`` is (n, len(steps), ·): the unrolled rows so many ``steps`` after each history, or NaN."""

    scenarios: Scenarios
    steps: ndarray
    truth: ndarray

    @classmethod
    def of(cls, pairs: Pairs, dataset: Dataset, steps: ndarray, starts: int | None = None) -> "Episodes":
        """Start from some of the ``pairs`` of a dataset, and keep the rising ``steps`` that enough of them reach."""
        steps = steps[[_go_on(pairs, step) for step in steps]]
        steps = steps if len(steps) else np.array([1])
        starts = starts or (RECORDED_STARTS if dataset.train.shift else STARTS)
        indices = pairs.spread(min(starts, max(FEWEST_STARTS, MOST_VALUES // (len(steps) * pairs.dimension))))
        history = int(np.clip(MOST_VALUES // (len(indices) * pairs.dimension), 1, HISTORY))
        places = Places.of(pairs, indices, dataset.whole)

        truth = np.stack([to_linear(places.states(int(step)), dataset.schema) for step in steps], axis=1)
        return cls(places.scenarios(history, int(steps[-1])), steps, truth)

    @classmethod
    def within(cls, pairs: Pairs, dataset: Dataset, steps: ndarray) -> "Episodes":
        """The same for a recording, with no truth but what the successors of these ``pairs`` give."""
        episodes = cls.of(pairs, dataset, steps)
        places = Places.of(pairs, pairs.spread(len(episodes.truth)))
        held = pairs.holds(places.owners[:, None], places.rows[:, None] + (episodes.steps - 1) * pairs.shift)
        return replace(episodes, truth=np.where(held[..., None], episodes.truth, np.nan))

    def up_to(self, last: int) -> "Episodes":
        return replace(self, steps=self.steps[self.steps <= last], truth=self.truth[:, self.steps <= last])

    def at(self, place: int) -> "Episodes":
        """Keep only the horizon at this place among the ``steps``."""
        return replace(self, steps=self.steps[[place]], truth=self.truth[:, [place]])

    def thinned(self, most: int) -> "Episodes":
        kept = slice(None, None, -(-len(self.truth) // most))
        return Episodes(
            Scenarios(self.scenarios.states[kept], self.scenarios.inputs[kept]), self.steps, self.truth[kept]
        )

    def latest(self) -> "Episodes":
        return replace(self, steps=self.steps[-FAR_HORIZONS:], truth=self.truth[:, -FAR_HORIZONS:])

    def misses(self, forecasts: ndarray, spread: ndarray) -> ndarray:
        """Return the errors in units of each column's ``spread``: NaN where the truth is not known, and else finite."""
        with np.errstate(all="ignore"):
            misses = np.nan_to_num((forecasts - self.truth) / spread, nan=DIVERGED).clip(-DIVERGED, DIVERGED)
        return np.where(np.isnan(self.truth), np.nan, misses)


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

    def states(self, steps: int) -> ndarray:
        """Return the (n, ·) states so many steps on or back, with NaN outside the stretch."""
        rows = self.rows + steps * self.pairs.shift
        states = self.pairs.states_at(self.owners, rows.clip(self.first, self.last), later=steps > 0)
        states[(rows < self.first) | (rows > self.last)] = np.nan
        return states

    def scenarios(self, history: int, steps: int) -> Scenarios:
        """Return up to ``history`` states that end here, with the inputs of so many further ``steps``."""
        shift = self.pairs.shift
        length = min(history, 1 + int((self.rows - self.first).max()) // shift) if shift else 1
        states = np.stack([self.states(back) for back in range(1 - length, 1)], axis=1)
        rows = self.rows[:, None] + shift * np.arange(1 - length, steps)
        rows = rows.clip(self.first[:, None], (self.last - shift)[:, None])
        inputs = self.pairs.inputs_at(np.repeat(self.owners, rows.shape[1]), rows.ravel())
        return Scenarios(states, inputs.reshape(*rows.shape, *inputs.shape[1:]))


def horizons(pairs: Pairs, reach: int) -> ndarray:
    """Return numbers of steps, evenly spaced in their logarithm, up to ``reach`` or as far as enough pairs go on."""
    last = bisect_left(range(2, reach + 1), True, key=lambda steps: not _go_on(pairs, steps)) + 1
    return np.unique(np.geomspace(1, last, HORIZONS).round().astype(int))


def _go_on(pairs: Pairs, steps: int) -> bool:
    return steps == 1 or len(pairs.ahead(steps)) >= max(1, len(pairs) // THINNING)


def mean_squares(misses: ndarray) -> ndarray:
    """Return the mean square at each step of (n, steps, ·) misses."""
    return np.nansum(misses**2, axis=(0, 2)) / np.isfinite(misses).sum(axis=(0, 2)).clip(min=1)
