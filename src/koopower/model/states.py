"""From whatever a user passes to a model, to checked (n, delays × columns) states."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view

from koopower.data.pairs import CHUNK_VALUES
from koopower.data.schema import Grid, Schema, rolled, unrolled
from koopower.errors import InputError
from koopower.formats.arrays import as_array, real_parts, release
from koopower.formats.frames import as_table, has_labels
from koopower.formats.options import Options
from koopower.formats.table import Table
from koopower.model.drift import Drift
from koopower.model.parts import ModelParts
from koopower.phrases import listed
from koopower.recording.matching import has_columns, model_roles
from koopower.recording.missing import without_marks


def as_states(data: Any, parts: ModelParts, allow_nan: bool = False) -> ndarray:
    """Return the state that ends at each row of a trajectory: T rows give T − delays × stride + 1."""
    schema = parts.schema
    rows = as_rows(data, schema)
    require_numbers(rows, schema, allow_nan)
    if rows.ndim == 3:
        return rows.reshape(len(rows), schema.delays * len(schema.columns))
    drift = drift_in(rows, parts)
    return windows(drift.removed(rows) if drift else rows, schema)


def like_history(forecast: ndarray, history: Any, schema: Schema) -> ndarray:
    """Return (n, columns) rows in the form in which the history was given: as a field, or as complex numbers."""
    table = None if isinstance(history, pd.Series | pd.DataFrame) else labelled_table(history, schema)
    if table is not None:
        return schema.grid.fields(forecast) if schema.grid and schema.grid.is_field else forecast
    given = as_array(history, "The history")
    is_complex = given.dtype.kind == "c" and (schema.grid is not None or len(schema.columns) % 2 == 0)
    if schema.grid and _is_on_grid(given, schema.grid):
        return replace(schema.grid, complex=is_complex).fields(forecast)
    return np.ascontiguousarray(forecast).view(complex) if is_complex else forecast


def _is_on_grid(array: ndarray, grid: Grid) -> bool:
    return list(array.shape[-len(grid.shape) :]) == grid.shape and array.ndim <= len(grid.shape) + 1


def drift_in(rows: ndarray, parts: ModelParts) -> Drift | None:
    trend = parts.schema.trend
    return None if trend is None else Drift.of(rows, trend, parts.schema, parts.modes)


def as_rows(data: Any, schema: Schema) -> ndarray:
    """Return a trajectory as (T, columns), or ready-made states as (n, delays, columns). Missing values become NaN."""
    if table := labelled_table(data, schema.given):
        data = _states_in(table, schema.given)
    if schema.basis is None:
        return _given_rows(data, schema)
    chunks = _chunks(data, schema.given)
    return np.concatenate([schema.basis.coordinates(_given_rows(chunk, schema.given)) for chunk in chunks])


def labelled_table(data: Any, schema: Schema) -> Table | None:
    """Return a frame, an Arrow table or an xarray object as its file would be read, unless it only wraps an array."""
    if type(data) is dict:  # a sparse matrix may be a kind of dict
        data = pd.DataFrame({name: np.atleast_1d(values) for name, values in data.items()})
    if isinstance(data, pd.Series):
        if _is_one_row(data, schema):
            data = data.to_frame().T.reset_index(drop=True)
        elif len(schema.columns) == 1:
            data = data.rename(schema.columns[0])
        else:
            return None
    if not has_labels(data) or getattr(data, "empty", False):
        return None
    legend = schema.grid.legend if schema.grid else None
    table = as_table(data, "The data", axes=[axis.name for axis in legend.axes] if legend else ())
    has_whole_states = len(table.names) == schema.delays * len(schema.columns) > len(schema.columns)
    return None if has_whole_states and not has_columns(table, schema.columns) else table


def _is_one_row(data: pd.Series, schema: Schema) -> bool:
    """Whether the labels of a Series are the names of columns."""
    if data.index.inferred_type != "string":
        return False
    return len(schema.columns) > 1 or schema.columns[0].casefold() in data.index.str.casefold()


def _states_in(table: Table, schema: Schema) -> ndarray:
    state = model_roles(table, schema, Options.of()).state
    if isinstance(table.cells, ndarray):
        return table.cells[:, state]
    return np.column_stack([table.numbers(j) for j in state])


def _chunks(data: Any, schema: Schema) -> Iterator[Any]:
    """Cut a long array of wide rows, which may be mapped from a file, into chunks that fit in memory."""
    size = max(1, CHUNK_VALUES // len(schema.columns))
    has_rows = isinstance(data, ndarray) and len(data) > size and 2 * data[0].size >= len(schema.columns)
    if not has_rows or (schema.grid and list(data.shape) == schema.grid.shape):
        yield data
        return
    for start in range(0, len(data), size):
        yield data[start : start + size]
        release(data)


def _given_rows(data: Any, schema: Schema) -> ndarray:
    columns, delays = len(schema.columns), schema.delays
    rows = _numbers(data, schema)
    if rows.ndim == 1 and (columns == 1 or len(rows) == columns):
        return rows.reshape(-1, columns)
    if rows.shape[1:] in ((columns,), (delays, columns)):
        return rows
    if rows.shape[1:] == (delays * columns,):
        return rows.reshape(len(rows), delays, columns)
    shape = listed(schema.grid.shape if schema.grid else [columns])
    raise InputError(
        f"The states have shape {rows.shape}, but the model was trained on {columns} columns "
        f"({listed(schema.columns)}). Give an array of shape (n, {shape})."
    )


def require_numbers(rows: ndarray, schema: Schema, allow_nan: bool) -> None:
    faulty = np.isinf(rows) if allow_nan else ~np.isfinite(rows)
    if not faulty.any():
        return
    if schema.basis:
        raise InputError("A state has NaN or inf at a point that training had values for. Fill it, or drop the row.")
    place = np.argwhere(faulty)[0]
    raise InputError(
        f"Row {place[0] + 1}, column {schema.columns[place[-1]]!r} is {rows[tuple(place)]}. "
        "A state cannot have NaN or inf: drop or fill such rows."
    )


def windows(rows: ndarray, schema: Schema) -> ndarray:
    """Return the states of a trajectory. Without a stride they are a view, and cost no memory."""
    columns, span, stride = len(schema.columns), schema.span, schema.stride
    if span == 1:
        return rows
    if len(rows) < span:
        length = f"{schema.delays} delays" + (f" of {stride} rows" if stride > 1 else "")
        raise InputError(f"A state is {length} long, but only {len(rows)} rows were given. Give at least {span}.")
    if stride == 1:
        return sliding_window_view(np.ascontiguousarray(rows).ravel(), span * columns)[::columns]
    means = pd.DataFrame(unrolled(rows, schema.periods)).rolling(stride).mean().to_numpy()[stride - 1 :]
    windows = sliding_window_view(rolled(means, schema.periods), span - stride + 1, axis=0)[..., ::stride]
    return windows.swapaxes(1, 2).reshape(len(windows), -1)


def _numbers(data: Any, schema: Schema) -> ndarray:
    if isinstance(data, pd.Series | pd.DataFrame):
        data = data.to_numpy(na_value=np.nan)
    array = as_array(data, "The states")
    if array.dtype.kind == "c" and array.ndim == 1 and len(schema.columns) == 2:
        array = array[:, None]
    grid = schema.grid if schema.grid and _is_on_grid(array, schema.grid) else None
    array = array.reshape(-1, int(np.prod(grid.shape))) if grid else array
    array = real_parts(array) if array.dtype.kind == "c" else array
    array = array[:, grid.positions] if grid else array
    try:
        numbers = array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"The states are not all numbers ({error}). Give a numeric array.") from None
    return without_marks(array if array.dtype.kind == "f" else numbers, schema.missing).astype(float, copy=False)
