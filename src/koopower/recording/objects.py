"""What the estimator is given: one trajectory or several, as frames or arrays."""

import math
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.data.schema import Schema
from koopower.errors import InputError, KoopowerWarning
from koopower.formats.arrays import as_array, time_first
from koopower.formats.frames import as_table
from koopower.formats.options import Options
from koopower.formats.table import Table
from koopower.phrases import listed
from koopower.recording.clocks import STEP_TOLERANCE, find_timeline
from koopower.recording.columns import Roles, assign_roles
from koopower.recording.reading import with_marks
from koopower.recording.series import to_series

Part: TypeAlias = pd.DataFrame | ndarray  # one trajectory, with time along its first axis


def is_several(data: Any, time_axis: int | None = None) -> bool:
    """A list of arrays is several trajectories; a list of numbers, or of lists of numbers, is one."""
    if isinstance(data, ndarray) and data.dtype == object and data.ndim == 1:
        data = list(data)
    if isinstance(data, list | tuple):
        return bool(data) and (getattr(data[0], "ndim", 0) > 0 or np.ndim(data[0]) > 1)
    return getattr(data, "ndim", 0) == 3 and time_axis is None


def trajectories(data: Any, time_axis: int | None = None, columns: int = 1) -> list[Part]:
    """A 1-D array is one column, and is refused where more ``columns`` are expected."""
    return [_part(one, time_axis, columns) for one in (data if is_several(data, time_axis) else [data])]


def has_names(part: Part) -> bool:
    return isinstance(part, pd.DataFrame) and as_table(part, "X").named


def tables(parts: list[Part], name: str, time_axis: int | None = None) -> list[Table]:
    rows, columns = parts[0].shape[:2]
    if len(parts) == 1 and (rows == 1 or not columns):  # in the words that scikit-learn's tools look for
        raise InputError(
            f"{name} has {rows} sample(s) and {columns} feature(s) (shape={(rows, columns)}) while a minimum "
            "of 1 is required, and several rows. Give one row for each time."
        )
    return [
        as_table(part, name if len(parts) == 1 else f"{name}[{i}]", None if time_axis is None else 0)
        for i, part in enumerate(parts)
        if len(part) or len(parts) == 1
    ]


def unbroken_rows(part: Part, schema: Schema, options: Options) -> list[ndarray]:
    """Return the numbers of the rows in each stretch that fitting would pair, in the order of time."""
    table, roles = _with_roles(part, schema, options)
    series = to_series(table, roles, options, resample=False)
    _warn_of_another_step(series.dt, schema)
    rows = np.arange(len(table)) if series.rows is None else series.rows
    return [rows[start:stop] for start, stop in series.stretches]


def latest_rows(history: pd.DataFrame, values: ndarray, schema: Schema) -> ndarray:
    """Return the frame's ``values`` since its last gap or restart, in the order of time."""
    options = Options.of()
    line = find_timeline(*_with_roles(history, schema, options), options, values, np.isfinite(values).all(axis=1))
    values = values if line.rows is None else values[line.rows]
    start = 1 + np.flatnonzero(~line.joined | line.steps.gaps).max(initial=-1)
    if start and len(values) - start < schema.span:
        raise InputError(
            f"The history ends with {len(values) - start} unbroken rows, but the model needs {schema.span}. "
            "Fill its last gap, or end it before that gap."
        )
    if schema.span > 1 or schema.trend:
        _warn_of_another_step(line.steps.dt, schema)
    return values[start:]


def _with_roles(part: Part, schema: Schema, options: Options) -> tuple[Table, Roles]:
    (table,) = with_marks([as_table(part, "X", time_axis=0)], options)
    known = {name.casefold() for name in table.names}
    columns = schema.columns if all(name.casefold() in known for name in schema.columns) else None
    return table, assign_roles(table, replace(options, columns=columns, periodic=None), has_names(part))


def _warn_of_another_step(dt: float | None, schema: Schema) -> None:
    if dt is not None and schema.time_unit != "steps" and not math.isclose(dt, schema.dt, rel_tol=STEP_TOLERANCE):
        message = f"These rows are {dt:.6g} apart, but the model's are {schema.dt:.6g} apart. Resample them."
        warnings.warn(message, KoopowerWarning, stacklevel=2)


def _part(data: Any, time_axis: int | None, columns: int) -> Part:
    if isinstance(data, pd.Series | pd.DataFrame):
        return data.T if data.ndim == 2 and time_axis in (1, -1) else pd.DataFrame(data)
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
    if several and not isinstance(inputs, pd.Series | pd.DataFrame) and np.iterable(inputs):
        inputs = [one if isinstance(one, pd.Series | pd.DataFrame) else np.asarray(one) for one in inputs]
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
    joined = replace(table, cells=cells, names=table.names + names)
    joined.named = table.named
    return joined
