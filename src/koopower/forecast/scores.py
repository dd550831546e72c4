"""Held-out forecast error against horizon, beside persistence, the mean and linear DMD."""

import numpy as np

from koopower.answers.records import BASELINES, OWN_FORECAST, ForecastScores
from koopower.data.dataset import Dataset
from koopower.forecast.episodes import Episodes, horizons, mean_squares
from koopower.forecast.predictors import Persistence
from koopower.forecast.regressors import LINEAR, Regressors
from koopower.forecast.stepping import Stepping
from koopower.forecast.steps import LEAST_RIDGE, StepMoments
from koopower.forecast.trials import ROUNDING, Columns
from koopower.model.parts import ModelParts

SHORTEST_REACH, LONGEST_REACH = 20, 512  # steps
DRIVEN_REACH = 128  # a driven system does not settle, so its free runs are followed further
TIE = 0.95  # an error within 5% of a baseline's does not beat it, since so few starts give each only to about 3%


def forecast_scores(parts: ModelParts, dataset: Dataset) -> ForecastScores:
    """Return the root-mean-square error of each method at each horizon, with each column in units of its spread."""
    episodes = Episodes.of(dataset.paths, dataset, horizons(dataset.paths, reach(parts)))
    columns = Columns.of(dataset)
    request = episodes.scenarios, episodes.steps
    with np.errstate(all="ignore"):
        baselines = Persistence(parts.schema)(*request), columns.mean, linear_dmd(parts, dataset)(*request)
    forecasts = {OWN_FORECAST: parts.forecaster(*request), **dict(zip(BASELINES, baselines, strict=True))}
    errors = {name: np.sqrt(mean_squares(columns.misses(episodes, rows))) for name, rows in forecasts.items()}

    own = errors[OWN_FORECAST].sum() + ROUNDING**0.5
    unbeaten = [name for name in BASELINES if own >= TIE * errors[name].sum()]
    return ForecastScores(
        steps=episodes.steps.tolist(),
        errors={name: values.tolist() for name, values in errors.items()},
        not_better_than=unbeaten,
        left_out=1 - parts.schema.basis.share if parts.schema.basis else 0.0,
    )


def reach(parts: ModelParts) -> int:
    """Return the steps of two periods of the slowest oscillation, within limits."""
    periods = [mode.oscillation_period or 0 for mode in parts.modes if mode.trusted]
    shortest = DRIVEN_REACH if parts.schema.inputs else SHORTEST_REACH
    return int(np.clip(2 * max(periods, default=0) / parts.schema.step, shortest, LONGEST_REACH))


def linear_dmd(parts: ModelParts, dataset: Dataset) -> Stepping:
    """Fit x⁺ = Ax + Bu + c by least squares, which with inputs is DMDc. A wide state gives its main components."""
    regressors = Regressors(parts.functions, parts.schema, LINEAR)
    moments = StepMoments.of(regressors, dataset.train)
    sizes = np.diag(moments.gram)
    return Stepping(regressors, moments.solved(np.where(sizes > 0, LEAST_RIDGE * sizes, np.inf)))
