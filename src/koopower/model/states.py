"""From whatever a user passes to a model, to checked rows, inputs and (n, delays × columns) states.

A model does not know the time of the rows that it is given, so it finds any trend in them anew.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import legendre

from koopower.data.pairs import CHUNK_VALUES
from koopower.data.schema import Grid, Inputs, Schema, Trend, rolled, unrolled
from koopower.errors import InputError
from koopower.formats.arrays import as_array, real_parts, release
from koopower.formats.frames import as_table, has_labels
from koopower.formats.options import Options
from koopower.formats.table import Table
from koopower.model.parts import ModelParts
from koopower.phrases import counted, listed
from koopower.recording.columns import Roles
from koopower.recording.matching import columns_by_name, has_columns, model_roles, model_series, require_model_step
from koopower.recording.missing import without_marks
from koopower.recording.series import Series
from koopower.spectrum.modes import LARGEST_EXPONENT, Mode, oscillations

FEWEST_ROWS = 12
ROWS_PER_CYCLE = 6  # for each oscillation that is fitted beside the trend


@dataclass(frozen=True)
class Drift:
    """A polynomial through so many ``rows``, with Legendre ``coefficients`` for each column of the ``trend``."""

    trend: Trend
    rows: int
    coefficients: ndarray

    @classmethod
    def of(cls, rows: ndarray, trend: Trend, schema: Schema, modes: tuple[Mode, ...]) -> "Drift":
        """Fit (T, d) ``rows``, which may have gaps. A short stretch shows less of a bend, and gets a lower degree."""
        present = np.isfinite(rows[:, trend.columns]).all(axis=1)
        needed = max(FEWEST_ROWS, schema.span)
        if present.sum() < needed:
            raise InputError(
                f"The model was trained with trend=auto, and finds the trend in the rows that it is given. "
                f"That takes {needed} rows, but there are {present.sum()}. Give a longer history."
            )
        degree = min(trend.degree, 1 + trend.degree * len(rows) // trend.rows)
        polynomials = legendre.legvander(np.linspace(-1, 1, len(rows)), degree)
        design = np.hstack([polynomials, _cycles(len(rows), schema, modes)])
        weights = np.linalg.lstsq(design[present], rows[present][:, trend.columns])[0]
        return cls(trend, len(rows), weights[: degree + 1])

    def removed(self, rows: ndarray) -> ndarray:
        """Return the rows at the level on which the model was trained."""
        flat = rows.copy()
        curve = legendre.legval(np.linspace(-1, 1, self.rows), self.coefficients).T
        flat[:, self.trend.columns] += self.trend.levels - curve
        return flat

    def continued(self, forecast: ndarray, rows_ahead: ndarray) -> ndarray:
        """Add the trend to a forecast. It goes on along its last tangent, since a polynomial soon runs away."""
        slope = legendre.legval(1, legendre.legder(self.coefficients)) * 2 / (self.rows - 1)
        line = legendre.legval(1, self.coefficients) + np.outer(rows_ahead, slope)
        drifting = forecast.copy()
        drifting[:, self.trend.columns] += line - self.trend.levels
        return drifting


def _cycles(rows: int, schema: Schema, modes: tuple[Mode, ...]) -> ndarray:
    """Return the model's oscillations over so many rows, as real columns, so that none is taken for the trend."""
    chosen = oscillations(modes)[: rows // ROWS_PER_CYCLE - 1]
    rates = np.log(np.array([modes[j].eigenvalue for j in chosen], dtype=complex)) / schema.rows_per_step
    rates.real = rates.real.clip(max=LARGEST_EXPONENT / rows)
    return np.exp(np.outer(np.arange(rows), rates)).view(float)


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


def series_in(table: Table, schema: Schema) -> Series:
    """Return the model's columns of a table, in the order and the stretches that fitting would give them."""
    options = Options.of()
    return model_series(table, model_roles(table, schema, options), schema, options)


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


def as_inputs(
    given: Any, inputs: Inputs, name: str = "inputs", spared: int = 0, marks: Collection[str] = ()
) -> ndarray:
    """Return (T, p) numbers, finite but for the first ``spared`` rows. Labels are matched, where there are any."""
    if given is None:
        raise InputError(f"The model was trained with inputs ({listed(inputs.names)}). Give them, as in {name}=U.")
    values = without_marks(_input_values(given, inputs, name), marks)
    count = len(inputs.names)
    if values.ndim < 2 and (count == 1 or values.size in (0, count)):
        values = values.reshape(-1, count)
    if values.shape[1:] != (count,):
        raise InputError(
            f"{name} has shape {values.shape}, but the model has {counted(count, 'input')} ({listed(inputs.names)}). "
            f"Give an array of shape (rows, {count})."
        )
    faulty = ~np.isfinite(values) & (np.arange(len(values)) >= spared)[:, None]
    if faulty.any():
        row, column = np.argwhere(faulty)[0]
        raise InputError(
            f"Row {row + 1} of {name} has {values[row, column]} for {inputs.names[column]!r}. Give a number there."
        )
    return values


def _input_values(given: Any, inputs: Inputs, name: str) -> ndarray:
    if isinstance(given, pd.Series) and given.index.inferred_type == "string" and set(inputs.names) <= set(given.index):
        given = given.to_frame().T.reset_index(drop=True)
    if has_labels(given) and getattr(given, "ndim", 2) > 1 and not getattr(given, "empty", False):
        table = as_table(given, name)
        columns = columns_by_name(table, inputs.names, inputs.named)
        columns = columns or [j for j in range(len(table.names)) if j not in table.index_columns]
        return np.column_stack([*map(table.numbers, columns)])
    try:
        return as_array(given, name).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} is not all real numbers. Give a numeric array.") from None


