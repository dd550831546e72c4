"""Held-out free runs, which choose among predictors and blend them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TypeVar

import numpy as np
import scipy.optimize
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.data.schema import rolled, unrolled
from koopower.forecast.episodes import Episodes, mean_squares
from koopower.forecast.forecaster import Forecaster
from koopower.forecast.predictors import Modal, Predictor, to_linear
from koopower.forecast.stepping import Stepping

SAMPLE = 10_000
BATCHES = 6
GAINS = (0.6, 0.3, 0.12, 0.04)
START_STEPS = 8  # the error of a start shows most in the first steps
GAIN_STARTS = 64
CLEAR_GAIN = 0.02  # in the logarithm of the mean square error; for less, the simpler forecast stays
ROUNDING = 1e-14  # a mean square error, in spreads
LEAST_SHARE = 0.05
MOST_CHANCE = 0.3  # of a mean square error; a few large misses make its standard error as large as itself
ROOMS = (0.02, 1.0)  # of a column's range

Filtered = TypeVar("Filtered", Modal, Stepping)
Candidate = TypeVar("Candidate", bound=Predictor)


@dataclass(frozen=True)
class Columns:
    """The ``mean`` and ``spread`` of unrolled training rows, and the (2, d) ``extent`` of the rows themselves.

    The spread is infinite for a column that is constant or a copy, so that it does not count.
    """

    mean: ndarray
    spread: ndarray
    extent: ndarray

    @classmethod
    def of(cls, dataset: Dataset) -> "Columns":
        schema, (states, successors) = dataset.schema, dataset.train.sample(SAMPLE)
        rows, count = to_linear(successors, schema), len(schema.columns)
        places, spread = np.arange(rows.shape[1]), schema.units(rows.std(axis=0))
        scored = (np.isin(places, schema.kept) | (places >= count)) & (spread > 0)
        both = np.vstack([states[:, -count:], successors[:, -count:]])
        return cls(rows.mean(axis=0), np.where(scored, spread, np.inf), np.array([both.min(axis=0), both.max(axis=0)]))

    def widened(self, room: float, periods: list[float]) -> ndarray:
        """Return the extent with a share of its range added at each end. An angle has no ends."""
        margins = np.where(periods, np.inf, room * np.ptp(self.extent, axis=0))
        return self.extent + np.outer([-1, 1], margins)

    def misses(self, episodes: Episodes, forecasts: ndarray) -> ndarray:
        return episodes.misses(forecasts, self.spread)[..., np.isfinite(self.spread)]


@dataclass(frozen=True)
class Trials:
    episodes: Episodes
    columns: Columns

    def run(self, predictor: Predictor) -> ndarray:
        """Return the (n, horizons, ·) forecasts for the episodes."""
        with np.errstate(all="ignore"):
            return predictor(self.episodes.scenarios, self.episodes.steps)

    def misses(self, predictor: Predictor) -> ndarray:
        return self.columns.misses(self.episodes, self.run(predictor))

    def loss(self, predictor: Predictor) -> float:
        return log_error(self.misses(predictor))

    def best(self, candidates: Iterable[Candidate]) -> Candidate:
        """Return the first of the candidates that none clearly beats."""
        predictors = list(candidates)
        losses = np.array([*map(self.loss, predictors)] if len(predictors) > 1 else [0])
        return predictors[int(np.argmax(losses <= losses.min() + CLEAR_GAIN))]

    def with_best_gain(self, predictor: Filtered) -> Filtered:
        """Lower the gain until that clearly harms. It helps only with sensor noise."""
        if self.episodes.scenarios.states.shape[1] == 1:
            return replace(predictor, gain=1.0)
        early = replace(self, episodes=self.episodes.up_to(START_STEPS).thinned(GAIN_STARTS))
        best = replace(predictor, gain=1.0)
        least = early.loss(best)
        for gain in GAINS:
            tried = replace(predictor, gain=gain)
            if (loss := early.loss(tried)) > least + CLEAR_GAIN:
                break
            if loss < least - CLEAR_GAIN / 4:
                best, least = tried, loss
        return best

    def limits(self, model: Stepping) -> ndarray:
        """Return how far beyond the data a step's features may be used: a little, unless free runs show that it can."""
        angles = model.schema.periods
        near, far = (self.columns.widened(room, angles) for room in ROOMS)
        rows, (low, high) = rolled(self.episodes.truth, angles), near
        leave_the_data = ((rows < low) | (rows > high)).any()
        chosen = model
        if model.regressors.nonlinear and leave_the_data:
            chosen = self.best(replace(model, limits=one) for one in (near, far))
        return near if chosen.limits is None else chosen.limits

    def blend(self, predictors: list[Predictor], steps: Sequence[Stepping] = ()) -> tuple[Forecaster, ndarray]:
        """At each horizon take the best blend, or the first of the predictors that is nearly as good alone.

        Return it with its forecasts for the episodes. ``steps`` are further predictors, which are costly to run.
        """
        runs = [*map(self.run, predictors), *map(self._run_until_lost, steps)]
        predictors = [*predictors, *steps]
        misses = np.stack([self.columns.misses(self.episodes, run) for run in runs], axis=-1)
        by_horizon = (one.reshape(-1, len(predictors)) for one in misses.swapaxes(0, 1))
        shares = np.array([_least_blend(one[np.isfinite(one[:, 0])]) for one in by_horizon])
        used = np.flatnonzero(shares.any(axis=0))
        kept = tuple(predictors[j] for j in used)
        with np.errstate(all="ignore"):  # a predictor may run away at a horizon where it has no share
            parts = [np.where(shares[:, [j]] > 0, shares[:, [j]] * runs[j], 0) for j in used]
            return Forecaster(kept, self.episodes.steps, shares[:, used], self.columns.extent), np.sum(parts, axis=0)

    def _run_until_lost(self, model: Stepping) -> ndarray:
        """A free run that is no better than the mean will not find its way back, so its later forecasts are NaN."""
        episodes, forecasts = self.episodes, np.full(self.episodes.truth.shape, np.nan)
        of_mean = mean_squares(self.columns.misses(episodes, self.columns.mean))
        columns, planned = len(model.schema.columns), episodes.scenarios.planned
        with np.errstate(all="ignore"):
            states = model.start(episodes.scenarios)
            for place, (done, step) in enumerate(pairwise([0, *episodes.steps])):
                for index in range(done, step):
                    states = model.advance(states, planned[:, index])
                forecasts[:, place] = unrolled(states[:, -columns:], model.schema.periods)
                misses = self.columns.misses(episodes.at(place), forecasts[:, [place]])
                if mean_squares(misses)[0] > (1 - CLEAR_GAIN) * of_mean[place]:
                    break
        return forecasts


