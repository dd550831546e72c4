"""From tables to pairs. No pair spans two trajectories, a missing value or a gap in time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.data.axes import check_time_axis
from koopower.data.basis import Basis
from koopower.data.compression import WIDE, announced, compress
from koopower.data.dataset import MIN_PAIRS, Dataset, Schema
from koopower.data.driving import describe_inputs, input_rows
from koopower.data.folds import first_release_split, split
from koopower.data.masks import masked_points
from koopower.data.meaning import find_grid, find_schema, require_same_grid
from koopower.data.means import row_scatter
from koopower.data.pairs import Pairs, Source
from koopower.data.roles import Roles, assign_roles
from koopower.data.series import Series, to_series
from koopower.data.shaping import shape, shape_driven
from koopower.data.stretches import Stretches
from koopower.errors import InputError, listed
from koopower.formats.options import Options
from koopower.formats.readers import find_files, read_tables
from koopower.formats.table import Table


@dataclass(frozen=True)
class Recording:
    """All usable pairs of some tables, and how they were read. ``shaping.Shaped`` explains the later fields."""

    name: str
    pairs: Pairs
    schema: Schema
    series: list[Series]
    notes: tuple[str, ...]
    memory: int = 1
    choices: tuple[str, ...] = ()
    incomplete: bool = False
    oscillates: bool = False
    drifts: bool = False
    row_scatter: ndarray | None = None

    def dataset(self) -> Dataset:
        return self._annotated(split(self.pairs, self.schema, self.memory))

    def first_release_dataset(self) -> Dataset:
        """Return the pairs as the first release split them."""
        return self._annotated(first_release_split(self.pairs, self.schema))

    def _annotated(self, dataset: Dataset) -> Dataset:
        return replace(
            dataset,
            notes=self.notes,
            choices=self.choices,
            incomplete=self.incomplete,
            drifts=self.drifts,
            row_scatter=self.row_scatter,
        )


_waiting: list[tuple[object, Recording]] = []


@contextmanager
def read_ahead(system: dict[str, Any]) -> Iterator[Recording]:
    """Read a recording now. Within the block, the next ``read_recording`` takes it, if it asks for the same."""
    recording = read_recording(system)
    _waiting.append((_request(system), recording))
    try:
        yield recording
    finally:
        _waiting.clear()


def _request(system: dict[str, Any]) -> object:
    """Return what decides a recording, whether its paths are relative or absolute."""
    paths = (system.get(key) for key in ("path", "successors_path", "topology"))
    files = [[file.resolve() for file in find_files(one)] if one else [] for one in paths]
    return files, replace(Options.of(**system), topology=None)


def read_recording(system: dict[str, Any]) -> Recording:
    """Read what the keys of ``system=file`` describe."""
    if _waiting and _waiting[-1][0] == _request(system):
        return _waiting.pop()[1]
    _waiting.clear()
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
    stretches, basis = _compressed(stretches.joined().in_canonical_order(), tables[0], roles[0], options)
    inputs = len(roles[0].inputs)
    as_read = stretches.pairs(options.lag, options.delays or 1).with_inputs(inputs, rows=1)
    schema, notes = find_schema(tables, roles[0], series, as_read, options, basis)

    shaped = shape_driven(stretches, schema, options, inputs) if inputs else shape(stretches, schema, options)
    pairs = shaped.stretches.pairs(shaped.schema.lag, shaped.schema.delays)
    pairs = pairs.with_inputs(inputs, input_rows(shaped.schema))
    schema = _with_inputs(shaped.schema, tables[0], roles[0], pairs, options)
    notes += axis_notes if guess else []
    notes += [*_skipped(stretches.lengths, shaped.schema, series), *shaped.doubts]
    found = (
        shaped.memory,
        (announced(basis), *shaped.choices) if basis else shaped.choices,
        shaped.incomplete,
        shaped.oscillates,
        shaped.drifts,
        row_scatter(stretches, schema),
    )
    return Recording(name, pairs, schema, series, tuple(notes), *found)


def from_pairs(states: list[Table], successors: list[Table], options: Options, guess: bool = True) -> Recording:
    """Pair row i of each table of ``states`` with row i of its table of ``successors``."""
    if (options.delays or 1) > 1 or (options.stride or 1) > 1 or options.time_range:
        raise InputError(
            "Ready-made pairs have no order in time. Leave out delays, stride and time_range, or give trajectories."
        )
    if isinstance(options.rank, int):
        raise InputError("Ready-made pairs are not compressed. Leave out rank, or give trajectories.")
    if [len(table) for table in states] != [len(table) for table in successors]:
        raise InputError(
            f"The states have {listed(map(len, states))} rows, but the successors {listed(map(len, successors))}. "
            "Give one successor for each state."
        )
    if options.inputs and options.lag > 1:
        raise InputError("A ready-made pair has one row of inputs. Leave out lag, and give the whole step as dt.")
    states, successors = (with_marks([without_time(table) for table in side], options) for side in (states, successors))
    roles = _pair_roles(states, successors, options, guess)
    series = [to_series(table, role, options) for table, role in zip(states + successors, roles, strict=True)]
    now, later = series[: len(states)], series[len(states) :]
    sources = tuple(map(_paired_source, now, later))
    pairs = Pairs(
        sources, np.vstack([_complete_runs(i, *sides) for i, sides in enumerate(zip(now, later, strict=True))])
    )
    pairs = pairs.with_inputs(len(roles[0].inputs), rows=1)
    if len(pairs) < MIN_PAIRS:
        raise InputError(f"There are {len(pairs)} complete pairs, but at least {MIN_PAIRS} are needed. Give more.")
    schema, notes = find_schema(states, roles[0], now, pairs, options)
    return Recording(
        _title(states), pairs, _with_inputs(schema, states[0], roles[0], pairs, options), now, tuple(notes)
    )


def _compressed(stretches: Stretches, table: Table, roles: Roles, options: Options) -> tuple[Stretches, Basis | None]:
    """Angles have no principal components, and a controller needs the state itself."""
    rank, plain = options.rank, not (roles.inputs or options.periodic or table.periods)
    if isinstance(rank, int) and not plain:
        raise InputError("A state with angles or inputs cannot be compressed. Leave out rank.")
    if rank == "none" or (rank == "auto" and not (plain and len(roles.state) > WIDE)):
        return stretches, None
    names = [table.names[j] for j in roles.state]
    return compress(stretches, names, find_grid(table, roles), rank if isinstance(rank, int) else None)


def _pair_roles(states: list[Table], successors: list[Table], options: Options, guess: bool) -> list[Roles]:
    """States on a grid rise evenly without being time, so only names can tell. Successors need have no inputs."""
    guess = guess and states[0].named
    own = _matching_roles(states, options, guess)
    later = [_same_roles(own[0], states[0], table, with_inputs=False) for table in successors]
    return [Roles(role.state, notes=role.notes if states[0].named else [], inputs=role.inputs) for role in own + later]


def _paired_source(now: Series, later: Series) -> Source:
    if np.array_equal(now.columns, later.columns):  # type: ignore[arg-type]
        return Source(now.values, later.values, now.columns)
    return Source(*(side.values if side.columns is None else side.values[:, side.columns] for side in (now, later)))


def _complete_runs(source: int, now: Series, later: Series) -> ndarray:
    """Return the runs of rows that have both a whole state and a whole successor."""
    cover = np.zeros(len(now.values) + 1, dtype=np.int8)
    for side in (now, later):
        cover[side.stretches[:, 0]] += 1
        cover[side.stretches[:, 1]] -= 1
    start, stop = np.flatnonzero(np.diff(cover.cumsum(dtype=np.int8) == 2, prepend=False)).reshape(-1, 2).T
    return np.column_stack([np.full(len(start), source), start, stop - start, stop])


def _with_inputs(schema: Schema, table: Table, roles: Roles, pairs: Pairs, options: Options) -> Schema:
    if roles.inputs:
        names = [table.names[j] for j in roles.inputs]
        return replace(schema, inputs=describe_inputs(names, pairs, options.reference_input))
    if options.reference_input is not None:
        raise InputError("reference_input is set, but there are no inputs. Give those too, or leave it out.")
    return schema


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
    roles = assign_roles(tables[0], options, guess)
    if tables[0].state_shape and len(tables) > 1:
        roles = _shared_points(roles, tables)
    return [roles, *(_same_roles(roles, tables[0], table) for table in tables[1:])]


def _shared_points(roles: Roles, tables: list[Table]) -> Roles:
    """A point that is masked in one field is masked in all."""
    grid, masked = find_grid(tables[0], roles), set()
    for table in tables[1:]:
        require_same_grid(grid, tables[0].name, table)
        if isinstance(table.cells, ndarray) and table.cells.dtype.kind in "biuf":
            masked.update(masked_points(table.cells, table.marks).tolist())
    state = [j for j in roles.state if j not in masked]
    if not state or len(state) == len(roles.state):
        return roles
    note = f"Left out {len(roles.state) - len(state):,} more points, which lack values in some of the trajectories."
    return replace(roles, state=state, notes=[*roles.notes, note])


def _same_roles(roles: Roles, first: Table, table: Table, with_inputs: bool = True) -> Roles:
    """Return the ``roles`` of the ``first`` table as columns of another."""
    inputs = roles.inputs if with_inputs else []
    used = {*roles.state, *inputs, roles.time, roles.trajectory, roles.counter, *roles.calendar.values()} - {None}
    to = _same_columns(first, table, roles, used, with_inputs)
    calendar = {part: to[j] for part, j in roles.calendar.items()}
    state, inputs = [to[j] for j in roles.state], [to[j] for j in inputs]
    return Roles(state, to.get(roles.time), to.get(roles.trajectory), calendar, to.get(roles.counter), inputs=inputs)


def _same_columns(first: Table, table: Table, roles: Roles, used: set[Any], with_inputs: bool) -> dict[Any, Any]:
    names = {name.casefold() for name in table.names}
    shared = first.named and table.named and any(first.names[j].casefold() in names for j in roles.state)
    if shared and table.names != first.names:
        return {j: table.find(first.names[j], "system.columns") for j in used}
    if len(table.names) == len(first.names):
        return {j: j for j in used}
    others = [j for j in range(len(first.names)) if with_inputs or j not in roles.inputs]
    if len(table.names) != len(others):
        raise InputError(
            f"{table.name} has {len(table.names)} columns, but {first.name} has {len(others)}. "
            "Give the same columns in each."
        )
    return {j: place for place, j in enumerate(others)}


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
