"""What the columns of a table mean: time, the ids of trajectories, inputs, the state, and which of those are angles."""

import math
import re
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.data.dataset import OtherReading
from koopower.data.pairs import Pairs
from koopower.data.schema import SAMPLE_ROWS
from koopower.errors import InputError
from koopower.formats.arrays import BLOCK_VALUES, holds_dates
from koopower.formats.base import HEAD_ROWS
from koopower.formats.headings import find_statements
from koopower.formats.options import TURNS, Options
from koopower.formats.table import FEW_COLUMNS, FIRST_CELLS, Table, bare_name
from koopower.formats.times import MOSTLY, NEARLY_ALL, STEP_SLACK, TIME_NAME, are_usual, one_way_share
from koopower.phrases import listed
from koopower.recording.dates import (
    MONTHS,
    calendar_columns,
    calendar_dates,
    read_dates,
    repeating_columns,
    tells_rows_apart,
)
from koopower.recording.missing import LARGEST, empty_columns, marked, masked_points

HEAD, TAIL = slice(SAMPLE_ROWS), slice(-HEAD_ROWS, None)
LEADING_COLUMNS = 2  # where a time column stands

FEWEST_RAMP_ROWS = 8
EXACT, JITTER = 1e-3, 0.2  # of a step, by which those of a ramp and of an unnamed clock may differ
ROUNDED = 0.4  # of a step, that rounding may move a time; from a half on, rows would change places
SMOOTH = 0.5  # the correlation of neighbouring steps, which is near 1 for a signal and at most 0 for a clock's errors
NEARLY_STRAIGHT = 0.1  # of the range

LARGEST_RADIANS = 2 * math.pi + 0.1  # of an angle that is wrapped, with room for noise
RANGE_IN_DEGREES = (300, 361)
WHOLE_TURN = (0.979, 1.001)  # the share of it that a sample of a turning angle covers
WRAP = 0.9  # of that range, in one step

_INDEX = re.compile(r"index|idx|i|n|#|no\.?|id|row|frame|step|sample|record|unnamed: 0")
_TRAJECTORY = re.compile(r"id|(traj|trajectory|run|trial|episode|replica)([ _]?id)?")
_IN_SECONDS = re.compile(r".*[(\[]([fpnuµm]?s|sec|seconds?)[)\]]")
_ANGLE = re.compile(
    r"(?<![a-z])(phi|psi|theta|angle|phase|azimuth|yaw|heading|deg|degrees|rad)(?![a-z/])|[φθψ°](?![cf])"
)


class Look(Enum):
    """What a column seems to be, before it has a role."""

    STATE = auto()
    TIME = auto()  # by its name or its dates
    RAMP = auto()  # it rises evenly
    TICKS = auto()  # it has no name, and rises as a clock does that jitters or is rounded
    STEADY = auto()  # it moves one way and nearly straight, as some clocks and some states both do
    INDEX = auto()
    ID = auto()
    TEXT = auto()
    EMPTY = auto()


_MOVING_LIKE_TIME = (Look.RAMP, Look.TICKS, Look.STEADY)
_LEFT_OUT = {
    "time": (Look.TIME, Look.RAMP),
    "a row index": (Look.INDEX,),
    "an id": (Look.ID,),
    "text": (Look.TEXT,),
    "empty": (Look.EMPTY,),
}


@dataclass(frozen=True)
class Roles:
    """Numbers of columns. ``calendar`` has the parts of a date in several columns, and ``counter`` numbers the rows."""

    state: list[int]
    time: int | None = None
    trajectory: int | None = None
    calendar: dict[str, int] = field(default_factory=dict)
    counter: int | None = None
    notes: list[str] = field(default_factory=list)
    inputs: list[int] = field(default_factory=list)

    @property
    def values(self) -> list[int]:
        """The columns that make a row: the state, and then the inputs."""
        return self.state + self.inputs


@dataclass(frozen=True)
class Guess:
    """A sentence on how the data were taken, and the ``other`` way in which they may be meant."""

    finding: str
    other: OtherReading

    def __str__(self) -> str:
        return f"{self.finding} {self.other.condition}, set {self.other.setting}."


