"""NetCDF files and xarray's objects alike, by the CF conventions (cfconventions.org).

Attributes say which dimension is time, which runs over an ensemble, and which values are valid. A name counts only
where they say nothing. A variable in a group goes by its path, and the state lies in one group.
"""

import math
import re
import warnings
from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import dataclass, replace
from enum import IntEnum, auto
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.checks import require_memory
from koopower.errors import InputError
from koopower.formats.arrays import array_table, as_cells, columns_table, holds_dates
from koopower.formats.base import STREAM, DataFile
from koopower.formats.legend import Legend, Variable
from koopower.formats.table import Clock, Table
from koopower.formats.times import ABSOLUTE, DURATION, SINCE, TIME_NAME, absolute_dates, dates_since, rises
from koopower.phrases import counted, listed, suggestion

CLASSIC = (b"CDF\x01", b"CDF\x02")
UNDECODED: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}

# What NetCDF puts where nothing was written. Its guide gives a byte none, since all 256 values may be in use.
DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}

_ENSEMBLE = re.compile(
    r"(n_?|num_?)?(reali[sz]ation|ens(emble)?|member|traj(ectory)?|run|trial|replica)s?([ _](id|member|number))?"
    r"|number",
    re.I,
)
ENSEMBLE_MARKS = {
    "standard_name": "realization",
    "axis": "E",
    "cf_role": "trajectory_id",
    "_CoordinateAxisType": "Ensemble",
}
_SPACE = re.compile(r"[xyz]|lat(itude)?|lon(gitude)?|depth|height|lev(el)?")


class Sign(IntEnum):
    """What shows that a dimension is time, from the weakest to the strongest."""

    NONE = 0
    UNLIMITED = auto()
    DURATION = auto()  # its coordinate has a unit of time
    NAME = auto()
    DATES = auto()
    DECLARED = auto()  # by `axis` or `standard_name`


@dataclass(frozen=True)
class Request:
    """``keys`` name the variables, and ``remedy`` says how to give them. ``axes`` are known not to be time."""

    keys: list[str]
    remedy: str
    time_axis: int | None = None
    axes: Collection[str] = ()


def recognizes(file: DataFile) -> bool:
    """Version 4 is HDF5 with some more attributes. A file that calls itself HDF5 is read as that."""
    if not file.is_hdf5:
        return file.start.startswith(CLASSIC)
    return file.ending in (".nc", ".nc4", ".cdf") or (b"_NCProperties" in file.start and file.ending[:2] != ".h")


def read(file: DataFile) -> list[Table]:
    request = Request([*map(str, file.options.keys)], "Set system.key to", file.options.time_axis)
    with warnings.catch_warnings(action="ignore"), ExitStack() as stack:
        groups = {path: stack.enter_context(group) for path, group in _open_groups(file).items()}
        return [_groups_table(groups, file.name, request)]


def _open_groups(file: DataFile) -> dict[str, Any]:
    import xarray

    if file.start.startswith(CLASSIC):
        return {"/": xarray.open_dataset(file.path, engine="scipy", **UNDECODED)}
    import h5netcdf  # noqa: F401  (xarray's own error would not name the extra)

    return xarray.open_groups(file.path, engine="h5netcdf", **UNDECODED, phony_dims="sort")


def object_table(data: Any, name: str, time_axis: int | None, axes: Collection[str]) -> Table:
    """Return the table of a DataArray, a Dataset or a DataTree."""
    request = Request([], 'Pass dataset["name"], or dataset[["name", "other"]].to_array(), with', time_axis, axes)
    if hasattr(data, "subtree"):
        return _groups_table({node.path: node.to_dataset(inherit=False) for node in data.subtree}, name, request)
    if not hasattr(data, "data_vars"):
        own = "state" if data.name is None or data.name in (*data.coords, *data.dims) else str(data.name)
        data, request = data.to_dataset(name=own), replace(request, keys=[own])
    return _groups_table({"/": data}, name, request)


