"""Arrays as tables: the axis of time, fields, trajectories, named columns, dates and complex values."""

import math
import mmap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.errors import InputError
from koopower.formats.table import FIRST_CELLS, Table
from koopower.formats.times import CLOCK, DATE, mostly

BLOCK_VALUES = 2**22  # of a large array, that are worked on at once
LARGE = 2**28  # bytes
COMPLEX_FIELDS = (("real", "imag"), ("r", "i"))  # as MATLAB and h5py store a complex number


def as_array(data: Any, name: str) -> ndarray:
    if hasattr(data, "toarray"):
        raise InputError(f"{name} is sparse, and sparse input is not supported. Convert it with .toarray().")
    if hasattr(data, "detach"):
        data = data.detach().cpu()
        data = (data.double() if data.is_floating_point() else data).numpy()
    if isinstance(data, ndarray) and has_fields(data):  # each field may have a mask of its own
        return data
    if isinstance(data, np.ma.MaskedArray) and data.dtype.kind in "biufcO":
        data = np.ma.filled(data.astype(complex if data.dtype.kind == "c" else float), np.nan)
    try:
        array = data if isinstance(data, np.memmap) else np.asarray(data)
    except ValueError:
        raise InputError(f"The rows of {name} differ in length. Give a rectangular array.") from None
    return np.where(pd.isna(array), np.nan, array) if array.dtype == object else as_complex(array)


def as_complex(array: ndarray) -> ndarray:
    """Return the complex numbers that HDF5 holds as records of two fields, and any other array as it is."""
    if array.dtype.names not in COMPLEX_FIELDS:
        return array
    real, imag = array.dtype.names
    return array[real] + 1j * array[imag]


def has_fields(array: ndarray) -> bool:
    return array.dtype.names not in (None, *COMPLEX_FIELDS)


def as_cells(values: Any) -> pd.Series:
    """Return a vector as pandas computes with it: its own dates and durations, text for bytes, native numbers."""
    if isinstance(values, ndarray):
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    cells = pd.Series(values, copy=False).reset_index(drop=True)
    if isinstance(cells.dtype, pd.ArrowDtype):
        cells = cells.array.__arrow_array__().to_pandas(date_as_object=False)
    if isinstance(cells.dtype, pd.CategoricalDtype):
        cells = cells.astype(object).infer_objects()
    match pd.api.types.infer_dtype(cells) if cells.dtype.kind in "OS" else None:
        case "date" | "datetime" | "datetime64":
            zone = getattr(cells[cells.last_valid_index() or 0], "tzinfo", None)  # offsets change with summer time
            return pd.to_datetime(cells, utc=True).dt.tz_convert(zone)
        case "timedelta" | "timedelta64":
            return pd.to_timedelta(cells)
        case "time":
            return cells.map(str, na_action="ignore")
        case "bytes":
            return cells.astype(object).str.decode("utf-8", errors="replace")
    return cells


def holds_dates(cells: pd.Series) -> bool:
    """Whether ``as_cells`` gave dates or durations: pandas' own, cftime's, or as text."""
    if cells.dtype.kind != "O":
        return cells.dtype.kind in "mM"
    words = [str(cell).strip() for cell in cells.iloc[:FIRST_CELLS].dropna()]
    return isinstance(cells.dtype, pd.PeriodDtype) or mostly(DATE, words) or mostly(CLOCK, words)


def columns_table(columns: Mapping[str, Any] | pd.DataFrame, name: str) -> Table:
    """Return a table of named arrays, each with its rows along the first axis."""
    parts = [part for label, values in columns.items() for part in _real_columns(label, values)]
    labels = [label for label, _ in parts]
    cells = pd.DataFrame({j: column for j, (_, column) in enumerate(parts)}, copy=False)
    return Table(name, cells, [] if labels == list(range(len(labels))) else [*map(str, labels)])


