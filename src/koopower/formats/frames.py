"""Whatever holds data in memory, as the table that its file would give. The index of a frame counts, named or not.

NumPy's .npy and Parquet each store just one such object.
"""

import re
from collections.abc import Collection
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.errors import InputError
from koopower.formats.arrays import array_table, as_array, as_cells, columns_table, has_fields, holds_dates
from koopower.formats.base import DataFile, Dialect
from koopower.formats.netcdf import object_table
from koopower.formats.table import Clock, Table, bare_name
from koopower.formats.times import TIME_NAME, rises

_LABELLED = {
    "pandas": {"DataFrame", "Series"},
    "xarray": {"DataArray", "Dataset", "DataTree"},
    "pyarrow": {"Table", "RecordBatch"},
    "polars": {"DataFrame", "Series"},
}
_FINER_PART = re.compile(r"(quarter|week|hour|minute|second)s?")


def has_labels(data: Any) -> bool:
    """Whether an object names its own columns or axes: those of pandas, xarray, Arrow and Polars, and records."""
    return has_fields(data) if isinstance(data, ndarray) else _library(data) is not None


def as_table(data: Any, name: str, time_axis: int | None = None, axes: Collection[str] = ()) -> Table:
    """Wrap an object that ``has_labels``, a tensor or an array.

    ``axes`` names those of a model's field. An xarray object that has no others is one snapshot.
    """
    match _library(data):
        case "xarray":
            return object_table(data, name, time_axis, axes)
        case "polars" | "pyarrow":
            if not find_spec("pyarrow"):
                raise InputError(f"{name} is from Polars, which is read by way of Arrow. Run: pip install pyarrow")
            return as_table(data.to_pandas(date_as_object=False), name, time_axis)
        case "pandas":
            frame = pd.DataFrame(data)
            return _frame_table(frame.T if time_axis in (1, -1) and data.ndim == 2 else frame, name)
    return array_table(as_array(data, name), name, time_axis)


def _library(data: Any) -> str | None:
    """Classes are known by their names, so that no optional package is imported."""
    classes = ((kind.__module__.partition(".")[0], kind.__name__) for kind in type(data).__mro__)
    return next((library for library, kind in classes if kind in _LABELLED.get(library, ())), None)


def _frame_table(frame: pd.DataFrame, name: str) -> Table:
    """A level of the index that has a name or holds dates also becomes a column, so that keys can name it."""
    levels = [as_cells(frame.index.get_level_values(i)).rename(label) for i, label in enumerate(frame.index.names)]
    clocks = _clock_levels(levels)
    calendar = levels[clocks[0]] if hasattr(next(iter(levels[clocks[0]]), None), "calendar") else None
    shown = [i for i, level in enumerate(levels) if level.name is not None or holds_dates(level)]
    shown = [i for i in shown if levels[i] is not calendar]
    columns = frame.reset_index(drop=True)
    for position, i in enumerate(shown):
        columns.insert(position, "time" if levels[i].name is None else levels[i].name, levels[i], allow_duplicates=True)

    table = columns_table(columns, name)
    if len(levels) > len(clocks):
        table.groups = frame.index.droplevel(clocks).factorize()[0]
    if calendar is not None:  # cftime's dates, as xarray gives them to pandas
        table.clock = Clock(str(calendar.name or "time"), calendar)
    elif len(clocks) == 1:
        table.index_clock = _index_clock(levels[clocks[0]], table.groups, isinstance(frame.index, pd.RangeIndex))
    table.index_columns = list(range(len(shown)))
    table.labels = [position for position, i in enumerate(shown) if [i] != clocks or table.index_clock]
    return table


def _clock_levels(levels: list[pd.Series]) -> list[int]:
    """Return the levels that tell the time together, as year and month do, or else the innermost."""
    names = [bare_name(str(level.name)) for level in levels]
    timed = [holds_dates(level) or TIME_NAME.fullmatch(name) for level, name in zip(levels, names, strict=True)]
    if not any(timed):
        return [len(levels) - 1]
    return [i for i, name in enumerate(names) if timed[i] or _FINER_PART.fullmatch(name)]


def _index_clock(level: pd.Series, groups: ndarray | None, is_range: bool) -> Clock | None:
    """Return an index of numbers that mostly rise. Whole numbers that rise by one, or a range, only count rows."""
    if level.dtype.kind not in "iuf":
        return None
    numbers = level.to_numpy(dtype=float, na_value=np.nan)
    whole = level.dtype.kind in "iu"
    if level.name is None and np.array_equal(numbers, np.arange(len(numbers))):
        return None
    ordered = numbers if groups is None else numbers[np.argsort(groups, kind="stable")]
    if not rises(ordered) and (whole or not rises(-ordered)):
        return None
    counts = level.name is None and whole and (is_range or np.median(np.diff(ordered)) == 1)
    return Clock("the index" if level.name is None else str(level.name), pd.Series(numbers), counts_rows=counts)


def _read_npy(file: DataFile) -> list[Table]:
    """It is mapped into memory, and so has no limit of size."""
    return [as_table(np.lib.format.open_memmap(file.path, mode="r"), file.name, file.options.time_axis)]


def _read_parquet(file: DataFile) -> list[Table]:
    from pyarrow.parquet import ParquetFile

    file.require_fitting_size()
    with ParquetFile(file.path) as parquet:
        return [as_table(parquet.read(), file.name, file.options.time_axis)]


NPY = Dialect(lambda file: file.start.startswith(np.lib.format.MAGIC_PREFIX), _read_npy)
PARQUET = Dialect(lambda file: file.start.startswith(b"PAR1") and b"\0" in file.start, _read_parquet)
