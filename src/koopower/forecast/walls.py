"""Walls: levels that a column cannot pass, such as the rim of a tank or the end of a sensor's range."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.forecast.episodes import STARTS, Episodes
from koopower.forecast.regressors import LINEAR
from koopower.forecast.stepping import Stepping, step_targets
from koopower.forecast.steps import PLAIN_RIDGES, StepRegression
from koopower.forecast.trials import CLEAR_GAIN, SAMPLE, Trials, log_error

BANDS = (0.003, 0.02, 0.05)  # of a column's range; the wider are for a wall that noise blurs
LEAST_PILE = 0.01  # of the rows
FEWEST_ROWS = 8
MOST_COLUMNS = 8  # among many, some would pass both tests by chance
PILE_UP = 1.5  # of the rows in the last band over those in the two before it; a smooth turn gives 1.4 at the most
OPEN = np.array([[-np.inf], [np.inf]])


def find_walls(regression: StepRegression, dataset: Dataset, trials: Trials) -> ndarray | None:
    """Return the (2, d) walls, infinite where there is none, or None.

    Rows pile up at a wall. They also do at a steady state, but a linear model does not overshoot that.
    """
    if len(dataset.schema.columns) > MOST_COLUMNS:
        return None
    rows = dataset.train.sample(SAMPLE)[1][:, -len(dataset.schema.columns) :]
    walls = np.array([[-_ceiling(-column), _ceiling(column)] for column in rows.T]).T
    walls = np.where(dataset.schema.periods, OPEN, walls)
    if not np.isfinite(walls).any():
        return None
    linear = _fitted_between(walls, regression, dataset)
    trained = replace(trials, episodes=Episodes.of(dataset.train, dataset, trials.episodes.steps, STARTS))
    least = _log_errors(linear, trained) - CLEAR_GAIN
    floors, ceilings = np.where([[True], [False]], walls, OPEN), np.where([[False], [True]], walls, OPEN)
    helps = np.array([_log_errors(replace(linear, walls=one), trained) < least for one in (floors, ceilings)])
    return np.where(helps, walls, OPEN) if (helps & np.isfinite(walls)).any() else None


def wall_notes(model: Stepping) -> list[str]:
    walls = OPEN if model.walls is None else model.walls
    return [
        f"{model.schema.columns[column]} stops at {walls[side, column] + 0:.4g}, as at a rim or the end of a sensor's "
        "range, so no forecast passes that level. The modes may be distorted by it."
        for side, column in np.argwhere(np.isfinite(walls))
    ]


def _fitted_between(walls: ndarray, regression: StepRegression, dataset: Dataset) -> Stepping:
    """Return the linear model of the pairs that end clear of the walls. The others would teach it to stop short."""
    pairs, regressors = dataset.train, replace(regression.regressors, used=LINEAR)
    indices = next(pairs.chunked_indices(most=SAMPLE))
    states, successors = pairs.take(indices)
    rows = successors[:, -len(dataset.schema.columns) :]
    clear = (np.abs(rows - walls[:, None]) >= BANDS[-1] * np.ptp(rows, axis=0)).all(axis=(0, 2))
    known = regressors(states, pairs.inputs(indices))[clear]
    gram = known.T @ known
    gram += np.diag(np.array(PLAIN_RIDGES)[regressors.groups] * np.diag(gram))
    targets = step_targets(states, successors, dataset.schema)[clear]
    return Stepping(regressors, np.linalg.lstsq(gram, known.T @ targets)[0])


def _log_errors(model: Stepping, trials: Trials) -> ndarray:
    """Return the logarithm of the error of free runs in each column."""
    episodes = trials.episodes
    with np.errstate(all="ignore"):
        misses = episodes.misses(model(episodes.scenarios, episodes.steps), trials.columns.spread)
    return np.array([log_error(misses[..., j : j + 1]) for j in range(len(model.schema.columns))])


def _ceiling(values: ndarray) -> float:
    """Return the level at the top of the ``values`` at which they pile up, or infinity."""
    depths = values.max() - values
    for band in np.multiply(BANDS, np.ptp(values)):
        last, before = depths < band, (depths >= band) & (depths < 3 * band)
        if last.sum() >= max(FEWEST_ROWS, LEAST_PILE * len(values), PILE_UP * before.sum()):
            return float(np.median(values[last]))
    return np.inf
