"""What the columns of a table mean: time, the ids of trajectories, inputs, the state, and which of those are angles."""

import math
import re
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.data.dataset import MIN_PAIRS, OtherReading
from koopower.data.pairs import Pairs
from koopower.data.schema import SAMPLE_ROWS
from koopower.errors import InputError
from koopower.formats.arrays import BLOCK_VALUES, holds_dates
from koopower.formats.base import HEAD_ROWS
from koopower.formats.headings import find_statements
from koopower.formats.options import TURNS, Options
from koopower.formats.table import FEW_COLUMNS, FIRST_CELLS, Table, bare_name
from koopower.formats.times import MOSTLY, NEARLY_ALL, STEP_SLACK, TIME_NAME, are_usual, bend, one_way_share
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

FEWEST_GUESSED = 3  # rows; in fewer, only its name can show that a column is time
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
    time, trajectory, inputs, chosen = _given_roles(table, options)
    calendar = calendar_columns(table) if guess else {}
    if set(calendar.values()) & set(inputs):  # if a part of it is an input, such as the hour, it is no date
        calendar = {}
    looks = {j: look for j, look in _column_looks(table, options).items() if j not in inputs}
    looks |= {j: Look.STATE for j, look in looks.items() if not in_time and look in _MOVING_LIKE_TIME}
    looks |= dict.fromkeys(calendar.values(), Look.TIME)
    taken = {time, trajectory, *calendar.values(), *chosen}
    free = {j: look for j, look in looks.items() if guess and j not in taken}

    notes: list[str] = []
    if trajectory is None and table.groups is None and (ids := _having(free, Look.ID)):
        trajectory = ids[0]
        notes.append(f"Column {table.names[ids[0]]!r} was taken to tell trajectories apart (system.trajectory_column).")
    if time is not None or options.ignores_time or table.clock:
        calendar = {}
    else:
        time = _guessed_time(table, _rivals_of(calendar, table, free, options), options, notes)
    if calendar:
        notes.append(f"Columns {listed(table.names[j] for j in calendar.values())} were taken for the date.")

    others = {j: look for j, look in looks.items() if j not in (time, trajectory, *calendar.values(), *table.labels)}
    if guess and options.columns is None:
        states = _having(others, Look.STATE, Look.INDEX, Look.ID, *_MOVING_LIKE_TIME)
        repeats = repeating_columns(table, states, lambda: _dates(table, time, calendar, options))
        others |= dict.fromkeys(repeats, Look.TIME)
    state = _guessed_state(table, others, guess, notes) if options.columns is None else chosen
    notes += _doubts(table, state, looks if time is None else looks | {time: Look.TIME})
    if not state:
        raise InputError(
            f"{table.name} has no column left for the state. {' '.join(notes)} Name one in system.columns."
        )
    counter = next((j for j in _having(free, Look.INDEX) if j < LEADING_COLUMNS), None)
    return Roles(state, time, trajectory, calendar, counter, notes, inputs)


def _given_roles(table: Table, options: Options) -> tuple[int | None, int | None, list[int], list[int]]:
    """Return the columns that the keys name: time, the trajectory's id, the inputs and the state."""
    time = trajectory = None
    if options.time_column is not None and not options.ignores_time:
        time = table.find(options.time_column, "system.time_column")
    if options.trajectory_column is not None:
        trajectory = table.find(options.trajectory_column, "system.trajectory_column")
    inputs = list(dict.fromkeys(table.find_all(options.inputs, "system.inputs")))
    state = table.find_all(options.columns, "system.columns")
    if both := [table.names[j] for j in state if j in inputs]:
        raise InputError(f"{listed(both)} is in both system.columns and system.inputs. Name it in only one.")
    return time, trajectory, inputs, state


def _having(looks: dict[int, Look], *sorts: Look) -> list[int]:
    return [j for j, look in looks.items() if look in sorts]