def assign_roles(table: Table, options: Options, guess: bool = True, in_time: bool = True) -> Roles:
    """Take the roles that ``options`` give. With ``guess``, find those that are plain to see, and note each.

    Rows that are not ``in_time`` may be states on a grid, which rise evenly without being a clock.
    """
    guess = guess and not table.only_state and table.state_shape is None
    time = _given(table, None if options.ignores_time else options.time_column, "time_column")
    trajectory = _given(table, options.trajectory_column, "trajectory_column")
    inputs = _given_inputs(table, options)
    chosen = _given_state(table, options, inputs)
    calendar = _guessed_calendar(table, inputs) if guess else {}
    looks = {j: look for j, look in _looks(table, options).items() if j not in inputs}
    looks |= {j: Look.STATE for j, look in looks.items() if not in_time and look in _MOVING_LIKE_TIME}
    looks |= dict.fromkeys(calendar.values(), Look.TIME)
    taken = (time, trajectory, *calendar.values(), *(chosen or []))
    free = {j: look for j, look in looks.items() if guess and j not in taken}

    notes: list[str] = []
    if trajectory is None and table.groups is None:
        trajectory = _guessed_trajectory(table, free, notes)
    if time is not None or options.ignores_time or table.clock:
        calendar = {}
    else:
        time = _guessed_time(table, _rivals_of(calendar, table, free, options), options, notes)
    if calendar:
        notes.append(f"Columns {listed(table.names[j] for j in calendar.values())} were taken for the date.")

    others = {j: look for j, look in looks.items() if j not in (time, trajectory, *calendar.values(), *table.labels)}
    if guess and chosen is None:
        states = [j for j, look in others.items() if look not in (Look.TEXT, Look.EMPTY, Look.TIME)]
        repeats = repeating_columns(table, states, lambda: _dates(table, time, calendar, options))
        others |= dict.fromkeys(repeats, Look.TIME)
    state = _guessed_state(table, others, guess, notes) if chosen is None else chosen
    notes += _doubts(table, state, looks if time is None else looks | {time: Look.TIME})
    if not state:
        raise InputError(
            f"{table.name} has no column left for the state. {' '.join(notes)} Name one in system.columns."
        )
    counter = next((j for j, look in free.items() if look == Look.INDEX and j < LEADING_COLUMNS), None)
    return Roles(state, time, trajectory, calendar, counter, notes, inputs)


def _doubts(table: Table, state: list[int], looks: dict[int, Look]) -> list[str]:
    if [table.names[j][:3].lower() for j in state[: len(MONTHS)]] == MONTHS:
        return ["Each month is a column, so a step is a whole year. To see the seasons, give one row for each month."]
    rising = [table.names[j] for j in state if looks[j] not in (Look.STATE, Look.ID, Look.TEXT, Look.EMPTY)]
    note = f"Part of the state looks like time or a row index: {listed(rising)}. Leave it out if it is."
    return [note] if rising else []


def _given(table: Table, key: object, name: str) -> int | None:
    return None if key is None else table.find(key, f"system.{name}")


def _given_inputs(table: Table, options: Options) -> list[int]:
    return list(dict.fromkeys(table.find(key, "system.inputs") for key in options.inputs or []))


def _given_state(table: Table, options: Options, inputs: list[int]) -> list[int] | None:
    if options.columns is None:
        return None
    state = [table.find(key, "system.columns") for key in options.columns]
    if both := [table.names[j] for j in state if j in inputs]:
        raise InputError(f"{listed(both)} is in both system.columns and system.inputs. Name it in only one.")
    return state


def _looks(table: Table, options: Options) -> dict[int, Look]:
    """An angle that turns steadily rises as time does, so one that is declared stays in the state."""
    looks = _column_looks(table)
    declared = [table.find(key, "system.periodic") for key in options.periodic or []]
    declared += [j for j, name in enumerate(table.names) if name in table.periods]
    return looks | dict.fromkeys(declared, Look.STATE)


def _guessed_calendar(table: Table, inputs: list[int]) -> dict[str, int]:
    """If a part of it is an input, such as the hour, it is no date."""
    calendar = calendar_columns(table)
    return {} if set(calendar.values()) & set(inputs) else calendar


def _guessed_trajectory(table: Table, free: dict[int, Look], notes: list[str]) -> int | None:
    column = next((j for j, look in free.items() if look == Look.ID), None)
    if column is not None:
        notes.append(f"Column {table.names[column]!r} was taken to tell trajectories apart (system.trajectory_column).")
    return column


