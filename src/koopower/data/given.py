"""What the estimator is given: one trajectory or several, as frames or arrays."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.data.dataset import Schema
from koopower.data.recording import with_marks
from koopower.data.roles import assign_roles
from koopower.data.series import to_series
from koopower.errors import InputError
from koopower.formats.arrays import as_array, time_first
from koopower.formats.frames import as_table
from koopower.formats.options import Options
from koopower.formats.table import Table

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
    (table,) = with_marks([as_table(part, "X", time_axis=0)], options)
    known = {name.casefold() for name in table.names}
    columns = schema.columns if all(name.casefold() in known for name in schema.columns) else None
    options = replace(options, columns=columns, periodic=None)
    series = to_series(table, assign_roles(table, options, has_names(part)), options, resample=False)
    rows = np.arange(len(table)) if series.rows is None else series.rows
    return [rows[start:stop] for start, stop in series.stretches]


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