def _doubts(table: Table, state: list[int], looks: dict[int, Look]) -> list[str]:
    if [table.names[j][:3].lower() for j in state[: len(MONTHS)]] == MONTHS:
        return ["Each month is a column, so a step is a whole year. To see the seasons, give one row for each month."]
    rising = [table.names[j] for j in state if looks[j] not in (Look.STATE, Look.ID, Look.TEXT, Look.EMPTY)]
    note = f"Part of the state looks like time or a row index: {listed(rising)}. Leave it out if it is."
    return [note] if rising else []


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
    has_step = options.dt is not None or table.dt is not None
    leading = {j: look for j, look in free.items() if j < LEADING_COLUMNS and not has_step}
    clocks = _having(free, Look.TIME) or _having(leading, Look.RAMP)
    if not clocks and (table.index_clock is None or table.index_clock.counts_rows):
        clocks = _having(leading, Look.TICKS)
        if not clocks and leading.get(0) == Look.STEADY:
            raise InputError(
                f"The first column of {table.name}, {table.names[0]!r}, moves steadily one way, so it may be time or "
                "part of the state. If it is time, set system.time_column=0, or in Python call it time. If it is "
                "state, give the time between rows in dt. If it numbers trajectories, set system.trajectory_column=0."
            )
    if not clocks:
        return None
    column = max(clocks, key=lambda j: table.raw(j, HEAD).nunique())
    is_plain = free[column] == Look.TIME or column in table.index_columns  # by its name or its dates
    if len(clocks) > 1 or not is_plain:
        notes.append(f"Column {table.names[column]!r} was taken for time (system.time_column).")
    return column


def _dates(table: Table, time: int | None, calendar: dict[str, int], options: Options) -> pd.Series | None:
    if calendar:
        return calendar_dates(table, calendar, options.date_format)
    return None if time is None else read_dates(table, time, options.date_format)


def _guessed_state(table: Table, looks: dict[int, Look], guess: bool, notes: list[str]) -> list[int]:
    """Without ``guess``, only columns that have no value at all are left out."""
    left_out: set[int] = set()
    for words, sorts in _LEFT_OUT.items():
        columns = _having(looks, *sorts) if guess or Look.EMPTY in sorts else []
        left_out.update(columns)
        if columns and table.state_shape:
            notes.append(f"Left out {len(columns):,} of the {len(looks):,} points of the field, which lack values.")
        elif columns:
            names = listed(table.names[j] for j in columns)
            notes.append(f"Left out as {words}: {names}. To use a column, name it in system.columns.")
    return [j for j in looks if j not in left_out]


# What each column looks like


