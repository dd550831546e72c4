"""The eigenfunctions along a recording that may have breaks, with one row of values for each row that is given."""

from typing import Any

import numpy as np
from numpy import ndarray

from koopower.formats.frames import as_table
from koopower.formats.options import Options
from koopower.model.drift import FEWEST_ROWS
from koopower.model.parts import ModelParts
from koopower.model.states import as_rows, as_states, labelled_table
from koopower.recording.columns import Roles
from koopower.recording.matching import model_roles, model_series, require_model_step
from koopower.recording.series import Series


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
        series = model_series(table, model_roles(table, schema, options), schema, options)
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