def values_at_rows(parts: ModelParts, data: Any, pad: bool) -> ndarray:
    """Return the (T, m) values of the state that ends at each row of some data, or NaN where none does.

    With ``pad``, such a row gets the values of its stretch's first state. Without, the first of them are left out.
    """
    schema, rows = parts.schema, as_rows(data, parts.schema)
    alone = schema.span == 1 and schema.trend is None  # each row is a state, whatever its neighbours
    if alone or (len(rows) < schema.span and not pad):
        own = parts.in_own_columns()
        return own.checked_values(as_states(rows, own, allow_nan=True))
    series, found = _along(parts, data, rows, pad)
    if series.places is not None:  # a row at an uneven time lies part of a step after the last one on the grid
        before, part = np.divmod(np.nan_to_num(series.places)[:, None] + 1e-9, 1)
        advanced = found[before[:, 0].astype(int)] * parts.eigenvalues ** (part / schema.rows_per_step)
        found = np.where(np.isnan(series.places)[:, None], np.nan, advanced)
    values = np.full((len(rows), len(parts.modes)), np.nan, dtype=complex)
    values[slice(None) if series.line.rows is None else series.line.rows] = found
    return values if pad else values[schema.span - 1 :]


def value_pairs(parts: ModelParts, data: Any) -> tuple[ndarray, ndarray]:
    """Return the values at each state that has a successor, and at that successor."""
    series, values = _along(parts, data, as_rows(data, parts.schema), pad=False)
    step = parts.schema.rows_per_step
    now = np.concatenate([np.arange(0), *(np.arange(start, stop - step) for start, stop in series.stretches)])
    return values[now], values[now + step]


def _along(parts: ModelParts, data: Any, rows: ndarray, pad: bool) -> tuple[Series, ndarray]:
    """Return the data as fitting would order them, and the values at each row of that series."""
    schema, options = parts.schema.given, Options.of()
    if table := labelled_table(data, schema):
        series = series_in(table, schema)
        require_model_step("X", series, schema, options)
        rows = rows if series.line.rows is None else rows[series.line.rows]
        rows = rows if series.places is None else as_rows(series.values, parts.schema)
    else:
        series = model_series(as_table(rows, "X", time_axis=0), Roles([*range(rows.shape[1])]), schema, options)
    return series, _values(parts.in_own_columns(), rows, series.stretches, pad)


def _values(parts: ModelParts, rows: ndarray, stretches: ndarray, pad: bool) -> ndarray:
    span = parts.schema.span
    needed = max(span, FEWEST_ROWS) if parts.schema.trend else span
    values = np.full((len(rows), len(parts.modes)), np.nan, dtype=complex)
    usable = [np.arange(start, stop) for start, stop in stretches if pad or stop - start >= needed]
    # A stretch that is too short for one state is lengthened with its own first row.
    filled = [np.pad(stretch, (max(needed - len(stretch), 0), 0), mode="edge") for stretch in usable]
    states = [as_states(rows[stretch], parts, allow_nan=True) for stretch in filled]
    if not states:
        return values

    found = parts.checked_values(states[0] if len(states) == 1 else np.vstack(states))
    for stretch, own in zip(usable, np.split(found, np.cumsum([*map(len, states[:-1])], dtype=int)), strict=True):
        own = own[-len(stretch) :]
        values[stretch[len(stretch) - len(own) :]] = own
        if pad:
            values[stretch[: len(stretch) - len(own)]] = own[0]
    return values
