"""Arrays as tables: the axis of time, fields, trajectories and complex values."""

import mmap
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.errors import InputError
from koopower.formats.table import Table

LARGE = 2**28  # bytes


def as_array(data: Any, name: str) -> ndarray:
    if hasattr(data, "toarray"):
        raise InputError(f"{name} is sparse, and sparse input is not supported. Convert it with .toarray().")
    if hasattr(data, "detach"):
        data = data.detach().cpu()
        data = (data.double() if data.is_floating_point() else data).numpy()
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(complex if data.dtype.kind == "c" else float), np.nan)
    try:
        return data if isinstance(data, np.memmap) else np.asarray(data)
    except ValueError:
        raise InputError(f"The rows of {name} differ in length. Give a rectangular array.") from None


def array_table(array: ndarray, name: str, time_axis: int | None = None) -> Table:
    """With a ``time_axis``, all other axes are one state. Else it is (T,), (T, d) or (trajectories, T, d)."""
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
    table = _flat_table(array, name) if array.ndim < 3 else _trajectories_table(array, name)
    table.guessed_from = array if array.ndim > 1 else None
    return table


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


def _flat_table(array: ndarray, name: str) -> Table:
    rows = array.reshape(len(array), int(np.prod(array.shape[1:])))
    if rows.dtype.kind != "c":
        return Table(name, rows, [])
    names = [part for j in range(rows.shape[1]) for part in part_names(f"x{j}")]
    return Table(name, real_parts(rows), names, only_state=True)


def _trajectories_table(array: ndarray, name: str) -> Table:
    count, length, columns = array.shape
    table = _flat_table(array.reshape(count * length, columns), name)
    table.place = lambda row: f"trajectory {row // length + 1}, row {row % length + 1}"
    table.breaks = np.arange(1, count) * length
    return table


def release(array: ndarray) -> None:
    """Give back the pages that reading a large mapped array has touched. They are read again if they are needed."""
    if not isinstance(array, np.memmap) or array.mode == "c" or not hasattr(mmap, "MADV_DONTNEED"):
        return
    mapping = getattr(array, "_mmap", None)
    if mapping is not None and len(mapping) > LARGE:
        mapping.madvise(mmap.MADV_DONTNEED)