def _groups_table(groups: dict[str, Any], name: str, request: Request) -> Table:
    """Return the table of some Datasets, by their paths. The members of an ensemble are its trajectories."""
    datasets = {f"{path}/".lstrip("/"): _unpacked(groups, path) for path in groups}
    prefix = _chosen_group(datasets, name, request)
    dataset = datasets.pop(prefix)
    names = _chosen(dataset, name, prefix, request)
    title = f"{name}:{prefix}{','.join(names)}"
    require_memory(16 * sum(dataset.variables[one].size for one in names), f"Reading {name}", STREAM)
    first = dataset.variables[names[0]]
    notes: list[str] = []

    time = _time_dimension(dataset, first.dims, title, request, notes)
    members = [dim for dim in first.dims if dim in _ensembles(dataset) - {time, *request.axes}]
    rows = {dim: first.sizes[dim] for dim in [*members, time] if dim is not None}
    clock_name = _clock_name(dataset, names, time, rows)
    values = {one: _valid(dataset.variables[one], one, notes) for one in names}
    table = _state_table(dataset, values, rows, title)

    table.cut_every(rows.get(time, 1))
    ragged = _ragged_ids(dataset, time)
    table.groups = next(iter(ragged.values()), None)
    if clock_name is not None:
        _set_clock(table, clock_name, dataset.variables[clock_name], rows, notes)
    if table.legend is None:
        table.only_state = not any(_may_label_rows(dataset.variables[one], clock_name) for one in names)
    if not request.keys:
        left = [prefix + key for key in _left_out(dataset, time, {*names, *ragged, clock_name})]
        left += [path + key for path, other in datasets.items() for key in other.data_vars if key != clock_name]
        notes += [f"Left out of {name}, as no part of the state: {listed(left)}."] if left else []
    table.notes += notes
    return table


def _chosen_group(datasets: dict[str, Any], name: str, request: Request) -> str:
    """Return the prefix of the group that the keys lie in, or else of the only one that has arrays along time."""
    arrays = {
        prefix + key: one
        for prefix, dataset in datasets.items()
        for key, one in dataset.data_vars.items()
        if one.ndim and not _sign(dataset, key)
    }
    times = set().union(*map(_time_dimensions, datasets.values()))
    keys = request.keys or [key for key, one in arrays.items() if times & set(one.dims)] or arrays
    prefixes = {re.sub("^/|[^/]*$", "", key) for key in keys} & set(datasets)
    if len(prefixes) > 1:
        shapes = listed(f"{key} {one.shape}" for key, one in arrays.items())
        raise InputError(f"{name} has arrays in several groups. {request.remedy} those of one, from: {shapes}.")
    return min(prefixes, default="")


def _unpacked(groups: dict[str, Any], path: str) -> Any:
    """Return a group with its scales and fill values applied. What fits it in those above serves as coordinates."""
    import xarray

    group = groups[path]
    for parent in PurePosixPath(path).parents:
        above = groups[str(parent)].variables.items()
        fitting = {key: one for key, one in above if key not in group and one.sizes.items() <= group.sizes.items()}
        group = group.assign_coords(fitting)
    group = group.reset_index([dim for dim, index in group.indexes.items() if dim in group.dims and index.nlevels > 1])
    foreign = [key for key, one in group.variables.items() if not isinstance(one.dtype, np.dtype)]
    with warnings.catch_warnings(action="ignore"):
        unpacked = xarray.decode_cf(group.drop_vars(foreign), **UNDECODED)  # it fails on pandas' own types
    dataset = xarray.Dataset({**group.variables, **unpacked.variables}).set_coords({*group.coords, *unpacked.coords})
    dataset.encoding = group.encoding
    return dataset


def _attribute(variable: Any, name: str) -> str:
    """xarray moves the attributes that it has applied into the encoding."""
    return str(variable.attrs.get(name, variable.encoding.get(name, ""))).strip()


