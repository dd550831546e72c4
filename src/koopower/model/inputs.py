"""From whatever a user passes to a model, to checked (n, delays × columns) states."""

from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view

from koopower.data.dataset import Schema
from koopower.data.table import as_array, as_table
from koopower.errors import InputError, listed


def as_states(data: Any, schema: Schema, allow_nan: bool = False) -> ndarray:
    """Return one state for each row; with delays, a trajectory of T rows gives T − delays + 1, without a copy."""
    columns, delays = len(schema.columns), schema.delays
    rows = _rows(data, schema)
    if rows.ndim == 1 and (columns == 1 or len(rows) == columns):
        rows = rows.reshape(-1, columns)
    if rows.ndim == 3 and rows.shape[1:] == (delays, columns):
        rows = rows.reshape(len(rows), delays * columns)
    if rows.ndim != 2 or rows.shape[1] not in (columns, columns * delays):
        raise InputError(
            f"The states have shape {rows.shape}, but the model was trained on {columns} columns "
            f"({listed(schema.columns)}). Give an array of shape (n, {columns})."
        )
    if (bad := np.isinf(rows) if allow_nan else ~np.isfinite(rows)).any():
        row, column = np.argwhere(bad)[0]
        raise InputError(
            f"Row {row + 1}, column {schema.columns[column % columns]!r} is {rows[row, column]}. "
            "A state cannot have NaN or inf: drop or fill such rows."
        )
    if rows.shape[1] == columns * delays:
        return rows
    if len(rows) < delays:
        raise InputError(
            f"A state is {delays} delays long, but only {len(rows)} rows were given. Give at least {delays}."
        )
    return sliding_window_view(np.ascontiguousarray(rows).ravel(), delays * columns)[::columns]


def _rows(data: Any, schema: Schema) -> ndarray:
    if isinstance(data, pd.DataFrame) and (table := as_table(data, "The DataFrame")).named:
        names = {name.casefold() for name in table.names}
        if any(name.casefold() in names for name in schema.columns) or schema.named:
            return np.column_stack([table.numbers(table.find(name, "its columns")) for name in schema.columns])
    array = as_array(data, "The states")
    try:
        return array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"The states are not all numbers ({error}). Give a numeric array.") from None
