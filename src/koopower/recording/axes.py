"""Which axis of an array is time. Its shape suggests one, and the data must bear that out."""

import numpy as np
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view

from koopower.data.dataset import OtherReading
from koopower.data.schema import MOST_CHANNELS
from koopower.errors import InputError
from koopower.formats.arrays import array_table
from koopower.formats.options import Options
from koopower.formats.table import Table
from koopower.limits import MAX_SIZE
from koopower.recording.columns import Guess

FEWEST_STEPS = 16  # along an axis, to tell anything from
MOST_STEPS, MOST_LINES = 512, 64
ORDER = 6  # of the autoregression
UNRELATED, NOISE, SIGNAL = 0.9, 0.7, 0.2  # of the variance, that it leaves unexplained
PLAIN_COLUMNS = 16  # a matrix with no more columns than this, and more rows, needs no remark
READINGS = {  # by the number of axes: the one that is taken, and the likeliest other
    2: ("(T, columns)", OtherReading("If each column is one time", "system.time_axis=1")),
    3: (
        "(trajectories, T, columns)",
        OtherReading("If it is a field with time along its first axis", "system.time_axis=0"),
    ),
}


def along_trajectories(table: Table, options: Options) -> Table:
    """Return the table of an array whose ``trajectory_axis`` the user has named, and any other as it is."""
    array, axis = table.guessed_from, options.trajectory_axis
    if axis is None:
        return table
    if array is None or array.ndim != 3:
        raise InputError(
            f"trajectory_axis is for an array of three axes without time_axis, which {table.name} is not. Leave it out."
        )
    ordered = array_table(np.moveaxis(array, axis, 0), table.name)
    ordered.guessed_from, ordered.dt, ordered.marks = None, table.dt, table.marks
    return ordered


def check_time_axis(table: Table) -> list[Guess]:
    """Return the guess if it could be wrong, and refuse one that the data do not bear out."""
    array = table.guessed_from
    if array is None or max(array.shape) == array.size or array.dtype.kind not in "biufc":
        return []
    axis = array.ndim - 2
    shape = array.shape[::-1] if table.turned else array.shape
    for other in range(array.ndim):
        if other != axis and _contradicts(array, axis, other, table.from_matlab):
            guessed, likely = (1 - axis, 1 - other) if table.turned else (axis, other)
            raise InputError(
                f"{table.name} has shape {shape}, and the data run like time along axis {likely}, but not along axis "
                f"{guessed}. Name the axis of time, as in time_axis={likely}; all other axes are then one state."
            )
    if array.ndim == 3:
        require_trajectories(array, table.name, "set trajectory_axis=0")
    if table.turned or (array.ndim == 2 and shape[1] <= min(PLAIN_COLUMNS, shape[0])):
        return []
    meaning, other_reading = READINGS[array.ndim]
    return [Guess(f"{table.name} has shape {shape}, which was taken for {meaning}.", other_reading)]


def require_trajectories(array: ndarray, name: str, remedy: str) -> None:
    """Refuse an array of three axes that may as well be a field as (trajectories, T, columns)."""
    if array.dtype.kind in "biufc" and _may_be_a_field(array):
        raise InputError(
            f"{name} has shape {array.shape}, and runs like time along more than one axis. If it is a field, name the "
            f"axis of time, as in time_axis=0. If it holds {len(array)} trajectories, {remedy}."
        )


def _may_be_a_field(array: ndarray) -> bool:
    """Trajectories do not follow from each other, unless their starts were laid out in order.

    That is common for a few variables, so there the first axis must be the longer one and no rougher than the second.
    """
    count, rows, columns = array.shape
    if count < FEWEST_STEPS:
        return rows < FEWEST_STEPS <= columns and _unexplained(array, 2) < SIGNAL
    if rows == 2 and np.array_equal(array[:-1, 1], array[1:, 0]):  # the pairs of one trajectory
        return False
    across = _unexplained(array, 0)
    if columns > MOST_CHANNELS:
        by_chance = 1.5 * ORDER / (min(count, MOST_STEPS) - ORDER)  # the lines of a smooth state are nearly one sample
        return across < np.clip(1 - by_chance, SIGNAL, UNRELATED)
    return count > rows >= FEWEST_STEPS and across < min(NOISE, 2 * _unexplained(array, 1) + 1e-6)


def _contradicts(array: ndarray, axis: int, other: int, from_matlab: bool) -> bool:
    """Trajectories of two rows are pairs, which may be in the order of time. MATLAB's trials look the same."""
    if array.shape[other] < max(FEWEST_STEPS, array.shape[axis]):
        return False
    if array.shape[axis] < FEWEST_STEPS:
        return from_matlab and array.ndim == 3 and _unexplained(array, other) < NOISE
    return _unexplained(array, other) < SIGNAL and _unexplained(array, axis) > NOISE


def _unexplained(array: ndarray, axis: int) -> float:
    """Return the share of the variance along an axis that one autoregression for all its lines does not predict."""
    ordered = np.moveaxis(array, axis, -1)[..., :MOST_STEPS]
    places = np.random.default_rng(0).integers(ordered.shape[:-1], size=(MOST_LINES, array.ndim - 1))
    lines = np.asarray(ordered[tuple(places.T)].real, dtype=float)
    lines = lines[np.isfinite(lines).all(axis=1) & (np.abs(lines) < MAX_SIZE).all(axis=1)]
    lines = lines[np.ptp(lines, axis=1) > 0]
    if not len(lines):
        return UNRELATED
    lines = (lines - lines.mean(axis=1, keepdims=True)) / lines.std(axis=1, keepdims=True)
    windows = sliding_window_view(lines, ORDER + 1, axis=1).reshape(-1, ORDER + 1)
    past, present = windows[:, :-1], windows[:, -1]
    return float(np.mean((present - past @ np.linalg.lstsq(past, present)[0]) ** 2))
