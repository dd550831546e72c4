"""What the estimator is given: one trajectory or several, as arrays or as objects with labels, and their inputs."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.data.pairs import CHUNK_VALUES
from koopower.errors import InputError
from koopower.formats.arrays import as_array, time_first
from koopower.formats.frames import as_table, has_labels
from koopower.formats.table import Table
from koopower.phrases import listed
from koopower.recording.axes import require_trajectories
from koopower.recording.markov import are_successors, drives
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
        require_trajectories(as_array(data, name), name, f"give them as a list, as in list({name})")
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
    columns = [table.find(name, "inputs") for name in names] if table.named and names else range(len(table.names))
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