def _column_looks(table: Table, options: Options) -> dict[int, Look]:
    """An angle that turns steadily rises as time does, so one that is declared stays in the state."""
    looks = dict.fromkeys(range(len(table.names)), Look.STATE)
    if not table.is_numbers:
        looks = {j: _look(table, j) for j in looks}
    else:
        # An array may have very many columns, so those that can only be state are passed over at once.
        if table.state_shape is None and not table.only_state:
            head = np.asarray(table.cells[HEAD, : BLOCK_VALUES // SAMPLE_ROWS], dtype=float)
            rises, falls = (head[1:] > head[:-1]).sum(axis=0), (head[1:] < head[:-1]).sum(axis=0)
            one_way = np.maximum(rises, falls) > MOSTLY * (rises + falls)
            looks |= {j: _look(table, j) for j in np.flatnonzero(one_way | table.named).tolist()}
        empty = (masked_points if table.state_shape else empty_columns)(table.cells, table.marks)
        looks |= dict.fromkeys(empty.tolist(), Look.EMPTY)
    angles = table.find_all(options.periodic, "system.periodic")
    angles += [j for j, name in enumerate(table.names) if name in table.periods]
    return looks | dict.fromkeys(angles, Look.STATE)


def _look(table: Table, column: int) -> Look:
    name, cells = bare_name(table.names[column]), table.raw(column, HEAD)
    if table.named and _TRAJECTORY.fullmatch(name) and cells.nunique() <= len(cells) / 2 and cells.dtype.kind != "M":
        return Look.ID
    if holds_dates(cells):
        return Look.TIME
    known, words = _known(table, column, HEAD)
    if words > len(known):
        return Look.TEXT
    if not len(known) and not len(_known(table, column, slice(None))[0]):
        return Look.EMPTY
    return Look.STATE if len(known) < FEWEST_GUESSED else _look_of_numbers(table, column, known)


def _known(table: Table, column: int, rows: slice) -> tuple[ndarray, int]:
    """Return the readings in some rows of a column, and the number of cells that hold text."""
    values, text = table.try_numbers(column, rows)
    return values[(np.abs(values) < LARGEST) & ~marked(values, table.marks)], text.sum()


def _look_of_numbers(table: Table, column: int, known: ndarray) -> Look:
    name = table.names[column]
    leads_in_seconds = column == 0 and _IN_SECONDS.fullmatch(name) and (np.diff(known) >= 0).all()
    if table.named and (is_named_time(name) or leads_in_seconds) and _can_be_time(name, known):
        return Look.TIME
    if len(known) < MIN_PAIRS or _ANGLE.search(name.lower()) or _wraps_as_an_angle(known):
        return Look.STATE
    steps = np.diff(known)
    step = float(np.median(steps))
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
    by_a_turn = len(falls) > 0 and any(np.allclose(falls, turn, rtol=1e-3) for turn in TURNS.values())
    return by_a_turn and not (np.median(steps) == 1 and known[0] in (0, 1))


def _ticks(known: ndarray) -> bool:
    """Whether the values step evenly but for errors that are no signal: those of jitter, or of rounding."""
    steps = np.diff(known)
    step = float(np.median(steps))
    jitters = are_usual(steps, JITTER).mean() >= NEARLY_ALL
    is_rounded = bend(known) <= 2 * ROUNDED * abs(step)
    errors = (steps - step).clip(-abs(step), abs(step))
    errors -= errors.mean()
    return bool(step != 0 and (jitters or is_rounded) and errors[1:] @ errors[:-1] < SMOOTH * errors @ errors)


def _is_nearly_straight(table: Table, column: int) -> bool:
    known, _ = _known(table, column, slice(None, None, 1 + len(table) // SAMPLE_ROWS))
    if len(known) < FIRST_CELLS or (np.diff(known) < 0).any():
        return False
    return bend(known) < NEARLY_STRAIGHT * np.ptp(known)


def _goes_on(table: Table, column: int, step: float) -> bool:
    """A slow signal can pass for a ramp at first, so the end of the column must agree."""
    tail = np.diff(table.try_numbers(column, TAIL)[0])
    return not np.isfinite(tail).any() or bool(abs(np.nanmedian(tail) - step) <= ROUNDED * abs(step))


# Angles and inputs


def find_periods(table: Table, roles: Roles, pairs: Pairs, options: Options) -> tuple[list[float], list[str]]:
    """Return the period of each column, and a note on columns that wrap around without being declared angles."""
    states, successors = (side[:, -pairs.columns :] for side in pairs.sample(SAMPLE_ROWS))
    periods = angle_periods(table, roles.state, options, states, whole=False)
    least, most = RANGE_IN_DEGREES
    for column in table.find_all(options.periodic, "system.periodic"):
        name = table.names[column]
        if column not in roles.state:
            raise InputError(f"system.periodic has {name!r}, which is not part of the state. Add it to system.columns.")
        j = roles.state.index(column)
        is_guessed = periods[j] == TURNS["degrees"] and not _stated_period(table, column, options)
        if is_guessed and not least < np.ptp(states[:, j]) < most:
            raise InputError(
                f"The angle {name!r} goes beyond 2π, so it may be in degrees, or in radians and "
                "unwrapped. Say which with system.angle_unit=degrees or system.angle_unit=radians."
            )
    wrapping = np.flatnonzero(_wrap_around(states, successors))
    undeclared = [table.names[roles.state[j]] for j in wrapping if not periods[j]]
    note = f"{listed(undeclared)} wraps around like an angle. If it is one, set system.periodic."
    return periods, [note] if undeclared else []


def angle_periods(table: Table, columns: list[int], options: Options, values: ndarray, whole: bool) -> list[float]:
    """Return the period of each of the ``columns``, or 0. ``values`` has just those, or the ``whole`` table's.

    A history may cover too little of a turn to prove its unit, so unlike ``find_periods`` this refuses none.
    """
    periods = [table.periods.get(table.names[j], 0.0) for j in columns]
    for column in set(table.find_all(options.periodic, "system.periodic")) & set(columns):
        j = columns.index(column)
        is_large = np.nanmax(np.abs(values[:, column if whole else j])) > LARGEST_RADIANS
        periods[j] = _stated_period(table, column, options) or TURNS["degrees" if is_large else "radians"]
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