def _real_columns(label: Any, values: Any) -> Iterator[tuple[Any, pd.Series]]:
    """A row may hold several values, as a Parquet list does, and a complex one has two parts."""
    stem = label if isinstance(label, str) else f"x{label}"
    if values.ndim > 1:
        vectors = values.reshape(len(values), math.prod(values.shape[1:])).T
        for j, vector in enumerate(vectors):
            yield from _real_columns(f"{stem}[{j}]" if len(vectors) > 1 else label, vector)
    elif (cells := as_cells(values)).dtype.kind == "c":
        yield from zip(part_names(stem), map(pd.Series, real_parts(cells.to_numpy()[:, None]).T), strict=True)
    elif shape := _shape_of_lists(cells):
        yield from _real_columns(label, np.stack([np.broadcast_to(cell, shape) for cell in cells.fillna(np.nan)]))
    else:
        yield label, cells


def _shape_of_lists(cells: pd.Series) -> tuple[int, ...] | None:
    """Return the shape that the cells share, if they are lists."""
    if cells.dtype != object or not pd.api.types.is_list_like(next(iter(known := cells.dropna()), None)):
        return None
    shapes = set(map(np.shape, known))
    return shapes.pop() if len(shapes) == 1 else None


def array_table(array: ndarray, name: str, time_axis: int | None = None) -> Table:
    """With a ``time_axis``, all other axes are one state. Else it is (T,), (T, d) or (trajectories, T, d)."""
    if has_fields(array):
        return columns_table(dict(_fields(array.ravel(), name)), name)
    if time_axis is not None:
        ordered = time_first(array, time_axis, name)
        table = _flat_table(ordered, name)
        table.state_shape = ordered.shape[1:] if ordered.ndim > 2 else None
        return table
    if not 1 <= array.ndim <= 3:
        raise InputError(
            f"{name} has shape {array.shape}. Give (T,), (T, columns) or (trajectories, T, columns), "
            "or name the axis of time in time_axis."
        )
    table = _flat_table(array, name, row_axes=2 if array.ndim == 3 else 1)
    table.guessed_from = array if array.ndim > 1 else None
    return table


def _fields(records: ndarray, name: str, prefix: str = "") -> Iterator[tuple[str, ndarray]]:
    """A field that is a record itself gives its own fields."""
    for field in records.dtype.names or ():
        values = as_array(records[field], name)
        yield from _fields(values, name, f"{prefix}{field}.") if has_fields(values) else [(prefix + field, values)]


def time_first(array: ndarray, time_axis: int, name: str) -> ndarray:
    if not -array.ndim <= time_axis < array.ndim:
        raise InputError(f"time_axis={time_axis}, but {name} has shape {array.shape}. Give 0 to {array.ndim - 1}.")
    return np.moveaxis(array, time_axis, 0)


def real_parts(values: ndarray) -> ndarray:
    """Return (..., 2d) from complex (..., d): each real part, with its imaginary part beside it."""
    native = np.ascontiguousarray(values, dtype=values.dtype.newbyteorder("="))
    return native.view(native.real.dtype)


def part_names(name: str) -> list[str]:
    return [f"Re {name}", f"Im {name}"]


def _flat_table(array: ndarray, name: str, row_axes: int = 1) -> Table:
    """The last of the first ``row_axes`` is time, and one before it runs over trajectories."""
    rows = array.reshape(math.prod(array.shape[:row_axes]), math.prod(array.shape[row_axes:]))
    if rows.dtype.kind == "c":
        names = [part for j in range(rows.shape[1]) for part in part_names(f"x{j}")]
        table = Table(name, real_parts(rows), names, only_state=True)
    else:
        table = Table(name, rows, [])
    table.cut_every(array.shape[row_axes - 1])
    return table


def release(array: ndarray) -> None:
    """Give back the pages that reading a large mapped array has touched. They are read again if they are needed."""
    if not isinstance(array, np.memmap) or array.mode == "c" or not hasattr(mmap, "MADV_DONTNEED"):
        return
    mapping = getattr(array, "_mmap", None)
    if mapping is not None and len(mapping) > LARGE:
        mapping.madvise(mmap.MADV_DONTNEED)
