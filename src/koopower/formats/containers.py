"""Files of named variables, as .npz and HDF5 are: which make the recording, and what the others say of its time.

A clock or a sampling rate belongs to the recording that it is nearest to: in the same element of a struct array, in
the same struct or group, or with the same word in its name, as ``fs_eeg`` has with ``eeg``.
"""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import h5py
import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.checks import require_memory
from koopower.errors import InputError
from koopower.formats.arrays import array_table, as_cells, as_complex, columns_table, holds_dates
from koopower.formats.base import STREAM, DataFile, Dialect
from koopower.formats.table import FEWEST_TIMES, Clock, Table
from koopower.formats.times import MOSTLY, SAME_STEP, STEP_SLACK, one_way_share, rise_evenly
from koopower.phrases import listed, suggestion

UNITS = {"s": "s", "sec": "s", "seconds": "s", "ms": "ms", "us": "us", "ns": "ns", "ps": "ps", "hz": "s", "khz": "ms"}


def _names(spellings: str) -> re.Pattern[str]:
    """A name may have a word before or after it, which is a unit or says whose it is."""
    hump = r"(?-i:(?<=[a-z])(?=[A-Z]))"
    return re.compile(rf"(?:(\w+?)(?:_|{hump}))??(?:{spellings})(?:(?:_|{hump})(\w+)|(\d+|m?s|k?hz))?", re.I)


_TIME = _names(r"time_?(?:stamps?|vec|vector)|date_?times?|times?|dates?|tout|tspan|tvec|tt|ts|t")
_STEP = _names(r"dt|delta_?t|time_?step|sampl(?:e|ing)_?(?:interval|period|time)|ts")
_RATE = _names(r"f_?s|srate|sfreq|fsample|fps|(?:sample|sampling|frame)[_ ]?(?:rate|frequency|freq)|^rate$")


