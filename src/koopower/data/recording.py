"""From tables to pairs. No pair spans two trajectories, a missing value or a gap in time."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.data.axes import check_time_axis
from koopower.data.dataset import MIN_PAIRS, Dataset, Grid, Schema
from koopower.data.folds import first_release_split, split
from koopower.data.pairs import Pairs, Source
from koopower.data.redundancy import informative_columns
from koopower.data.roles import Roles, assign_roles
from koopower.data.series import Series, to_series
from koopower.data.shaping import shape
from koopower.data.stretches import Stretches
from koopower.data.timeaxis import STEP_TOLERANCE
from koopower.errors import InputError, listed
from koopower.formats.options import Options
from koopower.formats.readers import read_tables
from koopower.formats.table import Table
from koopower.limits import MAX_COLUMNS

MOST_NOTED = 8  # files whose mending is told


@dataclass(frozen=True)
class Recording:
    """All usable pairs of some tables, and how they were read. ``shaping.Shaped`` explains the last four fields."""

    name: str
    pairs: Pairs
    schema: Schema
    series: list[Series]
    notes: tuple[str, ...]
    memory: int = 1
    choices: tuple[str, ...] = ()
    incomplete: bool = False
    oscillates: bool = False

    def dataset(self) -> Dataset:
        return self._annotated(split(self.pairs, self.schema, self.memory))

    def first_release_dataset(self) -> Dataset:
        """Return the pairs as the first release split them."""
        return self._annotated(first_release_split(self.pairs, self.schema))

    def _annotated(self, dataset: Dataset) -> Dataset:
        return replace(dataset, notes=self.notes, choices=self.choices, incomplete=self.incomplete)


def read_recording(system: dict[str, Any]) -> Recording:
    """Read what the keys of ``system=file`` describe."""
    options = Options.of(**system)
    tables = read_tables(system["path"], options)
    if system.get("successors_path"):
        return from_pairs(tables, read_tables(system["successors_path"], options, "system.successors_path"), options)
    return from_trajectories(tables, options)


def from_trajectories(tables: list[Table], options: Options, guess: bool = True) -> Recording:
    tables = with_marks(tables, options)
    axis_notes = [note for table in tables[:1] for note in check_time_axis(table)]
    roles = _matching_roles(tables, options, guess)
    series = [to_series(table, role, options) for table, role in zip(tables, roles, strict=True)]
    name, stretches = _title(tables), Stretches.of(series)
    _require_pairs(name, stretches.lengths, options, sum(len(one.values) for one in series), tables[0])
    stretches = stretches.joined().in_canonical_order()
    schema, notes = _schema(tables, roles[0], series, stretches.pairs(options.lag, options.delays or 1), options)

    shaped = shape(stretches, schema, options)
    pairs = shaped.stretches.pairs(shaped.schema.lag, shaped.schema.delays)
    notes += axis_notes if guess else []
    notes += [*_skipped(stretches.lengths, shaped.schema, series), *shaped.doubts]
    found = shaped.memory, shaped.choices, shaped.incomplete, shaped.oscillates
    return Recording(name, pairs, shaped.schema, series, tuple(notes), *found)


def from_pairs(states: list[Table], successors: list[Table], options: Options, guess: bool = True) -> Recording:
    """Pair row i of each table of ``states`` with row i of its table of ``successors``."""
    if (options.delays or 1) > 1 or (options.stride or 1) > 1 or options.time_range:
        raise InputError(
            "Ready-made pairs have no order in time. Leave out delays, stride and time_range, or give trajectories."
        )
    if [len(table) for table in states] != [len(table) for table in successors]:
        raise InputError(
            f"The states have {listed(map(len, states))} rows, but the successors {listed(map(len, successors))}. "
            "Give one successor for each state."
        )
    states, successors = (with_marks([without_time(table) for table in side], options) for side in (states, successors))
    # States on a grid rise evenly without being time, so only names can tell.
    roles = _matching_roles(states + successors, options, guess and states[0].named)
    roles = [Roles(role.state, notes=role.notes if states[0].named else []) for role in roles]
    series = [to_series(table, role, options) for table, role in zip(states + successors, roles, strict=True)]
    sources, runs = [], []
    for i, sides in enumerate(zip(series[: len(states)], series[len(states) :], strict=True)):
        cover = np.zeros(len(states[i]) + 1, dtype=np.int8)
        for side in sides:
            cover[side.stretches[:, 0]] += 1
            cover[side.stretches[:, 1]] -= 1
        start, stop = np.flatnonzero(np.diff(cover.cumsum(dtype=np.int8) == 2, prepend=False)).reshape(-1, 2).T
        runs.append(np.column_stack([np.full(len(start), i), start, stop - start, stop]))
        now, later = sides
        if np.array_equal(now.columns, later.columns):  # type: ignore[arg-type]
            sources.append(Source(now.values, later.values, now.columns))
        else:
            sources.append(Source(*(s.values if s.columns is None else s.values[:, s.columns] for s in sides)))
    pairs = Pairs(tuple(sources), np.vstack(runs))
    if len(pairs) < MIN_PAIRS:
        raise InputError(f"There are {len(pairs)} complete pairs, but at least {MIN_PAIRS} are needed. Give more.")
    schema, notes = _schema(states, roles[0], series[: len(states)], pairs, options)
    return Recording(_title(states), pairs, schema, series[: len(states)], tuple(notes))


def with_marks(tables: list[Table], options: Options) -> list[Table]:
    for table in tables:
        table.marks = (*table.marks, *options.missing)
    return tables


def without_time(table: Table) -> Table:
    """Ready-made pairs are matched row by row, whatever their index or their layout says."""
    table.clock = table.index_clock = table.groups = table.find_blocks = None
    return table


def _matching_roles(tables: list[Table], options: Options, guess: bool) -> list[Roles]:
    """Assign roles on the first table, and find the same columns in the others: by name, where they have it."""
    first, roles = tables[0], assign_roles(tables[0], options, guess)
    matched = [roles]
    for table in tables[1:]:
        places = {name.casefold(): j for j, name in enumerate(table.names)}
        shared = first.named and table.named and any(first.names[j].casefold() in places for j in roles.state)
        if not shared and len(table.names) != len(first.names):
            raise InputError(
                f"{table.name} has {len(table.names)} columns, but {first.name} has {len(first.names)}. "
                "Give the same columns in each."
            )
        used = [
            j
            for j in (*roles.state, roles.time, roles.trajectory, roles.counter, *roles.calendar.values())
            if j is not None
        ]
        moved = shared and table.names != first.names
        to: dict[Any, Any] = {j: table.find(first.names[j], "system.columns") if moved else j for j in used}
        state, calendar = [to[j] for j in roles.state], {part: to[j] for part, j in roles.calendar.items()}
        matched.append(Roles(state, to.get(roles.time), to.get(roles.trajectory), calendar, to.get(roles.counter)))
    return matched


def _title(tables: list[Table]) -> str:
    return tables[0].name + (f" and {len(tables) - 1} more" if len(tables) > 1 else "")


def _require_pairs(name: str, lengths: ndarray, options: Options, rows: int, first: Table) -> None:
    delays, stride = options.delays or 1, options.stride or 1
    span, longest = options.lag + delays - 1, int(lengths.max(initial=0))
    if (lengths // stride - span).clip(min=0).sum() >= MIN_PAIRS:
        return
    found = (
        f"{name} has {rows} rows" if longest == rows else f"The longest unbroken stretch of {name} has {longest} rows"
    )
    remedy = "Lower lag or delays, or give" if span > 1 else "Give"
    if stride > 1:
        remedy = "Lower stride, lag or delays, or give"
    raise InputError(
        f"{found}{' within system.time_range' if options.time_range else ''}, but lag={options.lag} with "
        f"delays={delays}{f' and stride={stride}' * (stride > 1)} needs at least {(span + 1) * stride} for one pair, "
        f"and {(span + MIN_PAIRS) * stride} for the {MIN_PAIRS} pairs that training needs. "
        f"{remedy} a longer recording, with one row for each time.{_shape_as_read(first)}"
    )


def _shape_as_read(table: Table) -> str:
    if table.guessed_from is None:
        return f" It was read as {len(table):,} rows of {len(table.names):,} columns."
    return f" It was read with the shape {table.guessed_from.shape}; if time runs along another axis, set time_axis."


def _skipped(lengths: ndarray, schema: Schema, series: list[Series]) -> list[str]:
    """Return a note on the stretches that are too short for one pair, if there are any."""
    needed = (schema.lag + schema.delays) * schema.stride
    short = int((lengths < needed).sum())
    kind = "unbroken stretches" if any(one.gaps or one.missing for one in series) else "trajectories"
    window = f"lag={schema.lag} and delays={schema.delays}" + f" with stride={schema.stride}" * (schema.stride > 1)
    note = f"Skipped {short} of {len(lengths)} {kind}: {window} need {needed} rows."
    return [note] if short else []


def _schema(
    tables: list[Table], roles: Roles, series: list[Series], pairs: Pairs, options: Options
) -> tuple[Schema, list[str]]:
    """Return what the columns and the rows mean, and notes on how they were read."""
    first = tables[0]
    if pairs.dimension > MAX_COLUMNS:
        raise InputError(f"A state has {pairs.dimension:,} values, over the limit of {MAX_COLUMNS:,}. Lower delays.")
    names = [first.names[j] for j in roles.state]
    kept, dropped = informative_columns(pairs, names)
    periods, angle_notes = _periods(first, roles, pairs, options)
    steps = [(table.name, one.dt) for table, one in zip(tables, series, strict=True) if one.dt is not None]
    steps += [("system.dt", options.dt)] if options.dt else []
    for origin, step in steps[1:]:
        if not math.isclose(step, steps[0][1], rel_tol=STEP_TOLERANCE):
            raise InputError(
                f"{steps[0][0]} has a time step of {steps[0][1]:.6g}, but {origin} has {step:.6g}. "
                "All trajectories need one step, and system.dt is only for data without a time column."
            )
    unit = options.time_unit or series[0].time_unit or ("time units" if steps else "steps")
    time_column = None if roles.time is None else first.names[roles.time]
    array = first.state_shape or (isinstance(first.cells, ndarray) and not first.named and roles.time is None)
    whole = first.state_shape is None and len(roles.state) == len(first.names)
    schema = Schema(
        columns=names,
        periods=periods,
        kept=kept,
        dt=steps[-1 if options.dt else 0][1] if steps else 1.0,
        lag=options.lag,
        delays=options.delays or 1,
        time_unit=unit,
        time_column=time_column,
        stride=options.stride or 1,
        grid=Grid([*(first.state_shape or [len(first.names)])], roles.state) if array and not whole else None,
    )
    return schema, [
        *first.notes,
        *roles.notes,
        *(note for one in series[:MOST_NOTED] for note in one.notes),
        *dropped,
        *angle_notes,
    ]


def _periods(table: Table, roles: Roles, pairs: Pairs, options: Options) -> tuple[list[float], list[str]]:
    """Return the period of each column, and a note on columns that wrap around without being declared angles."""
    periods = [table.periods.get(table.names[j], 0.0) for j in roles.state]
    states, successors = (side[:, -pairs.columns :] for side in pairs.sample(2000))
    for key in options.periodic or []:
        if (column := table.find(key, "system.periodic")) not in roles.state:
            raise InputError(f"system.periodic has {key!r}, which is not part of the state. Add it to system.columns.")
        j, name = roles.state.index(column), table.names[column].lower()
        unit = options.angle_unit or (
            "degrees" if "deg" in name or "°" in name else "radians" if "rad" in name else None
        )
        if unit is None and np.abs(states[:, j]).max() > 2 * math.pi + 0.1 and not 300 < np.ptp(states[:, j]) < 361:
            raise InputError(
                f"The angle {table.names[column]!r} goes beyond 2π, so it may be in degrees, or in radians and "
                "unwrapped. Say which with system.angle_unit=degrees or system.angle_unit=radians."
            )
        degrees = unit == "degrees" if unit else np.ptp(states[:, j]) > 300
        periods[j] = 360.0 if degrees else 2 * math.pi
    span, jump = np.ptp(states, axis=0), np.abs(successors - states).max(axis=0)
    full = (np.abs(span / 360 - 0.99) < 0.011) | (np.abs(span / (2 * math.pi) - 0.99) < 0.011)
    wrapped = [table.names[roles.state[j]] for j in np.flatnonzero(full & (jump > 0.9 * span)) if not periods[j]]
    return periods, [f"{listed(wrapped)} wraps around like an angle. If it is one, set system.periodic."] * bool(
        wrapped
    )