def log_error(misses: ndarray) -> float:
    """Return the mean over the horizons of the logarithm of the mean square error."""
    return float(np.log(mean_squares(misses) + ROUNDING).mean())


def _least_blend(misses: ndarray) -> ndarray:
    """Return the shares of k predictors with these (n, k) misses: the best blend, or the first as good alone."""
    errors = (misses**2).sum(axis=0) + ROUNDING * max(len(misses), 1)
    shares = _least_squares_shares(misses / np.sqrt(errors.min()))
    blended = (misses @ shares)[:, None] ** 2
    least = min(blended.sum() + ROUNDING * len(misses), errors.min())
    allowance = np.minimum(CLEAR_GAIN * least + _error_of_sums(misses**2 - blended), MOST_CHANCE * least)
    alone = np.flatnonzero(errors <= least + allowance)
    return np.eye(len(errors))[alone[0]] if len(alone) else shares


def _least_squares_shares(misses: ndarray) -> ndarray:
    """Minimise ‖misses @ w‖ for w ≥ 0 with a sum of 1. Least squares with one more row gives a multiple of that w."""
    system = np.vstack([np.linalg.qr(misses, mode="r"), np.ones(misses.shape[1])])
    shares = scipy.optimize.nnls(system, np.eye(len(system))[-1])[0]
    shares = np.where(shares >= LEAST_SHARE * shares.sum(), shares, 0)
    return shares / shares.sum()


def _error_of_sums(terms: ndarray) -> ndarray:
    """Return the standard error of the sum of each column of (n, k) terms, from batches of them."""
    batches = np.array_split(terms, min(BATCHES, len(terms)))
    spread = np.std([batch.mean(axis=0) for batch in batches], axis=0)
    return spread * len(terms) / np.sqrt(max(len(batches) - 1, 1))
