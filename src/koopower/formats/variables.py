"""Which of the named variables in a container make the recording, and what the others say of its time."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.errors import InputError
from koopower.formats.base import STREAM, DataFile
from koopower.formats.frames import as_table
from koopower.formats.table import Clock, Table
from koopower.limits import require_memory
from koopower.phrases import listed, suggestion

RISING = 0.9  # of the steps of a vector of times
_TIME = re.compile(r"t|tt|ts|tout|tspan|tvec|t_?(s|ms)|times?|time_?(s|ms|stamps?|vec|vector)|timestamps?", re.I)
_STEP = re.compile(r"dt|delta_?t|time_?step|sampl(e|ing)_?(interval|period|time)|Ts", re.I)
_RATE = re.compile(r"fs|srate|sampl(e|ing)_?(rate|freq|frequency)", re.I)


@dataclass(frozen=True)
class Stored:
    """An array in a file, which ``load`` reads. ``attributes`` are its own, and those of the groups around it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], ndarray]
    attributes: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, array: ndarray) -> "Stored":
        return cls(array.shape, array.dtype, lambda: array)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def is_vector(self) -> bool:
        return self.size == max(self.shape, default=1) and not self.dtype.names


Variables = dict[str, list[Stored]]  # several arrays under one name are trajectories


def choose_tables(file: DataFile, variables: Variables, longer_axis_is_time: bool = False) -> list[Table]:
    """Return the tables of the variables that ``key`` names, or else of those that can only be the recording."""
    usable = {name: arrays for name, arrays in variables.items() if all(map(_can_be_recording, arrays))}
    names = _given_names(file, usable) or _evident_names(file, usable)
    require_memory(16 * sum(one.size for name in names for one in usable[name]), f"Reading {file.name}", STREAM)
    clock = _time_variable(names[0], usable, names) if file.options.dt is None else None

    tables = []
    for i, parts in enumerate(_side_by_side(file, [usable[name] for name in names])):
        title = f"{file.name}:{','.join(names)}" + (f"[{i + 1}]" if len(usable[names[0]]) > 1 else "")
        times = Clock(clock, pd.Series(usable[clock][i].load().ravel().astype(float))) if clock else None
        axis = _time_axis(file, usable[names[0]], i, times, longer_axis_is_time)
        table = _array_table(parts[0], title, axis) if len(names) == 1 else _columns_table(names, parts, title)
        table.clock, table.dt = times, _stated_step(file, variables, parts[0])
        tables.append(table)
    return tables


def _can_be_recording(stored: Stored) -> bool:
    return bool(stored.dtype.kind in "biufc" or stored.dtype.names) and stored.size > 1


def _last_name(name: str) -> str:
    return re.split("[/.]", name)[-1]


def _given_names(file: DataFile, usable: Variables) -> list[str]:
    names = [str(name).lstrip("/") for name in file.options.keys]
    for name in names:
        if name not in usable:
            raise _choice_needed(file, usable, f"has no array {name!r}.{suggestion(name, usable)}")
    return names


def _evident_names(file: DataFile, usable: Variables) -> list[str]:
    """Return the only variable beside time, or several if they are vectors of one length within one group."""
    names = [name for name in usable if not _TIME.fullmatch(_last_name(name)) or not usable[name][0].is_vector]
    if len(usable) == 1 or len(names) == 1:
        return names or list(usable)
    vectors = all(one.is_vector for name in names for one in usable[name])
    lengths = {tuple(one.size for one in usable[name]) for name in names}
    groups = {name.removesuffix(_last_name(name)) for name in names}
    if not vectors or len(lengths) != 1 or len(groups) != 1:
        raise _choice_needed(file, usable, "needs a variable to be chosen.")
    return names


def _choice_needed(file: DataFile, usable: Variables, problem: str) -> InputError:
    shapes = [
        f"{name} ({len(arrays)} of {arrays[0].shape})" if len(arrays) > 1 else f"{name} {arrays[0].shape}"
        for name, arrays in usable.items()
    ]
    return InputError(
        f"{file.name} {problem} Set system.key to one of: {listed(shapes) or 'none (it has no numbers)'}. "
        "A list, as in 'system.key=[x,y]', makes several the columns of one state."
    )