@dataclass(frozen=True, eq=False)
class Stored:
    """An array in a file, which ``load`` reads. An attribute is stored under the name of its owner.

    ``place`` has its index in each cell or struct array around it; arrays of one name are trajectories. ``unread`` says
    what a variable is that cannot be loaded. An ``axis`` only labels a dimension of others.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], ndarray]
    place: tuple[int, ...] = ()
    unit: str = ""
    unread: str | None = None
    axis: bool = False
    is_attribute: bool = False

    @classmethod
    def of(cls, array: ndarray, name: str = "") -> "Stored":
        return cls(name, array.shape, array.dtype, lambda: array)

    @cached_property
    def path(self) -> tuple[str, ...]:
        return tuple(re.split("[/.]", self.name))

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_vector(self) -> bool:
        return self.size > 1 and self.size == max(self.shape) and not self.dtype.names

    @property
    def is_numbers(self) -> bool:
        return self.size > 1 and not self.unread and bool(self.dtype.kind in "biufc" or self.dtype.names)

    @cached_property
    def cells(self) -> pd.Series:
        return as_cells(np.ravel(self.load()))

    @cached_property
    def is_dates(self) -> bool:
        return self.is_vector and not self.unread and self.dtype.kind in "mMOSU" and holds_dates(self.cells)

    @cached_property
    def steps(self) -> ndarray:
        """Those of a vector of real numbers, and else none."""
        real = self.is_vector and self.dtype.kind in "iuf"
        return np.diff(self.cells.dropna().to_numpy(dtype=float)) if real else np.empty(0)

    @cached_property
    def meaning(self) -> re.Pattern[str] | None:
        """What the name says that this is: a step or a rate, for a single value, and else times."""
        meanings = (_STEP, _RATE) if self.size == 1 else (_TIME,)
        return next((names for names in meanings if names.fullmatch(self.path[-1])), None)

    @cached_property
    def words(self) -> list[str]:
        """What the name has beside its meaning: "eeg" and "hz" for fs_eeg_hz."""
        found = self.meaning and self.meaning.fullmatch(self.path[-1])
        return "_".join(filter(None, found.groups())).lower().split("_") if found else []

    @property
    def owner(self) -> str:
        return "_".join(word for word in self.words if word not in UNITS)

    @property
    def time_unit(self) -> str | None:
        if self.unit:
            return UNITS.get(self.unit.lower(), f"1/{self.unit}" if self.meaning is _RATE else self.unit)
        return next((UNITS[word] for word in self.words if word in UNITS), None)

    @cached_property
    def step(self) -> float:
        """The time between rows that a scalar states, or else 0. A plain "rate" may be a parameter of a model."""
        is_parameter = self.path[-1].lower() == "rate" and not self.is_attribute
        if self.meaning not in (_STEP, _RATE) or self.unread or is_parameter:
            return 0.0
        # By way of text, since single precision would add digits, and an attribute may be text.
        number = float(pd.to_numeric(str(self.cells.to_numpy()[0]), errors="coerce"))
        if not 0 < number < np.inf:
            return 0.0
        return number if self.meaning is _STEP else 1 / number

    @cached_property
    def is_clock(self) -> bool:
        """Dates, or numbers that are named like time and run one way. T, t2 or t_wall may be a temperature.

        Times that cannot be read are a clock too, since they must not be ignored.
        """
        if self.unread:
            return bool(self.meaning is _TIME or re.search("time$|duration", self.unread))
        if self.is_dates or self.meaning is not _TIME or not self.steps.any():
            return self.is_dates
        moves = self.steps[self.steps != 0]
        if re.fullmatch(r"Ts?|\w+_[tT]|[tT](\d+|_\w+)", self.path[-1]) and self.time_unit not in UNITS:
            return rise_evenly(self.steps) or (moves.min() > 0 and self.cells[0] == 0)
        return one_way_share(moves) >= MOSTLY

    def has_word(self, word: str) -> bool:
        whole = rf"(?<![a-z]){word}(?![a-z])" if word[0].isalpha() else rf"(?<!\d){word}$"
        return bool(re.search(whole, self.name, re.I))


def choose_tables(file: DataFile, stored: Iterable[Stored], matlab: bool = False) -> list[Table]:
    """Return a table for each trajectory of the variables that ``key`` names, or that can only be the recording."""
    container = _Container(file, matlab, [one for one in stored if one.size or one.unread])
    chosen = [container.variables[name] for name in container.chosen()]
    require_memory(16 * sum(one.size for arrays in chosen for one in arrays), f"Reading {file.name}", STREAM)
    if len({len(arrays) for arrays in chosen}) > 1:
        raise InputError(f"The variables of {file.name} in system.key hold different numbers of trajectories.")
    title = f"{file.name}:{','.join(arrays[0].name for arrays in chosen)}"
    return [
        container.table(parts, f"{title}[{number}]" if len(chosen[0]) > 1 else title)
        for number, parts in enumerate(zip(*chosen, strict=True), start=1)
    ]


@dataclass(frozen=True)
class _Container:
    file: DataFile
    matlab: bool
    stored: list[Stored]

    @cached_property
    def variables(self) -> dict[str, list[Stored]]:
        found: dict[str, list[Stored]] = {}
        for one in self.stored:
            found.setdefault(one.name, []).append(one)
        return found

    @cached_property
    def recordings(self) -> dict[str, list[Stored]]:
        """The variables that may be the state. A clock is that only if there is nothing else."""
        numbers = {name: arrays for name, arrays in self.variables.items() if all(one.is_numbers for one in arrays)}
        clocks = {str(self.file.options.time_column), *(one.name for one in self._clocks)}
        return {
            name: arrays for name, arrays in numbers.items() if name not in clocks and not arrays[0].axis
        } or numbers

    # Which variables are the state

    def chosen(self) -> list[str]:
        keys = [str(key).strip("/") for key in self.file.options.keys] or [""]
        names = [name for key in keys for name in self._named(key)]
        time = str(self.file.options.time_column)
        return [*names, time] if time in self.variables and time not in names else names

    def _named(self, key: str) -> list[str]:
        """A struct or a group stands for its only recording, or for its vectors if they have one length."""
        if key in self.variables and all(one.is_numbers or one.is_vector for one in self.variables[key]):
            return [key]
        within = {
            name: arrays
            for name, arrays in self.recordings.items()
            if not key or name.startswith((f"{key}/", f"{key}."))
        }
        vectors = all(one.is_vector for arrays in within.values() for one in arrays)
        layouts = {(arrays[0].path[:-1], *(one.size for one in arrays)) for arrays in within.values()}
        unread = {one.name: one.unread for one in self.stored if one.unread}
        if len(within) == 1 or (vectors and len(layouts) == 1):
            return list(within)

        problem = "needs a variable to be chosen."
        if key and not within:
            problem = f"has no array {key!r}.{suggestion(key, self.recordings)}"
        shapes = listed(
            f"{name} ({len(arrays)} of {arrays[0].shape})" if len(arrays) > 1 else f"{name} {arrays[0].shape}"
            for name, arrays in (within or self.recordings).items()
        )
        remedy = (
            f"Set system.key to one of: {shapes}. A list, as in 'system.key=[x,y]', makes several the columns of one "
            "state."
        )
        others = listed(f"{name} is {kind}" for name, kind in unread.items())
        cause = f" {others}, which is not read: save it as plain arrays." if unread else ""
        raise InputError(f"{self.file.name} {problem + ' ' + remedy if shapes else 'has no array of numbers.'}{cause}")

    # What the others say of their time

    def _nearest(self, array: Stored, candidates: dict[Stored, str], sizes: Collection[int] = ()) -> list[Stored]:
        """Return the nearest of some variables, each with the word of its owner. Another recording's never count."""
        nearness = {}
        for other, word in candidates.items():
            fits = not sizes or other.size in sizes or other.unread
            if not fits or array.place[: len(other.place)] != other.place:
                continue
            shared = _shared_depth(array, other)
            branch = other.path[: shared + 1]
            if (branch == other.path or branch not in self._branches) and (not word or array.has_word(word)):
                nearness[other] = (shared, bool(word), branch == other.path)
        return [other for other, near in nearness.items() if near == max(nearness.values())]

    @cached_property
    def _branches(self) -> set[tuple[str, ...]]:
        """The paths that lead to a recording. A struct of settings may hold short vectors, and is none."""
        long = (arrays[0] for arrays in self.recordings.values() if max(arrays[0].shape) >= FEWEST_TIMES)
        return {one.path[: depth + 1] for one in long for depth in range(len(one.path))}

    @cached_property
    def _clocks(self) -> dict[Stored, str]:
        """Each with the word of its owner, if another variable has that word."""
        clocks = {}
        numbers = [arrays[0] for arrays in self.variables.values() if arrays[0].is_numbers]
        for one in (one for one in self.stored if one.is_clock):
            if one.owner and any(other.name != one.name and other.has_word(one.owner) for other in numbers):
                clocks[one] = one.owner
            elif not one.owner or one.is_dates or "time" in one.path[-1].lower():  # as sim_time has, but not t_wall
                clocks[one] = ""
        return clocks

    @cached_property
    def _steps(self) -> dict[Stored, str]:
        return {one: one.owner for one in self.stored if one.step}

    def _clock(self, parts: tuple[Stored, ...], title: str) -> Stored | None:
        """Return the clock that the variables share. Dates count before numbers, which may only count the rows."""
        options = self.file.options
        if str(options.time_column) in self.variables:
            return None
        axis = options.time_axis
        found = []
        for array in parts:
            lengths = array.shape if axis is None or array.is_vector else array.shape[axis:][:1]
            found += [one for one in self._nearest(array, self._clocks, lengths) if one not in parts]
        readable = [one for one in found if not one.unread]
        if options.time_column is not None or options.dt is not None:
            return next(iter(readable), None)
        if found and not readable:
            raise InputError(
                f"{title} has its times in {found[0].name}, which is {found[0].unread} and is not read. Save them as "
                "numbers or as text, or do without them by system.time_column=none."
            )
        clocks = [one for one in readable if one.is_dates] or readable
        if any(not one.cells.equals(clocks[0].cells) for one in clocks):
            names = listed(dict.fromkeys(one.name for one in clocks))
            raise InputError(f"{title} has several clocks, which differ: {names}. Name one in system.time_column.")
        return next(iter(clocks), None)

    def _stated_step(self, parts: tuple[Stored, ...], title: str, needed: bool) -> Stored | None:
        """Return the variable that states the step. A given ``dt`` is checked only against one that is called so."""
        found = [one for array in parts for one in self._nearest(array, self._steps)]
        is_given = self.file.options.dt is not None
        if all(math.isclose(one.step, found[0].step, rel_tol=SAME_STEP) for one in found):
            called_dt = [one for one in found if one.path[-1] == "dt"]
            return next(iter(called_dt if is_given else called_dt + found), None)
        if needed and not is_given:
            steps = listed(f"{one.step:.6g} by {one.name}" for one in dict.fromkeys(found))
            raise InputError(
                f"{title} has several time steps: {steps}. Choose variables of one rate in system.key, or if only one "
                "of these is right, give it in system.dt."
            )
        return None

    def _yields(self, clock: Stored, step: Stored, array: Stored, title: str) -> bool:
        """Whether a clock only numbers the samples of a rate. Else it counts, since a dt may be an integrator's."""
        if step.meaning is _RATE and set(clock.steps) == {1}:
            return True
        group = len(array.path) - 1
        clock_nearness = min(_shared_depth(array, clock), group), bool(self._clocks[clock])
        step_nearness = min(_shared_depth(array, step), group), bool(self._steps[step])
        usual = abs(np.median(clock.steps)) if len(clock.steps) else step.step
        disagree = not math.isclose(usual, step.step, rel_tol=STEP_SLACK)
        if disagree and step_nearness > clock_nearness and not self.file.options.ignores_time:
            raise InputError(
                f"{title} has its own step of {step.step:.6g} in {step.name}, but {clock.name} also fits it, with a "
                f"step of {usual:.6g}. Set system.time_column to {clock.name} to use that, or to none."
            )
        return False

    # The table

    def table(self, parts: tuple[Stored, ...], title: str) -> Table:
        options = self.file.options
        clock = self._clock(parts, title)
        axis, turned = self._time_axis(parts, clock)
        if len(parts) > 1:
            table = _joined_table(parts, title, axis, turned)
        else:
            array = parts[0].load().ravel() if parts[0].is_vector else parts[0].load()
            table = array_table(as_complex(array.T if turned else array), title, axis)
            table.turned, table.from_matlab = turned, self.matlab and axis is None
        if turned:
            table.notes.append(
                f"{title} has shape {parts[0].shape}, with more columns than rows, so time was taken to run along its "
                "columns. If it does not, set system.time_axis=0."
            )

        untimed = clock is None and (options.time_column is None or options.ignores_time)
        step = self._stated_step(parts, title, needed=untimed)
        if step is not None:
            table.dt, table.time_unit = step.step, step.time_unit
        is_counted = untimed and step is None and options.dt is None
        if is_counted and (unused := [one for one in self._nearest(parts[0], self._clocks) if one not in parts]):
            table.notes.append(
                f"{unused[0].name} has {unused[0].size:,} times, but {title} has {len(table):,} rows, so time is "
                "counted in steps. Give the time between rows in system.dt."
            )
        if clock is not None:
            # A given step overrules the clock, but its gaps and restarts still count.
            counts_rows = options.dt is not None or (step is not None and self._yields(clock, step, parts[0], title))
            times = pd.concat([clock.cells] * (len(table) // clock.size), ignore_index=True)
            table.clock = Clock(clock.name, times, clock.time_unit, counts_rows)
        return table

    def _time_axis(self, parts: tuple[Stored, ...], clock: Stored | None) -> tuple[int | None, bool]:
        """Return the axis of time in the first array, if it is known, and else whether a matrix is to be turned.

        MATLAB has no convention for that axis, and nor have variables side by side, so there it is the longer one.
        """
        first = parts[0]
        if first.is_vector:
            return None, False
        if self.file.options.time_axis is not None:
            return self.file.options.time_axis, False
        length = next((one.size for one in (clock, *parts) if one is not None and one.is_vector), None)
        if length in first.shape:
            usual = len(first.shape) - 2  # as in (T, columns) and (trajectories, T, columns)
            doubtful = usual == 1 or first.shape.count(length) > 1
            if usual in (0, 1) and first.shape[usual] == length and doubtful:
                return None, False
            return first.shape.index(length), False
        shapes = [one.shape for one in self.variables[first.name]]
        if len(parts) > 1 and len(first.shape) > 2 and first.shape[1:-1] != (max(first.shape),):
            return int(np.argmax(first.shape)), False
        matrices = (self.matlab or len(parts) > 1) and all(len(shape) == 2 for shape in shapes)
        return None, matrices and sum(shape[1] - shape[0] for shape in shapes) > 0


def _shared_depth(array: Stored, other: Stored) -> int:
    return next((i for i, part in enumerate(other.path) if array.path[i : i + 1] != (part,)), len(other.path))


def _joined_table(parts: tuple[Stored, ...], title: str, axis: int | None, turned: bool) -> Table:
    """Return variables side by side. All have the rows of the first, which are (T,) or (trajectories, T)."""
    first = parts[0]
    along = int(turned) if axis is None else axis
    rows: tuple[int, ...] = (first.size,) if first.is_vector else (first.shape[along],)
    if axis is None and len(first.shape) == 3 and not first.is_vector:
        rows = first.shape[:2]
    short = len({one.path[-1] for one in parts}) == len(parts)
    columns: dict[str, ndarray] = {}
    for one in parts:
        values, label = one.load(), one.path[-1] if short else one.name
        if len(rows) == 1 and rows[0] in one.shape:
            same = len(one.shape) == len(first.shape) and one.shape[along] == rows[0]
            values = np.moveaxis(values, along if same else one.shape.index(rows[0]), 0)
        if values.shape[: len(rows)] != rows:
            raise InputError(f"{title}: {one.name} has shape {one.shape}, but {first.name} {first.shape}. Give others.")
        columns[label] = values.reshape(math.prod(rows), -1)
    table = columns_table(columns, title)
    table.cut_every(rows[-1])
    return table


# NumPy's .npz, of which nothing is ever unpickled


def _read_npz(file: DataFile) -> list[Table]:
    file.require_fitting_size()
    with np.load(file.path, allow_pickle=False) as archive:
        return choose_tables(file, [_member(archive, name) for name in archive if f"{name}.npy" in file.members])


def _member(archive: Any, name: str) -> Stored:
    """Only the header is read, so that an array which is not chosen costs no memory."""
    with archive.zip.open(f"{name}.npy") as stream:
        old = np.lib.format.read_magic(stream) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(stream)
    return Stored(name, shape, dtype, lambda: archive[name], unread="a pickle" if dtype.hasobject else None)


# HDF5, with its attributes and fill values

FILL_ATTRIBUTES = ("_FillValue", "missing_value")


def _read_hdf5(file: DataFile) -> list[Table]:
    with h5py.File(file.path, "r") as root:
        nodes = [root]
        root.visititems(lambda _, node: nodes.append(node))
        if any("pandas_type" in node.attrs for node in nodes):
            raise InputError(f"{file.name} is a pandas store, which holds pickles. Save it with to_parquet or to_csv.")
        arrays = [one for node in nodes if isinstance(node, h5py.Dataset) for one in _arrays(node)]
        return choose_tables(file, [*arrays, *(one for node in nodes for one in _attributes(node))])


def stored_dataset(dataset: Any) -> Stored:
    dtype = as_complex(np.empty(0, dataset.dtype)).dtype
    return Stored(dataset.name.lstrip("/"), dataset.shape, dtype, partial(_load_dataset, dataset))


def text_attribute(node: Any, name: str) -> str:
    (value, *_) = np.ravel(node.attrs.get(name, "")).tolist() or [""]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _arrays(dataset: Any) -> Iterator[Stored]:
    """Rows of varying length are trajectories."""
    if dataset.shape is None:
        return
    if isinstance(h5py.check_vlen_dtype(dataset.dtype), np.dtype) and dataset.shape:
        for i, row in enumerate(dataset[()].ravel()):
            yield replace(Stored.of(row, dataset.name.lstrip("/")), place=(i,))
        return
    yield replace(stored_dataset(dataset), unit=_stated_unit(dataset), axis=dataset.is_scale)


def _attributes(node: Any) -> Iterator[Stored]:
    """Only single values can state a step."""
    for name in node.attrs:
        attribute = node.attrs.get_id(name)
        if attribute.shape is not None and math.prod(attribute.shape) == 1:
            path, load = f"{node.name}/{name}".lstrip("/"), partial(node.attrs.get, name)
            yield Stored(path, (), attribute.dtype, load, unit=_stated_unit(node, f"{name}_"), is_attribute=True)


def _stated_unit(node: Any, prefix: str = "") -> str:
    """Of "hours since 2020", the hours are the unit."""
    unit = text_attribute(node, f"{prefix}units") or text_attribute(node, f"{prefix}unit")
    return unit.partition(" since ")[0]


def _load_dataset(dataset: Any) -> ndarray:
    array = as_complex(np.asarray(dataset[()]))
    if array.dtype.kind not in "iuf":
        return array
    marks = [mark for name in FILL_ATTRIBUTES for mark in np.ravel(dataset.attrs.get(name, ()))]
    marks += [dataset.fillvalue] if dataset.fillvalue else []  # HDF5's own is 0 unless one was chosen
    unwritten = np.isin(array, [mark.astype(array.dtype) for mark in marks if isinstance(mark, np.number)])
    return np.where(unwritten, np.nan, array) if unwritten.any() else array


NPZ = Dialect(lambda file: any(name.endswith(".npy") for name in file.members[:1]), _read_npz)
HDF5 = Dialect(lambda file: file.is_hdf5, _read_hdf5)
