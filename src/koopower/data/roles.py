"""Which column of a table is time, which tells trajectories apart, and which make the state."""

from dataclasses import dataclass, field

from koopower.data.calendar import are_the_months, calendar_columns
from koopower.data.kinds import HEAD, Kind, column_kinds
from koopower.errors import InputError
from koopower.formats.options import Options
from koopower.formats.table import Table
from koopower.phrases import listed

LEADING_COLUMNS = 2  # where a time column stands
_LEFT_OUT = {
    "time": (Kind.TIME, Kind.RAMP),
    "a row index": (Kind.INDEX,),
    "an id": (Kind.ID,),
    "text": (Kind.TEXT,),
    "empty": (Kind.EMPTY,),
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


def assign_roles(table: Table, options: Options, guess: bool = True) -> Roles:
    """Take the roles that ``options`` give. With ``guess``, find those that are plain to see, and note each."""
    guess = guess and not table.only_state and table.state_shape is None
    time = _given(table, None if options.ignores_time else options.time_column, "time_column")
    trajectory = _given(table, options.trajectory_column, "trajectory_column")
    inputs = _given_inputs(table, options)
    chosen = _given_state(table, options, inputs)
    calendar = _guessed_calendar(table, inputs) if guess else {}
    kinds = {j: kind for j, kind in _kinds(table, options).items() if j not in inputs}
    kinds |= dict.fromkeys(calendar.values(), Kind.TIME)
    free = {j: kind for j, kind in kinds.items() if guess and j not in (time, trajectory, *(chosen or []))}

    notes: list[str] = []
    if trajectory is None and table.groups is None:
        trajectory = _guessed_trajectory(table, free, notes)
    if time is not None or options.ignores_time or table.clock:
        calendar = {}
    elif calendar:
        notes.append(f"Columns {listed(table.names[j] for j in calendar.values())} were taken for the date.")
    else:
        time = _guessed_time(table, free, options, notes)

    others = {j: kind for j, kind in kinds.items() if j not in (time, trajectory, *calendar.values(), *table.labels)}
    state = _guessed_state(table, others, guess, notes) if chosen is None else chosen
    notes += _doubts(table, state, kinds if time is None else kinds | {time: Kind.TIME})
    if not state:
        raise InputError(
            f"{table.name} has no column left for the state. {' '.join(notes)} Name one in system.columns."
        )
    counter = next((j for j, kind in free.items() if kind == Kind.INDEX and j < LEADING_COLUMNS), None)
    return Roles(state, time, trajectory, calendar, counter, notes, inputs)


def _doubts(table: Table, state: list[int], kinds: dict[int, Kind]) -> list[str]:
    if are_the_months([table.names[j] for j in state[:12]]):
        return ["Each month is a column, so a step is a whole year. To see the seasons, give one row for each month."]
    rising = [table.names[j] for j in state if kinds[j] in (Kind.TIME, Kind.RAMP, Kind.INDEX, Kind.RISING)]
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


def _kinds(table: Table, options: Options) -> dict[int, Kind]:
    """An angle that turns steadily rises as time does, so one that is declared stays in the state."""
    kinds = column_kinds(table)
    declared = [table.find(key, "system.periodic") for key in options.periodic or []]
    declared += [j for j, name in enumerate(table.names) if name in table.periods]
    return kinds | dict.fromkeys(declared, Kind.STATE)


def _guessed_calendar(table: Table, inputs: list[int]) -> dict[str, int]:
    """If a part of it is an input, such as the hour, it is no date."""
    calendar = calendar_columns(table)
    return {} if set(calendar.values()) & set(inputs) else calendar


def _guessed_trajectory(table: Table, free: dict[int, Kind], notes: list[str]) -> int | None:
    column = next((j for j, kind in free.items() if kind == Kind.ID), None)
    if column is not None:
        notes.append(f"Column {table.names[column]!r} was taken to tell trajectories apart (system.trajectory_column).")
    return column


def _guessed_time(table: Table, free: dict[int, Kind], options: Options, notes: list[str]) -> int | None:
    """An unnamed ramp is taken for time only where a time column would stand, and only if no step is known."""
    clocks = [j for j, kind in free.items() if kind == Kind.TIME]
    if not clocks and options.dt is None and table.dt is None:
        clocks = [j for j, kind in free.items() if kind == Kind.RAMP and j < LEADING_COLUMNS]
    if not clocks:
        return None
    column = max(clocks, key=lambda j: table.raw(j, HEAD).nunique())
    is_plain = free[column] == Kind.TIME or column in table.index_columns  # by its name or its dates
    if len(clocks) > 1 or not is_plain:
        notes.append(f"Column {table.names[column]!r} was taken for time (system.time_column).")
    return column


def _guessed_state(table: Table, kinds: dict[int, Kind], guess: bool, notes: list[str]) -> list[int]:
    """Without ``guess``, only columns that have no value at all are left out."""
    left_out: set[int] = set()
    for words, sorts in _LEFT_OUT.items():
        columns = [j for j, kind in kinds.items() if kind in sorts and (guess or kind == Kind.EMPTY)]
        left_out.update(columns)
        if columns and table.state_shape:
            notes.append(f"Left out {len(columns):,} of the {len(kinds):,} points of the field, which lack values.")
        elif columns:
            names = listed(table.names[j] for j in columns)
            notes.append(f"Left out as {words}: {names}. To use a column, name it in system.columns.")
    return [j for j in kinds if j not in left_out]
