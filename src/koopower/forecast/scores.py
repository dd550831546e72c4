"""Held-out forecast error against horizon, beside persistence, the mean and linear DMD.

Reading a result needs this module, so importing it does not import torch.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy import ndarray

from koopower.data.dataset import SAMPLE, Dataset
from koopower.data.schema import unrolled
from koopower.dynamics.backtests import EXACT, Episodes, Scenarios, horizons
from koopower.spectrum.modes import Mode

OWN_FORECAST = "koopower"
BASELINES = ("persistence", "mean", "linear DMD")
SHORTEST_REACH, LONGEST_REACH = 128, 512  # steps, that free runs are followed for
SETTLED_REACH = 20  # the shortest that is scored without inputs, since all forecasts soon tie with the mean
TIE = 0.95  # an error within 5% of a baseline's does not beat it, since so few starts give each only to about 4%

Forecast = Callable[[Scenarios, ndarray], ndarray]


@dataclass(frozen=True)
class ForecastScores:
    """For each method, its root-mean-square error at each number of ``steps`` ahead.

    Those of a compressed state are in its principal components, and a share of the variance is ``left_out`` of those.
    """

    steps: list[int] = field(default_factory=list)
    errors: dict[str, list[float]] = field(default_factory=lambda: {name: [] for name in (OWN_FORECAST, *BASELINES)})
    not_better_than: list[str] = field(default_factory=list)
    left_out: float = 0.0


@dataclass(frozen=True)
class Columns:
    """The ``mean`` and ``spread`` of unrolled training rows, and the (2, d) ``extent`` of the rows themselves.

    The spread is infinite for a column that is constant or a copy, so that it does not count.
    """

    mean: ndarray
    spread: ndarray
    extent: ndarray

    @classmethod
    def of(cls, dataset: Dataset) -> Self:
        schema, (states, successors) = dataset.schema, dataset.train.sample(SAMPLE)
        count = len(schema.columns)
        rows = unrolled(successors[:, -count:], schema.periods)
        places, spread = np.arange(rows.shape[1]), schema.units(rows.std(axis=0))
        scored = (np.isin(places, schema.kept) | (places >= count)) & (spread > 0)
        both = np.vstack([states[:, -count:], successors[:, -count:]])
        return cls(rows.mean(axis=0), np.where(scored, spread, np.inf), np.array([both.min(axis=0), both.max(axis=0)]))

    def misses(self, episodes: Episodes, forecasts: ndarray) -> ndarray:
        """Return the (n, steps, ·) errors in spreads, with NaN where the truth is not known."""
        return episodes.misses(forecasts, self.spread)[..., np.isfinite(self.spread)]

    def squares(self, episodes: Episodes, forecasts: ndarray) -> ndarray:
        """Return the (n, steps) mean squares of those over the columns."""
        return np.mean(self.misses(episodes, forecasts) ** 2, axis=2)


def score_forecasts(forecaster: Forecast, modes: Sequence[Mode], dataset: Dataset) -> ForecastScores:
    """Return the root-mean-square error of each method at each horizon, with each column in units of its spread."""
    episodes, columns = Episodes.of(dataset.paths, dataset, scored_steps(modes, dataset)), Columns.of(dataset)
    request = episodes.scenarios, episodes.steps
    last_rows = unrolled(episodes.scenarios.states[:, -1:, -dataset.paths.columns :], dataset.schema.periods)
    baselines = last_rows, columns.mean, dmd(dataset)(*request)
    forecasts = {OWN_FORECAST: forecaster(*request), **dict(zip(BASELINES, baselines, strict=True))}
    errors = {name: np.nanmean(columns.squares(episodes, rows), axis=0) ** 0.5 for name, rows in forecasts.items()}

    own = errors[OWN_FORECAST].sum() + EXACT**0.5
    return ForecastScores(
        steps=episodes.steps.tolist(),
        errors={name: values.tolist() for name, values in errors.items()},
        not_better_than=[name for name in BASELINES if own >= TIE * errors[name].sum()],
        left_out=1 - dataset.schema.basis.share if dataset.schema.basis else 0.0,
    )


def scored_steps(modes: Sequence[Mode], dataset: Dataset) -> ndarray:
    """Return horizons up to two periods of the slowest oscillation, within limits."""
    periods = [mode.oscillation_period or 0 for mode in modes if mode.trusted]
    shortest = SHORTEST_REACH if dataset.schema.inputs else SETTLED_REACH
    reach = np.clip(2 * max(periods, default=0) / dataset.schema.step, shortest, LONGEST_REACH)
    return horizons(dataset.paths, int(reach))


def dmd(dataset: Dataset) -> Forecast:
    """Return the forecast by x⁺ = Ax + Bu + c, fitted by least squares: DMD, or with inputs DMDc."""
    from koopower.dynamics.fitting import linear_dynamics
    from koopower.forecast.predictors import FreeRun

    return FreeRun(linear_dynamics(dataset.train, dataset.schema))