def _named_in(dataset: Any, *attributes: str) -> set[str]:
    """Return the variables to which those attributes of others point."""
    return {word for one in dataset.variables.values() for name in attributes for word in _attribute(one, name).split()}


# Which variables are the state


def _chosen(dataset: Any, name: str, prefix: str, request: Request) -> list[str]:
    """Return the variables that are asked for, or else the only field, or else all series on one clock."""
    numeric = {key: one for key, one in dataset.variables.items() if one.dtype.kind in "biufc"}
    keys = [key if key in numeric else key.lstrip("/").removeprefix(prefix) for key in request.keys]
    unknown = [key for key in keys if key not in numeric]
    if keys and not unknown:
        return keys
    describing = _named_in(dataset, "bounds", "climatology", "grid_mapping", "ancillary_variables")
    usable = {
        key: one
        for key, one in numeric.items()
        if key in dataset.data_vars and key not in describing and _sign(dataset, key) is Sign.NONE
        if not {"flag_meanings", "instance_dimension", "sample_dimension"} & set(one.attrs)
    }
    times = _time_dimensions(dataset)
    usable = {key: one for key, one in usable.items() if times & set(one.dims)} or usable
    is_timed = times or _clocks(dataset, None)
    if not is_timed:
        usable = {key: one for key, one in usable.items() if one.ndim} or usable
    spans = {frozenset(dim for dim in one.dims if one.sizes[dim] > 1) for one in usable.values()}
    axes = set().union(*spans) - _ensembles(dataset)
    are_series = len(spans) == 1 and (axes <= times if is_timed else len(axes) <= 1)
    if not keys and (len(usable) == 1 or are_series):
        return list(usable)

    problem = "needs a variable to be chosen."
    if unknown:
        problem = f"has no numbers under the name {unknown[0]!r}.{suggestion(unknown[0], usable)}"
    shapes = listed(f"{prefix}{key} {one.shape}" for key, one in usable.items())
    raise InputError(f"{name} {problem} {request.remedy} one or several of: {shapes or 'none (it has no series)'}.")


def _may_label_rows(variable: Any, clock_name: str | None) -> bool:
    """Whether a series may be an id, a counter or a part of a date, which only its values can show."""
    described = _attribute(variable, "units") or _attribute(variable, "standard_name")
    return not described and (clock_name is None or variable.dtype.kind in "iu")


def _left_out(dataset: Any, time: str | None, used: set[str | None]) -> list[str]:
    """Bounds, projections, and coordinates that are constant or are dates only describe the other variables."""
    moving = [key for key, one in dataset.coords.items() if time in one.dims and not _is_dated(one.variable)]
    describing = _named_in(dataset, "bounds", "climatology", "grid_mapping")
    return [key for key in (*dataset.data_vars, *moving) if key not in used | describing]


# What the dimensions are


def _is_dated(variable: Any) -> bool:
    if variable.dtype.kind in "iuf":
        units = _attribute(variable, "units")
        return units == ABSOLUTE or bool(SINCE.fullmatch(units))
    return variable.dtype.kind == "M" or (variable.ndim <= 1 and holds_dates(_cells(variable)))


def _cells(variable: Any) -> pd.Series:
    """A Variable holds dates with a time zone as pandas does, and NumPy would drop the zone."""
    cells = as_cells(variable.to_index() if variable.ndim == 1 else variable.to_numpy().ravel())
    if isinstance(cells.dtype, pd.PeriodDtype):
        return cells.dt.to_timestamp()
    is_text = pd.api.types.infer_dtype(cells) == "string"
    return cells.str.replace(r"^(\d{4}-\d\d-\d\d)_", r"\1T", regex=True) if is_text else cells  # as WRF writes dates


