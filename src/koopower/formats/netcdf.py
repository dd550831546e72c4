"""NetCDF, classic and version 4. xarray applies the CF conventions: fill values, scales and calendars."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from koopower.errors import InputError
from koopower.formats import hdf5
from koopower.formats.arrays import array_table
from koopower.formats.base import STREAM, DataFile
from koopower.formats.frames import as_table
from koopower.formats.legend import Legend, Variable
from koopower.formats.table import TIME_NAME, Clock, Table
from koopower.limits import require_memory
from koopower.phrases import listed, suggestion
from koopower.units import DAYS_PER_MONTH

CLASSIC = (b"CDF\x01", b"CDF\x02")
DAYS = {"second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1.0, "month": DAYS_PER_MONTH, "year": 365.2425}
DEFAULT_FILL = 9.9e36  # an unwritten float is 9.969e36 where no fill value is declared


def recognizes(file: DataFile) -> bool:
    """Version 4 is HDF5 with some more attributes. A file that calls itself HDF5 is read as that."""
    if not hdf5.recognizes(file):
        return file.start.startswith(CLASSIC)
    return file.ending in (".nc", ".nc4", ".cdf") or (b"_NCProperties" in file.start and file.ending[:2] != ".h")


def read(file: DataFile) -> list[Table]:
    import xarray

    engine = "scipy" if file.start.startswith(CLASSIC) else "h5netcdf"
    if engine == "h5netcdf":
        import h5netcdf  # noqa: F401  (xarray's own error would not name the extra)
    keys: dict[str, Any] = {"engine": engine, "decode_times": False, "decode_timedelta": False}
    with warnings.catch_warnings(action="ignore"), xarray.open_dataset(file.path, **keys) as dataset:
        time = _time_dimension(dataset)
        variables = _chosen(file, dataset, time)
        require_memory(16 * sum(variable.size for variable in variables), f"Reading {file.name}", STREAM)
        if file.options.time_axis is not None:
            time = variables[0].dims[file.options.time_axis]
        table = _table(f"{file.name}:{','.join(variable.name for variable in variables)}", variables, time)
        table.clock = _clock(dataset, time)
        return [table]


def _time_dimension(dataset: Any) -> str | None:
    for name, variable in dataset.variables.items():
        marked = variable.attrs.get("axis") == "T" or variable.attrs.get("standard_name") == "time"
        if variable.ndim == 1 and (marked or TIME_NAME.fullmatch(name.lower())):
            return str(variable.dims[0])
    dated = [one.dims[0] for one in dataset.variables.values() if one.ndim == 1 and _is_dated(one)]
    named = [name for name in dataset.dims if TIME_NAME.fullmatch(name.lower())]
    return next(iter([*dated, *named, *dataset.encoding.get("unlimited_dims", ())]), None)


def _is_dated(variable: Any) -> bool:
    return " since " in str(variable.attrs.get("units", ""))


def _chosen(file: DataFile, dataset: Any, time: str | None) -> list[Any]:
    """Return the variables that ``key`` names, or else the only field, or else all that are plain series."""
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    usable = {
        name: variable
        for name, variable in dataset.data_vars.items()
        if variable.dtype.kind in "biufc" and variable.size > 1 and (time is None or time in variable.dims)
        if name not in bounds and not _is_dated(variable) and not TIME_NAME.fullmatch(name.lower())
    }
    names = [str(name) for name in file.options.keys]
    if not names and (len(usable) == 1 or all(one.squeeze().ndim == 1 for one in usable.values())):
        names = list(usable)
    if names and set(names) <= set(usable):
        return [usable[name] for name in names]
    unknown = next((name for name in names if name not in usable), None)
    problem = (
        f"has no variable {unknown!r}.{suggestion(unknown, usable)}" if unknown else "needs a variable to be chosen."
    )
    shapes = listed(f"{name} {variable.shape}" for name, variable in usable.items())
    raise InputError(
        f"{file.name} {problem} Set system.key to one or a list of: {shapes or 'none (it has no series)'}."
    )


def _table(title: str, variables: list[Any], time: str | None) -> Table:
    arrays = [one.transpose(time or one.dims[0], ...).to_numpy() for one in variables]
    arrays = [
        np.where(np.abs(array) > DEFAULT_FILL, np.nan, array) if array.dtype.kind == "f" else array for array in arrays
    ]
    if all(array.size == len(array) for array in arrays):
        columns = {one.name: array.ravel().astype(float) for one, array in zip(variables, arrays, strict=True)}
        return as_table(pd.DataFrame(columns), title)
    if len({array.shape for array in arrays}) > 1:
        raise InputError(f"{title} have the shapes {listed(array.shape for array in arrays)}. Name ones that agree.")
    table = array_table(arrays[0] if len(arrays) == 1 else np.stack(arrays, axis=1), title, time_axis=0)
    axes = [_coordinate(variables[0], name) for name in variables[0].transpose(time or variables[0].dims[0], ...).dims]
    table.legend = Legend([Variable(str(one.name), str(one.attrs.get("units", ""))) for one in variables], axes[1:])
    if time is None:
        table.notes.append(f"{title} has no time coordinate, so time was taken for its first axis (system.time_axis).")
    return table


def _coordinate(variable: Any, dimension: str) -> Variable:
    along = variable[dimension]
    if dimension not in variable.coords or along.dtype.kind not in "iuf" or not np.isfinite(along.to_numpy()).all():
        return Variable(str(dimension))
    return Variable(str(dimension), str(along.attrs.get("units", "")), along.to_numpy().astype(float).tolist())


def _clock(dataset: Any, time: str | None) -> Clock | None:
    along = {name: one for name, one in dataset.variables.items() if one.dims == (time,) and one.dtype.kind in "iuf"}
    name = time if time in along else next((n for n in along if TIME_NAME.fullmatch(n.lower())), None)
    if name is None:
        return None
    variable, unit = along[name], str(along[name].attrs.get("units", ""))
    numbers = pd.Series(variable.to_numpy().astype(float))
    if not _is_dated(variable):
        return Clock(name, numbers, unit or None)
    dates = _dates(variable)
    if dates is not None:
        return Clock(name, dates)
    counted = unit.split()[0].lower().removesuffix("s")  # a model's calendar has no real dates
    return Clock(name, numbers * DAYS[counted], "days") if counted in DAYS else Clock(name, numbers, counted)


def _dates(variable: Any) -> pd.Series | None:
    import xarray

    try:
        decoded = xarray.coders.CFDatetimeCoder(use_cftime=False).decode(variable).to_numpy()
    except (ValueError, OverflowError):
        return None
    return pd.Series(pd.to_datetime(decoded, utc=True))
