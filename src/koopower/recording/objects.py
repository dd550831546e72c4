"""Arrays and objects with labels: which axis is time, which are trajectories, and the inputs beside them."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view

from koopower.checks import MAX_SIZE
from koopower.data.dataset import OtherReading
from koopower.data.pairs import CHUNK_VALUES
from koopower.data.schema import MOST_CHANNELS
from koopower.errors import InputError
from koopower.formats.arrays import array_table, as_array, time_first
from koopower.formats.frames import as_table, has_labels
from koopower.formats.options import Options
from koopower.formats.table import FEWEST_TIMES, Table
from koopower.phrases import listed
from koopower.recording.columns import Guess
from koopower.recording.markov import are_successors, drives, fitted
from koopower.recording.series import Series


def is_several(data: Any, time_axis: int | None = None) -> bool:
    """A list of arrays is several trajectories; a list of numbers, or of lists of numbers, is one."""
    if isinstance(data, ndarray) and data.dtype == object and data.ndim == 1:
        data = list(data)
    if isinstance(data, list | tuple):
        return bool(data) and (has_labels(data[0]) or getattr(data[0], "ndim", 0) > 0 or np.ndim(data[0]) > 1)
    return getattr(data, "ndim", 0) == 3 and time_axis is None and not has_labels(data)


def trajectories(data: Any, time_axis: int | None = None, columns: int = 1) -> list[Any]:
    """Return objects with labels, and arrays with time first. One of one axis is refused if ``columns`` are several."""
    return [_trajectory(one, time_axis, columns) for one in (data if is_several(data, time_axis) else [data])]


def _trajectory(data: Any, time_axis: int | None, columns: int) -> Any:
    data = pd.DataFrame(data) if type(data) is dict else data
    if isinstance(data, pd.Series | pd.DataFrame):
        return data.T if data.ndim == 2 and time_axis in (1, -1) else pd.DataFrame(data)
    if has_labels(data):
        is_turned = time_axis is not None and hasattr(data, "transpose") and hasattr(data, "dims")
        return data.transpose(data.dims[time_axis], ...) if is_turned else data
    array = as_array(data, "X")
    if array.dtype == object:
        with suppress(ValueError):  # a text cell is reported later, with its row and column
            array = array.astype(float)
    if time_axis is not None:
        array = time_first(array, time_axis, "X")
    if array.ndim == 0 or (array.ndim > 2 and time_axis is None) or (array.ndim == 1 and columns > 1):
        raise InputError(
            f"X has shape {array.shape}. Reshape your data to (T, d), with one row for each time, or set time_axis."
        )
    return array[:, None] if array.ndim == 1 else array


def tables(data: Any, name: str, time_axis: int | None = None) -> list[Table]:
    """Return a table for each trajectory that has rows."""
    parts = trajectories(data, time_axis)
    if len(parts) > 1 and getattr(data, "ndim", 0) == 3:
        _require_trajectories(as_array(data, name), name, f"give them as a list, as in list({name})")
    if len(parts) == 1 and isinstance(parts[0], ndarray | pd.DataFrame) and parts[0].ndim > 1:
        rows, columns = parts[0].shape[:2]
        if rows == 1 or not columns:  # in the words that scikit-learn's tools look for
            raise InputError(
                f"{name} has {rows} sample(s) and {columns} feature(s) (shape={(rows, columns)}) while a minimum "
                "of 1 is required, and several rows. Give one row for each time."
            )
    return [
        as_table(part, name if len(parts) == 1 else f"{name}[{i}]", None if time_axis is None else 0)
        for i, part in enumerate(parts)
        if len(part) or len(parts) == 1
    ]


def misplaced_argument(y: Any, series: list[Series]) -> str | None:
    """Say so if the ``y`` beside some trajectories is no pipeline's target, but belongs in another argument."""
    try:
        given = [np.asarray(one, dtype=float) for one in (y if len(series) > 1 or is_several(y) else [y])]
        given = [one.reshape(len(one), -1) for one in given]
    except (TypeError, ValueError):
        return None
    lengths = [len(one.values) for one in series]
    if len(given) != len(series) or not set(np.subtract(lengths, [*map(len, given)])) <= {0, 1}:
        return None
    most = max(1, CHUNK_VALUES // (len(series) * series[0].values.shape[1]))
    given = [one[:most] for one in given]
    rows = [own.rows(0, len(one)) for own, one in zip(series, given, strict=True)]
    if are_successors(rows[0], given[0]):
        return "y holds the successors of the rows of X, but is ignored. Use fit_pairs(X, y)."
    if drives(rows, given):
        return "y drives X as an input does, but is ignored. Give it by name, as in fit(X, inputs=y)."
    return None


def with_inputs(
    tables: list[Table], inputs: Any, time_axis: int | None, several: bool, last_acts: bool = False
) -> tuple[list[Table], list[Any] | None]:
    """Return the tables and which of their columns are inputs. Along a trajectory, the last row's never act."""
    if inputs is None:
        return tables, None
    inputs = pd.DataFrame(inputs) if isinstance(inputs, dict) else inputs
    keys = list(inputs) if isinstance(inputs, list | tuple) else [inputs]
    if keys and all(isinstance(key, str) for key in keys):
        return tables, keys
    if several and not has_labels(inputs) and np.iterable(inputs):
        inputs = [one if has_labels(one) else np.asarray(one) for one in inputs]
    parts = [part for part in _parts(inputs, time_axis) if len(part) or len(tables) == 1]
    if len(parts) != len(tables):
        raise InputError(f"There are {len(tables)} trajectories, but inputs for {len(parts)}. Give each its own.")

    names, first = _columns(parts[0], None)
    if tables[0].named and (both := [name for name in names if name in tables[0].names]):
        raise InputError(f"{listed(both)} is a column of both the states and the inputs. Name it, as in inputs={both}.")
    joined = []
    for table, part in zip(tables, parts, strict=True):
        values = _checked(_columns(part, names)[1], table, first.shape[1], last_acts)
        joined.append(_appended(table, names, values))
    return joined, list(range(len(tables[0].names), len(joined[0].names)))


def _parts(inputs: Any, time_axis: int | None) -> list[Any]:
    try:
        return trajectories(inputs, None if time_axis is None or np.ndim(inputs) == 1 else min(time_axis, 1))
    except (TypeError, ValueError):
        raise InputError("inputs cannot be used. Give an array of shape (T,) or (T, p), or a list of those.") from None


def _columns(part: Any, names: list[str] | None) -> tuple[list[str], ndarray]:
    """Return the names and the values of one trajectory's inputs; of a frame, those with the given ``names``."""
    table = as_table(part.reset_index(drop=True) if isinstance(part, pd.DataFrame) else part, "inputs", time_axis=0)
    columns = table.find_all(names, "inputs") if table.named and names else range(len(table.names))
    own = [table.names[j] if table.named else f"u{j}" for j in columns]
    return own, np.column_stack([table.numbers(j) for j in columns])


def _checked(values: ndarray, table: Table, count: int, last_acts: bool) -> ndarray:
    if values.shape != (len(table), count):
        raise InputError(
            f"The inputs of {table.name} have shape {values.shape}, but need {(len(table), count)}: "
            "one row for each of its rows, which acts from there to the next."
        )
    if not last_acts and len(values) > 1:
        values[-1] = np.where(np.isfinite(values[-1]), values[-1], values[-2])
    rows = np.flatnonzero(~np.isfinite(values).all(axis=1))
    has_state = ~pd.DataFrame(table.cells).iloc[rows].isna().any(axis=1).to_numpy()
    if has_state.any():
        raise InputError(
            f"Row {rows[has_state][0] + 1} of the inputs of {table.name} has NaN or inf. Give a number there, "
            "or set that row of the states to NaN too, which leaves it out."
        )
    return values


def _appended(table: Table, names: list[str], values: ndarray) -> Table:
    if isinstance(table.cells, ndarray):
        cells = np.hstack([table.cells, values])
    else:
        cells = pd.concat([table.cells, pd.DataFrame(values)], axis=1, ignore_index=True)
    joined = replace(table, cells=cells, names=table.names + names, appended=len(names))
    joined.named = table.named
    return joined


# The axis of time. The shape of an array suggests one, and the data must bear that out

MOST_STEPS, MOST_LINES = 512, 64  # along an axis, that are looked at
ORDER = 6  # of the autoregression
UNRELATED, NOISE, SIGNAL = 0.9, 0.7, 0.2  # of the variance, that it leaves unexplained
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
        _require_trajectories(array, table.name, "set trajectory_axis=0")
    if table.turned or (array.ndim == 2 and shape[1] <= min(FEWEST_TIMES, shape[0])):
        return []
    meaning, other_reading = READINGS[array.ndim]
    return [Guess(f"{table.name} has shape {shape}, which was taken for {meaning}.", other_reading)]


def _require_trajectories(array: ndarray, name: str, remedy: str) -> None:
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
    if count < FEWEST_TIMES:
        return rows < FEWEST_TIMES <= columns and _unexplained(array, 2) < SIGNAL
    if rows == 2 and np.array_equal(array[:-1, 1], array[1:, 0]):  # the pairs of one trajectory
        return False
    across = _unexplained(array, 0)
    if columns > MOST_CHANNELS:
        by_chance = 1.5 * ORDER / (min(count, MOST_STEPS) - ORDER)  # the lines of a smooth state are nearly one sample
        return across < np.clip(1 - by_chance, SIGNAL, UNRELATED)
    return count > rows >= FEWEST_TIMES and across < min(NOISE, 2 * _unexplained(array, 1) + 1e-6)


def _contradicts(array: ndarray, axis: int, other: int, from_matlab: bool) -> bool:
    """Trajectories of two rows are pairs, which may be in the order of time. MATLAB's trials look the same."""
    if array.shape[other] < max(FEWEST_TIMES, array.shape[axis]):
        return False
    if array.shape[axis] < FEWEST_TIMES:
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
    return float(np.mean((present - fitted(past, present)) ** 2))