def _sign(dataset: Any, name: str) -> Sign:
    """Return what shows that a variable tells the time. One that has another unit does not, whatever its name."""
    variable = dataset.variables[name]
    units, quantity = _attribute(variable, "units"), _attribute(variable, "standard_name")
    if variable.dtype.kind not in "iufm" and not _is_dated(variable):
        return Sign.NONE
    if _attribute(variable, "axis").upper() == "T" or quantity == "time":
        return Sign.DECLARED
    if _is_dated(variable):
        return Sign.DATES
    lasts = variable.dtype.kind == "m" or bool(re.fullmatch(DURATION, units.lower()))
    if not TIME_NAME.fullmatch(name.lower()):
        return Sign.DURATION if lasts and _runs_like_time(dataset, name) else Sign.NONE
    plain = lasts or not (units or quantity or name == "T")
    return Sign.NAME if name in dataset.dims or (plain and _runs_like_time(dataset, name)) else Sign.NONE


def _runs_like_time(dataset: Any, name: str) -> bool:
    """A year, a month or a day that repeats is only a part of the date."""
    variable = dataset.variables[name]
    if len(set(variable.dims) - _ensembles(dataset)) > 1:
        return False
    times = variable.to_numpy().ravel()
    if name.lower().startswith(("year", "month", "day")) and len(np.unique(times)) < len(times):
        return False
    return name in dataset.coords or rises(times)


def _clocks(dataset: Any, dimension: str | None) -> dict[str, Sign]:
    """Return the variables that tell the time along a dimension, or with None the time of a snapshot.

    Each member of an ensemble may have its own.
    """
    if dimension is None:
        signs = {name: _sign(dataset, name) for name, one in dataset.coords.items() if not one.ndim}
        return {name: sign for name, sign in signs.items() if sign >= Sign.NAME}
    allowed = {dimension, *_ensembles(dataset)}
    along = (name for name, one in dataset.variables.items() if {dimension} <= set(one.dims) <= allowed)
    return {name: sign for name in along if (sign := _sign(dataset, name))}


def _strength(dataset: Any, dimension: str) -> tuple[Sign, Sign]:
    """A dimension's own coordinate counts before other variables along it, such as the dates when stations opened."""
    if dimension in _ensembles(dataset):
        return Sign.NONE, Sign.NONE
    clocks = _clocks(dataset, dimension)
    quantities = {_attribute(dataset.variables[name], "standard_name") for name in clocks}
    if dataset.sizes[dimension] == 1 and quantities == {"forecast_reference_time"}:  # time runs along its lead times
        return Sign.UNLIMITED, Sign.UNLIMITED
    named = Sign.NAME if TIME_NAME.fullmatch(dimension.lower()) else Sign.NONE
    own = max(clocks.get(dimension, Sign.NONE), named)
    unlimited = Sign.UNLIMITED if dimension in dataset.encoding.get("unlimited_dims", ()) else Sign.NONE
    best = max(own, unlimited, *clocks.values())
    return max(own, min(best, Sign.NAME)), best


def _time_dimensions(dataset: Any) -> set[str]:
    """Return those that show some sign of time, and share no variable with one that shows a stronger."""
    strengths = {dim: _strength(dataset, dim) for dim in dataset.dims}
    times = {dim for dim, strength in strengths.items() if any(strength)}
    for variable in dataset.variables.values():
        strongest = max((strengths[dim] for dim in variable.dims), default=())
        times -= {dim for dim in variable.dims if strengths[dim] < strongest}
    return times


def _time_dimension(dataset: Any, dims: tuple[str, ...], title: str, request: Request, notes: list[str]) -> str | None:
    """Return which of a variable's ``dims`` is time, or None if it is one snapshot."""
    free = [dim for dim in dims if dim not in request.axes]
    if not free:
        return None
    if request.time_axis is not None:
        if not -len(dims) <= request.time_axis < len(dims):
            raise InputError(f"time_axis={request.time_axis}, but {title} has the axes {dims}. Count them from 0.")
        return dims[request.time_axis]
    times = [dim for dim in free if dim in _time_dimensions(dataset)]
    times = [dim for dim in times if dataset.sizes[dim] > 1] or times[:1]
    if len(times) > 1:
        raise InputError(f"{title} has the axes {dims}, and {listed(times)} may each be time. Set time_axis to one.")
    if times:
        return times[0]
    for name, one in dataset.variables.items():
        if one.ndim > 1 and set(one.dims) <= set(dims) and _is_dated(one):
            raise InputError(
                f"The times of {title}, in {name}, have the axes {one.dims}. Select one {one.dims[0]!r}, or rename "
                "that axis to 'trajectory' if each is a run of one system."
            )
    unknown = [dim for dim in free if not _is_space(dataset, dim) and dim not in _ensembles(dataset)]
    if not unknown or _clocks(dataset, None):
        return None
    if len(dims) > 1:
        notes.append(f"{title} has no time coordinate, so its axis {unknown[0]!r} was taken for time (time_axis).")
    return unknown[0]