def _rivals_of(calendar: dict[str, int], table: Table, free: dict[int, Look], options: Options) -> dict[int, Look]:
    """Return the columns that may be time. A date yields to an unnamed clock before it, or to any if it is coarser."""
    clocks: dict[int, Look] = {j: look for j, look in free.items() if look in (Look.TIME, Look.RAMP, Look.TICKS)}
    if not calendar or not clocks:
        return {} if calendar else free
    if not tells_rows_apart(calendar_dates(table, calendar, options.date_format)):
        return clocks
    return {} if table.named else {j: look for j, look in clocks.items() if j < min(calendar.values())}


def _guessed_time(table: Table, free: dict[int, Look], options: Options, notes: list[str]) -> int | None:
    """A column that only moves like time is taken for it where a time column would stand, if no step is known."""
    clocks = [j for j, look in free.items() if look == Look.TIME]
    if not clocks and options.dt is None and table.dt is None:
        leading = {j: look for j, look in free.items() if j < LEADING_COLUMNS}
        clocks = [j for j, look in leading.items() if look == Look.RAMP]
        if not clocks and (table.index_clock is None or table.index_clock.counts_rows):
            clocks = _uneven_clocks(table, leading)
    if not clocks:
        return None
    column = max(clocks, key=lambda j: table.raw(j, HEAD).nunique())
    is_plain = free[column] == Look.TIME or column in table.index_columns  # by its name or its dates
    if len(clocks) > 1 or not is_plain:
        notes.append(f"Column {table.names[column]!r} was taken for time (system.time_column).")
    return column


def _uneven_clocks(table: Table, leading: dict[int, Look]) -> list[int]:
    clocks = [j for j, look in leading.items() if look == Look.TICKS]
    if not clocks and leading.get(0) == Look.STEADY:
        raise InputError(
            f"The first column of {table.name}, {table.names[0]!r}, moves steadily one way, so it may be time or "
            "part of the state. If it is time, set system.time_column=0, or in Python call it time. If it is state, "
            "give the time between rows in dt. If it numbers trajectories, set system.trajectory_column=0."
        )
    return clocks


def _dates(table: Table, time: int | None, calendar: dict[str, int], options: Options) -> pd.Series | None:
    if calendar:
        return calendar_dates(table, calendar, options.date_format)
    return None if time is None else read_dates(table, time, options.date_format)


def _guessed_state(table: Table, looks: dict[int, Look], guess: bool, notes: list[str]) -> list[int]:
    """Without ``guess``, only columns that have no value at all are left out."""
    left_out: set[int] = set()
    for words, sorts in _LEFT_OUT.items():
        columns = [j for j, look in looks.items() if look in sorts and (guess or look == Look.EMPTY)]
        left_out.update(columns)
        if columns and table.state_shape:
            notes.append(f"Left out {len(columns):,} of the {len(looks):,} points of the field, which lack values.")
        elif columns:
            names = listed(table.names[j] for j in columns)
            notes.append(f"Left out as {words}: {names}. To use a column, name it in system.columns.")
    return [j for j in looks if j not in left_out]


# What each column looks like


