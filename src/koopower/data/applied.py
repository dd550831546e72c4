"""The inputs that the estimator is given, as further columns of the tables of the states."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.data.given import trajectories
from koopower.errors import InputError
from koopower.formats.frames import as_table
from koopower.formats.table import Table
from koopower.phrases import listed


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