def _is_space(dataset: Any, dimension: str) -> bool:
    return _attribute(dataset[dimension], "axis") in ("X", "Y", "Z") or bool(_SPACE.fullmatch(dimension.lower()))


def _ensembles(dataset: Any) -> set[str]:
    """Return the dimensions that run over members: by an attribute, or by a name if they have no dates."""
    found = set()
    for dim in dataset.dims:
        along = [one for one in dataset.variables.values() if one.dims == (dim,)]
        is_marked = any(_attribute(one, name) == value for one in along for name, value in ENSEMBLE_MARKS.items())
        is_named = _ENSEMBLE.fullmatch(str(dim)) or _ENSEMBLE.fullmatch(_attribute(dataset[dim], "long_name"))
        if is_marked or (is_named and not any(map(_is_dated, along))):
            found.add(dim)
    return found


def _ragged_ids(dataset: Any, time: str | None) -> dict[str, ndarray]:
    """Return the trajectory of each row, where several lie along one dimension, by the variable that says so."""
    ids = {}
    for name, one in dataset.variables.items():
        if one.dims == (time,) and "instance_dimension" in one.attrs:
            ids[name] = pd.factorize(one.to_numpy())[0]
        elif time is not None and _attribute(one, "sample_dimension") == time:
            ids[name] = np.searchsorted(one.to_numpy().cumsum(), np.arange(dataset.sizes[time]), side="right")
    return ids


# Values


def _valid(variable: Any, name: str, notes: list[str]) -> Any:
    """Return a variable with NaN for what was never written or is out of range. xarray applies neither rule."""
    if variable.dtype.kind not in "iuf":
        return variable
    values, encoding = variable.to_numpy(), variable.encoding
    stored = np.dtype(encoding.get("dtype", values.dtype))
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    is_whole, packed = stored.kind != "f", (values - offset) / scale
    packed = packed.round() if is_whole else packed
    has_own_fill = "_Unsigned" in encoding or (is_whole and encoding.get("_FillValue") is not None)
    unwritten = packed == (np.nan if has_own_fill else DEFAULT_FILLS.get(stored.str[1:], np.nan))

    outside = np.zeros_like(unwritten)
    ends = np.ravel(variable.attrs.get("valid_range", ()))
    for end, side, in_range in (("valid_min", -1, ends[:1]), ("valid_max", 1, ends[1:])):
        limit = np.ravel(variable.attrs.get(end, in_range))
        if limit.size != 1 or limit.dtype.kind not in "iuf":
            continue
        if _attribute(variable, "_Unsigned") == "true" and limit.dtype.kind == "i":
            limit = limit.astype(stored.str.replace("i", "u"))
        # The limits are packed like the values, but many files give them unpacked, which their type shows.
        if is_whole and limit.dtype.kind == "f":
            outside |= side * (values - float(limit[0])) > abs(scale) / 2
        else:
            outside |= side * (packed - limit.item()) > 0
    outside &= ~unwritten

    if outside.any() and (outside | unwritten | np.isnan(values)).all():
        raise InputError(f"Every value of {name} is outside its valid range. Correct or remove that attribute.")
    for bad, cause in ((unwritten, "NetCDF's fill for what was never written"), (outside, "outside its valid range")):
        if bad.any():
            notes.append(f"Took {counted(int(bad.sum()), 'value')} of {name} for missing: {cause}.")
            values = np.where(bad, np.nan, values)
    return variable.to_base_variable().copy(deep=False, data=values)