def _column_looks(table: Table) -> dict[int, Look]:
    looks = dict.fromkeys(range(len(table.names)), Look.STATE)
    if not isinstance(table.cells, ndarray) or table.cells.dtype.kind not in "biuf":
        return {j: _look(table, j) for j in looks}
    # An array may have very many columns, so those that can only be state are passed over at once.
    if table.state_shape is None and not table.only_state:
        head = np.asarray(table.cells[HEAD, : BLOCK_VALUES // SAMPLE_ROWS], dtype=float)
        with np.errstate(invalid="ignore"):
            rises, falls = (head[1:] > head[:-1]).sum(axis=0), (head[1:] < head[:-1]).sum(axis=0)
        one_way = np.maximum(rises, falls) > MOSTLY * (rises + falls)
        looks |= {int(j): _look(table, int(j)) for j in np.flatnonzero(one_way | table.named)}
    empty = (masked_points if table.state_shape else empty_columns)(table.cells, table.marks)
    return looks | dict.fromkeys(empty.tolist(), Look.EMPTY)


def _look(table: Table, column: int) -> Look:
    name, cells = bare_name(table.names[column]), table.raw(column, HEAD)
    if table.named and _TRAJECTORY.fullmatch(name) and cells.nunique() <= len(cells) / 2 and cells.dtype.kind != "M":
        return Look.ID
    if holds_dates(cells):
        return Look.TIME
    values, text = table.try_numbers(column, HEAD)
    known = values[(np.abs(values) < LARGEST) & ~marked(values, table.marks)]
    if text.sum() > len(known):
        return Look.TEXT
    if not len(known) and _is_empty(table, column):
        return Look.EMPTY
    return Look.STATE if len(known) < 3 else _look_of_numbers(table, column, known)


def _is_empty(table: Table, column: int) -> bool:
    values, _ = table.try_numbers(column)
    return bool((~(np.abs(values) < LARGEST) | marked(values, table.marks)).all())


def _look_of_numbers(table: Table, column: int, known: ndarray) -> Look:
    name = table.names[column]
    leads_in_seconds = column == 0 and _IN_SECONDS.fullmatch(name) and (np.diff(known) >= 0).all()
    if table.named and (is_named_time(name) or leads_in_seconds) and _can_be_time(name, known):
        return Look.TIME
    if _ANGLE.search(name.lower()) or _wraps_as_an_angle(known):
        return Look.STATE
    steps = np.diff(known)
    step = float(np.median(steps))
    if len(known) < FEWEST_RAMP_ROWS:
        return Look.STATE
    is_even = are_usual(steps, EXACT).mean() >= NEARLY_ALL
    if is_even and step > 0 and _goes_on(table, column, step):
        may_count = known[0] in (0, 1) or _INDEX.fullmatch(bare_name(name)) or any(map(find_statements, table.heading))
        return Look.INDEX if step == 1 and may_count else Look.RAMP
    if len(known) < FIRST_CELLS or len(table.names) == 1:
        return Look.STATE
    if (is_even or _ticks(known)) and _goes_on(table, column, step):
        if table.named and step < 0:  # a store that empties, under its own name
            return Look.STATE
        return Look.TICKS if step > 0 and not table.named else Look.STEADY
    return Look.STEADY if column == 0 and _is_nearly_straight(table, column) else Look.STATE


def is_named_time(name: str) -> bool:
    """A capital T is more often a temperature, so like an unnamed column it must rise evenly to count."""
    return bool(TIME_NAME.fullmatch(bare_name(name))) and name != "T" and not name.startswith("T ")


def _can_be_time(name: str, known: ndarray) -> bool:
    """It mostly goes one way; or it is called time outright, and lies on an even grid in some other order."""
    steps = np.diff(known)
    if steps.any() and one_way_share(steps) >= MOSTLY:
        return True
    spacings = np.diff(np.unique(known))
    multiples = spacings / spacings.min(initial=np.inf)
    on_grid = len(spacings) > 0 and np.abs(multiples - multiples.round()).max() < STEP_SLACK
    distinct, often_rises = len(spacings) + 1 == len(known), 2 * np.sum(steps > 0) >= len(steps)
    return bool(on_grid and bare_name(name).startswith(("t", "elapsed")) and (distinct or often_rises))


def _wraps_as_an_angle(known: ndarray) -> bool:
    """Whether the values fall back by a turn now and then, and not to one and the same start."""
    steps = np.diff(known)
    falls = np.median(steps) - steps[steps < 0]
    by_a_turn = len(falls) > 0 and any(np.allclose(falls, turn, rtol=1e-3) for turn in (2 * np.pi, 360))
    return by_a_turn and not (np.median(steps) == 1 and known[0] in (0, 1))


def _ticks(known: ndarray) -> bool:
    """Whether the values step evenly but for errors that are no signal: those of jitter, or of rounding."""
    steps = np.diff(known)
    step = float(np.median(steps))
    jitters = are_usual(steps, JITTER).mean() >= NEARLY_ALL
    is_rounded = np.abs(known - np.linspace(known[0], known[-1], len(known))).max() <= 2 * ROUNDED * abs(step)
    errors = (steps - step).clip(-abs(step), abs(step))
    errors -= errors.mean()
    return bool(step != 0 and (jitters or is_rounded) and errors[1:] @ errors[:-1] < SMOOTH * errors @ errors)


def _is_nearly_straight(table: Table, column: int) -> bool:
    values, _ = table.try_numbers(column, slice(None, None, 1 + len(table) // SAMPLE_ROWS))
    known = values[np.isfinite(values)]
    if len(known) < FIRST_CELLS or (np.diff(known) < 0).any():
        return False
    line = np.linspace(known[0], known[-1], len(known))
    return bool(np.abs(known - line).max() < NEARLY_STRAIGHT * np.ptp(known))


def _goes_on(table: Table, column: int, step: float) -> bool:
    """A slow signal can pass for a ramp at first, so the end of the column must agree."""
    tail = np.diff(table.try_numbers(column, TAIL)[0])
    return not np.isfinite(tail).any() or bool(abs(np.nanmedian(tail) - step) <= ROUNDED * abs(step))


# Angles and inputs


def find_periods(table: Table, roles: Roles, pairs: Pairs, options: Options) -> tuple[list[float], list[str]]:
    """Return the period of each column, and a note on columns that wrap around without being declared angles."""
    names = [table.names[j] for j in roles.state]
    periods = [table.periods.get(name, 0.0) for name in names]
    states, successors = (side[:, -pairs.columns :] for side in pairs.sample(SAMPLE_ROWS))
    for key in options.periodic or []:
        if (column := table.find(key, "system.periodic")) not in roles.state:
            raise InputError(f"system.periodic has {key!r}, which is not part of the state. Add it to system.columns.")
        j = roles.state.index(column)
        periods[j] = _stated_period(table, column, options) or _proven_period(names[j], states[:, j])
    undeclared = [names[j] for j in np.flatnonzero(_wrap_around(states, successors)) if not periods[j]]
    note = f"{listed(undeclared)} wraps around like an angle. If it is one, set system.periodic."
    return periods, [note] if undeclared else []


def turns_to_unwrap(
    table: Table, roles: Roles, options: Options, values: ndarray, columns: ndarray | None
) -> list[float]:
    """Return the period of each of ``values[:, columns]``, for resampling.

    A history may cover too little of a turn to prove its unit, so unlike ``find_periods`` this refuses none.
    """
    periods = [table.periods.get(table.names[j], 0.0) for j in roles.values]
    for column in {table.find(key, "system.periodic") for key in options.periodic or []} & set(roles.values):
        j = roles.values.index(column)
        periods[j] = _stated_period(table, column, options) or _period_by_size(
            values[:, j if columns is None else column]
        )
    return periods


def _stated_period(table: Table, column: int, options: Options) -> float | None:
    """Return the period that the file gives an angle, or else the user, or else its name."""
    name = table.names[column]
    if name in table.periods:
        return table.periods[name]
    if options.angle_unit:
        return TURNS[options.angle_unit]
    if "deg" in name.lower() or "°" in name:
        return TURNS["degrees"]
    return TURNS["radians"] if "rad" in name.lower() else None


def _period_by_size(angles: ndarray) -> float:
    return TURNS["degrees" if np.nanmax(np.abs(angles)) > LARGEST_RADIANS else "radians"]


def _proven_period(name: str, angles: ndarray) -> float:
    period, (least, most) = _period_by_size(angles), RANGE_IN_DEGREES
    if period == TURNS["degrees"] and not least < np.ptp(angles) < most:
        raise InputError(
            f"The angle {name!r} goes beyond 2π, so it may be in degrees, or in radians and "
            "unwrapped. Say which with system.angle_unit=degrees or system.angle_unit=radians."
        )
    return period


def _wrap_around(states: ndarray, successors: ndarray) -> ndarray:
    """Return whether each column covers a whole turn, and somewhere jumps across nearly all of it."""
    span, jump = np.ptp(states, axis=0), np.abs(successors - states).max(axis=0)
    least, most = WHOLE_TURN
    covers_a_turn = np.any([(least * turn < span) & (span < most * turn) for turn in TURNS.values()], axis=0)
    return covers_a_turn & (jump > WRAP * span)


def possible_inputs(table: Table, roles: Roles, pairs: Pairs, kept: list[int]) -> list[Guess]:
    """Point out the first column that is held, if another moves all the time. In a jump process they are all held."""
    if pairs.input_rows or len(kept) > FEW_COLUMNS:
        return []
    states, successors = (side[:, -pairs.columns :][:, kept] for side in pairs.shifted(1).sample(SAMPLE_ROWS))
    unchanged = np.mean(states == successors, axis=0)
    held = (unchanged >= MOSTLY) & (unchanged < 1)  # one that is never seen to step marks a rare event
    if not held.any() or unchanged.min() > 1 - MOSTLY:
        return []
    column = roles.state[kept[int(held.argmax())]]
    name = table.names[column]
    other = OtherReading("If it is applied to the system", f"system.inputs={name if name.isidentifier() else column}")
    return [Guess(f"Column {name!r} moves in rare steps, like an input.", other)]
