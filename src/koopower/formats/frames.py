"""Whatever holds data in memory, as a table. The index of a pandas frame counts, named or not."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.formats.arrays import array_table, as_array, part_names
from koopower.formats.table import TIME_NAME, Clock, Table, bare_name

TIME_INDEXES = (pd.DatetimeIndex, pd.TimedeltaIndex, pd.PeriodIndex)
RISING = 0.8  # of the steps of an index that keeps time
_FINER_PART = re.compile(r"(quarter|week|hour|minute|second)s?")


def as_table(data: Any, name: str, time_axis: int | None = None) -> Table:
    """Wrap a frame, a series, a tensor or an array."""
    if isinstance(data, pd.Series | pd.DataFrame):
        frame = pd.DataFrame(data)
        return _frame_table(frame.T if time_axis in (1, -1) and data.ndim == 2 else frame, name)
    array = as_array(data, name)
    if not array.dtype.names:
        return array_table(array, name, time_axis)
    if set(array.dtype.names) in ({"real", "imag"}, {"r", "i"}):
        return array_table(as_complex(array), name, time_axis)
    return _frame_table(pd.DataFrame(_record_columns(array.ravel())), name)


def as_complex(array: ndarray) -> ndarray:
    """Return the complex numbers that HDF5 holds as records of two fields, and any other array as it is."""
    for real, imag in (("real", "imag"), ("r", "i")):
        if array.dtype.names == (real, imag):
            return array[real] + 1j * array[imag]
    return array


def _record_columns(records: ndarray) -> dict[str, ndarray]:
    """pandas takes only the machine's own byte order, and one value in each cell."""
    columns: dict[str, ndarray] = {}
    for field in records.dtype.names or ():
        values = records[field].astype(records[field].dtype.newbyteorder("=")).reshape(len(records), -1)
        several = values.shape[1] > 1
        columns |= {f"{field}[{j}]" if several else field: column for j, column in enumerate(values.T)}
    return columns


def _frame_table(frame: pd.DataFrame, name: str) -> Table:
    """A level of the index that has a name or holds dates also becomes a column, so that keys can name it."""
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    clocks = _clock_levels(levels)
    shown = [i for i, level in enumerate(levels) if level.name is not None or isinstance(level, TIME_INDEXES)]
    cells = _with_real_columns(frame).reset_index(drop=True)
    for position, i in enumerate(shown):
        label = "time" if levels[i].name is None else levels[i].name
        cells.insert(position, label, levels[i], allow_duplicates=True)

    names = [] if list(cells.columns) == list(range(cells.shape[1])) else [str(label) for label in cells.columns]
    table = Table(name, cells.set_axis(range(cells.shape[1]), axis=1), names)
    if len(levels) > len(clocks):
        table.groups = frame.index.droplevel(clocks).factorize()[0]
    table.index_clock = _index_clock(levels[clocks[0]], table.groups) if len(clocks) == 1 else None
    table.index_columns = list(range(len(shown)))
    table.labels = [position for position, i in enumerate(shown) if [i] != clocks or table.index_clock]
    return table


def _clock_levels(levels: list[pd.Index]) -> list[int]:
    """Return the levels that tell the time together, as year and month do, or else the innermost."""
    if not any(map(_is_time, levels)):
        return [len(levels) - 1]
    return [i for i, level in enumerate(levels) if _is_time(level) or _FINER_PART.fullmatch(bare_name(str(level.name)))]


def _is_time(level: pd.Index) -> bool:
    return isinstance(level, TIME_INDEXES) or bool(TIME_NAME.fullmatch(bare_name(str(level.name))))


def _index_clock(level: pd.Index, groups: ndarray | None) -> Clock | None:
    """Return an index of numbers that mostly rise. Whole numbers that rise by one, or a range, only count rows."""
    if (
        level.dtype.kind not in "iuf"
        or len(level) < 2
        or (level.name is None and level.equals(pd.RangeIndex(len(level))))
    ):
        return None
    numbers = level.to_numpy(dtype=float, na_value=np.nan)
    steps = np.diff(numbers if groups is None else numbers[np.argsort(groups, kind="stable")])
    whole = level.dtype.kind in "iu"
    if np.mean(steps > 0) < RISING and (whole or np.mean(steps < 0) < RISING):
        return None
    counts = level.name is None and whole and (isinstance(level, pd.RangeIndex) or np.median(steps) == 1)
    return Clock("the index" if level.name is None else str(level.name), pd.Series(numbers), counts_rows=counts)


def _with_real_columns(frame: pd.DataFrame) -> pd.DataFrame:
    if not any(dtype.kind == "c" for dtype in frame.dtypes):
        return frame
    columns = []
    for label, column in frame.items():
        if column.dtype.kind == "c":
            parts = column.to_numpy().real, column.to_numpy().imag
            names = part_names(label if isinstance(label, str) else f"x{label}")
            columns += [pd.Series(part, frame.index, name=name) for part, name in zip(parts, names, strict=True)]
        else:
            columns.append(column)
    return pd.concat(columns, axis=1)