def _state_table(dataset: Any, variables: dict[str, Any], rows: dict[str, int], title: str) -> Table:
    """Series are named columns, and fields on one grid are its channels. ``rows`` are the dimensions of the rows."""
    first, count = next(iter(variables.values())), math.prod(rows.values())
    if all(one.size == count and set(rows) <= set(one.dims) for one in variables.values()):
        series = {name: one.transpose(*rows, ...).to_numpy().ravel() for name, one in variables.items()}
        return columns_table(series, title)
    if any(dict(one.sizes) != dict(first.sizes) for one in variables.values()):
        found = listed(str(one.dims) for one in variables.values())
        raise InputError(f"{title} have the axes {found}. Name variables that share theirs.")

    axes = [dim for dim in first.dims if dim not in rows]
    shape = (count, *(first.sizes[dim] for dim in axes))
    fields = [one.transpose(*rows, *axes).to_numpy().reshape(shape) for one in variables.values()]
    table = array_table(fields[0] if len(fields) == 1 else np.stack(fields, axis=1), title, time_axis=0)
    quantities = [Variable(name, _attribute(one, "units")) for name, one in variables.items()]
    along = dataset.variables.get(axes[0])
    labels = [str(label) for label in _cells(along)] if along is not None and along.dtype.kind in "OSU" else []
    if axes[0] == "variable" and axes[1:] and labels and len(fields) == 1:  # as Dataset.to_array stacks them
        quantities, axes = [Variable(label) for label in labels], axes[1:]
    table.legend, table.only_state = Legend(quantities, [_axis(dataset, dim) for dim in axes]), True
    return replace(table, names=labels) if len(labels) == len(table.names) else table


def _axis(dataset: Any, dimension: str) -> Variable:
    along = dataset.variables.get(dimension)
    if along is None or along.dtype.kind not in "iuf" or not np.isfinite(along.to_numpy()).all():
        return Variable(dimension)
    return Variable(dimension, _attribute(along, "units"), along.to_numpy().astype(float).tolist())


# Times


def _clock_name(dataset: Any, names: list[str], time: str | None, rows: dict[str, int]) -> str | None:
    """Among equals, the dimension's own coordinate counts, and then any other."""
    clocks = _clocks(dataset, time)
    if time in dataset.variables and dataset.variables[time].dtype.kind in "iuf":
        clocks.setdefault(str(time), Sign.NONE)
    fitting = (name for name in clocks if name not in names and set(dataset.variables[name].dims) <= set(rows))
    return max(fitting, key=lambda name: (clocks[name], name == time, name in dataset.coords), default=None)


def _set_clock(table: Table, name: str, variable: Any, rows: dict[str, int], notes: list[str]) -> None:
    """Whole numbers without a unit may only count the rows, so like a frame's index they yield to a given step."""
    units = _attribute(variable, "units")
    places = variable.to_base_variable().copy(data=np.arange(variable.size).reshape(variable.shape)).set_dims(rows)
    times = _cells(_valid(variable, name, notes)).iloc[places.to_numpy().ravel()].reset_index(drop=True)
    if variable.dtype.kind in "iu" and not units:
        table.index_clock = Clock(name, times)
        return
    if units == ABSOLUTE:
        times = absolute_dates(times)
    if not SINCE.fullmatch(units):
        table.clock = Clock(name, times, units or None if times.dtype.kind in "iuf" else None)
        return
    try:
        table.clock = Clock(name, dates_since(times, units, _attribute(variable, "calendar")), epoch=units)
    except (ValueError, OverflowError):
        notes.append(f"The units of {name}, {units!r}, give no dates, so its times were taken as plain numbers.")
        table.clock = Clock(name, times, units.split()[0])
