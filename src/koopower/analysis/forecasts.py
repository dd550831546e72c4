"""Held-out forecast error against horizon, beside persistence, the mean and linear DMD."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray

from koopower.analysis.records import BASELINES, OWN_FORECAST, ForecastScores
from koopower.data.dataset import Dataset, Schema
from koopower.linalg.bases import leading_directions, least_squares
from koopower.model.forecast import to_linear
from koopower.model.parts import ModelParts, encoded
from koopower.model.sets import with_constant

# From (n, ·) states and a number of steps to the (n, ·) rows then, with angles as cosine and sine.
Forecaster = Callable[[ndarray, int], ndarray]

TRAINING_SAMPLE = 10_000
STARTS = 500  # gives a root-mean-square error to about 3%
THINNING = 25  # a horizon that under 4% of the pairs reach would speak for a few starts only
HORIZONS = 10
SHORTEST_REACH, LONGEST_REACH = 20, 512  # steps
DMD_RANK = 128
DMD_RANK_SAMPLE = 2000  # states, enough to find that many principal directions
DIVERGED = 1e12  # stands for an error that overflows, since JSON has no infinity
TIE = 0.99  # an error within 1% of a baseline's does not beat it


def forecast_scores(parts: ModelParts, dataset: Dataset) -> ForecastScores:
    """Return the root-mean-square error of each method at each horizon, with each column in units of its spread."""
    schema = dataset.schema
    states, successors = dataset.train.sample(TRAINING_SAMPLE)
    rows = to_linear(successors, schema)
    scored = _scored_columns(rows, schema)
    spread = rows.std(axis=0)[scored]
    forecasters = _forecasters(parts, states, successors)

    reached = []
    errors: dict[str, list[float]] = {name: [] for name in forecasters}
    for steps in _horizons(parts):
        pairs = dataset.paths.ahead(steps)
        if len(pairs) < max(1, len(dataset.paths) // THINNING):
            break
        starts, ends = pairs.sample(STARTS)
        truth = to_linear(ends, schema)
        reached.append(steps)
        for name, forecaster in forecasters.items():
            with np.errstate(all="ignore"):
                misses = forecaster(starts, steps) - truth
                errors[name].append(_root_mean_square(misses[:, scored] / spread))

    unbeaten = [name for name in BASELINES if sum(errors[OWN_FORECAST]) >= TIE * sum(errors[name])]
    return ForecastScores(reached, errors, unbeaten)


def _scored_columns(rows: ndarray, schema: Schema) -> ndarray:
    """Return which columns of ``rows`` vary, and are not copies of others."""
    columns = np.arange(rows.shape[1])
    sines = columns >= len(schema.columns)
    return (np.isin(columns, schema.kept) | sines) & (rows.std(axis=0) > 0)


def _horizons(parts: ModelParts) -> list[int]:
    """Return numbers of steps, evenly spaced in their logarithm, up to two periods of the slowest oscillation."""
    periods = [mode.oscillation_period or 0 for mode in parts.modes if mode.trusted]
    reach = np.clip(2 * max(periods, default=0) / parts.schema.step, SHORTEST_REACH, LONGEST_REACH)
    steps = np.geomspace(1, reach, HORIZONS).round().astype(int)
    return np.unique(steps).tolist()


def _forecasters(parts: ModelParts, states: ndarray, successors: ndarray) -> dict[str, Forecaster]:
    mean_row = to_linear(successors, parts.schema).mean(axis=0)

    def own(starts: ndarray, steps: int) -> ndarray:
        return parts.predictor(starts, np.array([steps]))[:, 0]

    def persistence(starts: ndarray, steps: int) -> ndarray:
        return to_linear(starts, parts.schema)

    def mean(starts: ndarray, steps: int) -> ndarray:
        return mean_row

    baselines = persistence, mean, _linear_dmd(parts, states, successors)
    return {OWN_FORECAST: own, **dict(zip(BASELINES, baselines, strict=True))}


def _linear_dmd(parts: ModelParts, states: ndarray, successors: ndarray) -> Forecaster:
    """Fit z⁺ = Az, where z is the constant and the leading principal components of the state."""
    thinned = states[:: 1 + len(states) // DMD_RANK_SAMPLE]
    directions = leading_directions(encoded(parts.functions, thinned), DMD_RANK)

    def components(values: ndarray) -> ndarray:
        return with_constant(encoded(parts.functions, values) @ directions)

    now = components(states)
    gram = now.T @ now
    operator = least_squares(gram, now.T @ components(successors))
    readout = least_squares(gram, now.T @ to_linear(successors, parts.schema))

    def forecast(starts: ndarray, steps: int) -> ndarray:
        return components(starts) @ np.linalg.matrix_power(operator, steps - 1) @ readout

    return forecast


def _root_mean_square(misses: ndarray) -> float:
    error = np.sqrt(np.mean(misses**2))
    return float(np.fmin(error, DIVERGED))