def _time_variable(name: str, usable: Variables, chosen: list[str]) -> str | None:
    """Return the nearest vector, in the variable's own group or one around it, that is named like time and fits."""

    def fits(other: str) -> bool:
        times, arrays = usable[other], usable[name]
        matching = all(
            t.is_vector and t.size in a.shape and t.dtype.kind != "c" for t, a in zip(times, arrays, strict=False)
        )
        return len(times) == len(arrays) and matching and name.startswith(other.removesuffix(_last_name(other)))

    found = [other for other in usable if other not in chosen and _TIME.fullmatch(_last_name(other)) and fits(other)]
    return max((other for other in found if _rises(usable[other][0])), key=len, default=None)


def _rises(stored: Stored) -> bool:
    """A variable named T may as well be a temperature."""
    return bool(np.mean(np.diff(stored.load().ravel().astype(float)) > 0) > RISING)


def _side_by_side(file: DataFile, variables: list[list[Stored]]) -> list[tuple[Stored, ...]]:
    if len({len(arrays) for arrays in variables}) > 1:
        raise InputError(f"The variables of {file.name} in system.key hold different numbers of trajectories.")
    return list(zip(*variables, strict=True))


@dataclass(frozen=True)
class _Axis:
    """The axis of time, if one is ``known``. Otherwise a matrix may be ``turned``, as a guess."""

    known: int | None = None
    turned: bool = False
    matlab: bool = False


def _time_axis(file: DataFile, arrays: list[Stored], index: int, times: Clock | None, matlab: bool) -> _Axis:
    """MATLAB has no convention for the axis of time, so there it is the longer one."""
    if file.options.time_axis is not None:
        return _Axis(file.options.time_axis)
    shape = arrays[index].shape
    if times is not None and not (len(shape) == 3 and shape[1] == len(times.times)):
        return _Axis(shape.index(len(times.times)))
    matrices = matlab and all(len(one.shape) == 2 for one in arrays)
    wide = matrices and sum(one.shape[1] for one in arrays) > sum(one.shape[0] for one in arrays)
    return _Axis(turned=wide, matlab=matlab)


def _array_table(stored: Stored, title: str, axis: _Axis) -> Table:
    array = stored.load()
    table = as_table(array.T if axis.turned else array, title, axis.known)
    table.turned, table.from_matlab = axis.turned, axis.matlab
    if axis.turned and not stored.is_vector:
        table.notes.append(
            f"{title} has shape {array.shape}, with more columns than rows, so time was taken to run along its "
            "columns. If it does not, set system.time_axis=0."
        )
    return table


def _columns_table(names: list[str], parts: tuple[Stored, ...], title: str) -> Table:
    length = max(parts[0].shape)
    columns: dict[str, ndarray] = {}
    for name, stored in zip(names, parts, strict=True):
        if length not in stored.shape:
            raise InputError(
                f"{title}: {name} has shape {stored.shape}, but {names[0]} has {length} rows. Give others."
            )
        values = np.moveaxis(stored.load(), stored.shape.index(length), 0).reshape(length, -1)
        labels = (
            [_last_name(name)] if stored.is_vector else [f"{_last_name(name)}[{j}]" for j in range(values.shape[1])]
        )
        columns |= dict(zip(labels, values.astype(values.dtype.newbyteorder("=")).T, strict=True))
    return as_table(pd.DataFrame(columns), title)


def _stated_step(file: DataFile, variables: Variables, stored: Stored) -> float | None:
    """Return the step that a scalar variable or an attribute gives. A given ``dt`` is checked only against "dt"."""
    scalars = {name: arrays[0].load() for name, arrays in variables.items() if len(arrays) == arrays[0].size == 1}
    for name, value in [*stored.attributes.items(), *sorted(scalars.items(), key=lambda item: item[0] != "dt")]:
        number = np.ravel(value)
        usable = number.size == 1 and number.dtype.kind in "iuf" and 0 < number[0] < np.inf
        if usable and (file.options.dt is None or (name == "dt" and name in scalars)):
            if _STEP.fullmatch(_last_name(name)):
                return float(str(number[0]))  # single precision would add digits
            if _RATE.fullmatch(_last_name(name)):
                return 1 / float(number[0])
    return None
