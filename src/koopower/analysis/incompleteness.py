"""Whether the past tells more about the next step than the state does, which means that variables are missing."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset, Schema
from koopower.data.pairs import Pairs
from koopower.linalg.bases import leading_directions, least_squares
from koopower.model.forecast import to_linear

# Over one short step, sensor noise can drown the change, so longer steps are tried until the state has moved.
TRIED_STEPS = (1, 4, 16, 64)
MOVED = 0.3
UNEXPLAINED = 0.2  # of the change; less than this could be the error of the regression
STILL_UNEXPLAINED = 0.4  # of that, given the past; sensor noise alone leaves about 0.75
SUGGESTED_DELAYS = 10  # at the least

FEWEST_PAIRS = 40
MOST_PAIRS = 2000  # the distances between them are held in memory
SAMPLE_VALUES = 2**21
MOST_COORDINATES = 32
PAIRS_PER_COORDINATE = 10  # with fewer, a regression explains the change by overfitting
NEIGHBOURS = 4
ROUNDING = 1e-12  # of a column's size; a smaller spread is none


@dataclass(frozen=True)
class _Shares:
    """Of the variance of the change in a step: what the state ``alone`` leaves unexplained, and what it leaves when
    ``informed`` of the state before. ``moved`` is the mean square change against the variance of the state.
    """

    alone: float
    informed: float
    moved: float


def incomplete_state(dataset: Dataset) -> list[str]:
    """Warn if the change to the successor is largely unknown given the state, but known given the one before too."""
    for steps in TRIED_STEPS:
        shares = _unexplained_shares(dataset.train.ahead(steps), dataset.schema)
        if shares is None:
            break
        if shares.alone > UNEXPLAINED and shares.informed < STILL_UNEXPLAINED * shares.alone:
            explained = 1 - shares.informed / shares.alone
            delays = max(SUGGESTED_DELAYS, 2 * steps, 2 * dataset.schema.delays)
            return [
                f"The state looks incomplete: earlier rows explain {explained:.0%} of what it leaves "
                f"unexplained. Add the missing variables, or use delays, such as delays={delays}."
            ]
        if shares.moved > MOVED:
            break
    return []


def _unexplained_shares(pairs: Pairs, schema: Schema) -> _Shares | None:
    """Return None if there are too few runs of three states to tell."""
    two_steps = pairs.ahead(2)
    if not pairs.shift or len(two_steps) < FEWEST_PAIRS:
        return None
    indices = two_steps.spread(min(MOST_PAIRS, SAMPLE_VALUES // pairs.dimension))
    before, after = two_steps.take(indices)
    _, now = replace(two_steps, shift=pairs.shift).take(indices)

    change = _standardized(to_linear(after, schema) - to_linear(now, schema))
    last_change = _standardized(to_linear(now, schema) - to_linear(before, schema))
    state = _compressed(_standardized(now))
    informed_state = np.hstack([state, last_change])
    too_wide = last_change.shape[1] > MOST_COORDINATES or PAIRS_PER_COORDINATE * informed_state.shape[1] > len(state)
    if too_wide or not change.size or not state.size:
        return None

    # The nearest states in time would give the answer away.
    overlapping = np.abs(indices[:, None] - indices) <= 2 * pairs.shift + pairs.delays
    alone = min(_linear_error(state, change), _neighbour_error(state, change, overlapping))
    start, end = np.split(_standardized(to_linear(np.vstack([now, after]), schema)), 2)
    return _Shares(alone, _linear_error(informed_state, change), float(np.mean((end - start) ** 2)))


def _standardized(values: ndarray) -> ndarray:
    """Return the columns that vary, with zero mean and unit spread."""
    spread = values.std(axis=0)
    varying = spread > ROUNDING * np.abs(values).max(axis=0)
    centered = values - values.mean(axis=0)
    return centered[:, varying] / spread[varying]


def _compressed(values: ndarray) -> ndarray:
    if values.shape[1] <= MOST_COORDINATES:
        return values
    return values @ leading_directions(values, MOST_COORDINATES)


def _linear_error(known: ndarray, targets: ndarray) -> float:
    """Return the mean square error of regressing (n, q) ``targets`` on (n, p) ``known`` values."""
    predicted = known @ least_squares(known.T @ known, known.T @ targets)
    return float(np.mean((targets - predicted) ** 2))


def _neighbour_error(known: ndarray, targets: ndarray, excluded: ndarray) -> float:
    """Return the mean square error of predicting each target by those of its neighbours, but for (n, n) excluded."""
    distances = (known**2).sum(axis=1) - 2 * known @ known.T  # squared, up to a constant in each row
    distances[excluded] = np.inf
    neighbours = np.argpartition(distances, NEIGHBOURS, axis=1)[:, :NEIGHBOURS]
    predicted = targets[neighbours].mean(axis=1)
    return float(np.mean((targets - predicted) ** 2))
