"""From tables to pairs. No pair spans two trajectories, a missing value or a gap in time."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.checks import MAX_COLUMNS
from koopower.data.dataset import (
    MIN_PAIRS,
    Dataset,
    OtherReading,
    describe_inputs,
    first_release_split,
    input_rows,
    split,
)
from koopower.data.pairs import Pairs, Source
from koopower.data.schema import Basis, Schema, informative_columns
from koopower.errors import InputError
from koopower.formats.options import Options
from koopower.formats.readers import find_files, read_tables
from koopower.formats.table import Table
from koopower.formats.times import SAME_STEP
from koopower.phrases import counted, listed
from koopower.recording.columns import Roles, find_periods, possible_inputs
from koopower.recording.compression import WIDE, announced, compress
from koopower.recording.embedding import (
    Window,
    choose_driven_window,
    choose_window,
    missed_gain,
    row_scatter,
)
from koopower.recording.matching import find_grid, index_step, matching_roles, pair_roles
from koopower.recording.objects import along_trajectories, check_time_axis
from koopower.recording.periodogram import Excerpts, Peak, excerpted
from koopower.recording.series import Series, Stretches, on_even_grid, to_series
from koopower.recording.trend import described, find_trend, is_the_dynamics, still_varying, without_trend

MOST_NOTED = 8  # files whose mending is told

_waiting: list[tuple[object, "Recording"]] = []


@dataclass(frozen=True)
class Recording:
    """All usable pairs of some tables, and how they were read. ``Dataset`` explains the fields that it shares.

    The data decorrelate in ``memory`` of the rows that are paired. ``oscillates`` says that their spectrum has a peak.
    """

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
    other_readings: tuple[OtherReading, ...] = ()

    def dataset(self) -> Dataset:
        return self._annotated(split(self.pairs, self.schema, self.memory))

    def first_release_dataset(self) -> Dataset:
        """Return the pairs as the first release split them."""
        return self._annotated(first_release_split(self.pairs, self.schema))

    def _annotated(self, dataset: Dataset) -> Dataset:
        return replace(
            dataset,
            notes=self.notes,
            choices=(*_timing(self.series), *self.choices),
            incomplete=self.incomplete,
            drifts=self.drifts,
            row_scatter=self.row_scatter,
            other_readings=self.other_readings,
        )


def _timing(series: list[Series]) -> list[str]:
    """Say which column gave the time, and how often the rows break off."""
    found = [f"The time of each row was taken from {series[0].clock_name!r}."] if series[0].clock_name else []
    gaps, missing = sum(one.gaps for one in series), sum(one.missing for one in series)
    if gaps or missing:
        found.append(f"There were {counted(gaps, 'gap')} in time and {counted(missing, 'row')} with missing values.")
    return found


def from_trajectories(tables: list[Table], options: Options, guess: bool = True) -> Recording:
    tables = with_marks([along_trajectories(table, options) for table in tables], options)
    axis_guesses = check_time_axis(tables[0])
    roles = matching_roles(tables, options, guess)
    inputs = len(roles[0].inputs)
    series = [to_series(table, role, options) for table, role in zip(tables, roles, strict=True)]
    even_steps = [one.dt for one in series if one.dt and not one.line.steps.uneven]
    shared_step = max(even_steps or [one.dt or 0.0 for one in series])
    series = [on_even_grid(one, shared_step, inputs) for one in series]
    name, stretches = _title(tables), Stretches.of(series)
    _require_pairs(name, stretches.lengths, options, sum(len(one.values) for one in series), tables[0])
    stretches, basis = _compressed(stretches.joined().in_canonical_order(), tables[0], roles[0], options)
    as_read = stretches.pairs(options.lag, options.delays or 1).with_inputs(inputs, rows=1)
    schema, notes = _find_schema(tables, roles[0], series, as_read, options, basis)
    guesses = [] if basis else possible_inputs(tables[0], roles[0], as_read, schema.kept)
    guesses += axis_guesses if guess else []

    recording = Recording(
        name=name,
        pairs=as_read,
        schema=schema,
        series=series,
        notes=(*notes, *map(str, guesses)),
        choices=(announced(basis),) if basis else (),
        other_readings=tuple(one.other for one in guesses),
    )

    shaped, rows = _driven(recording, stretches, options, inputs) if inputs else _shaped(recording, stretches, options)
    schema = shaped.schema
    pairs = rows.pairs(schema.lag, schema.delays).with_inputs(inputs, input_rows(schema))
    return replace(
        shaped,
        pairs=pairs,
        schema=_with_inputs(schema, tables[0], roles[0], pairs, options),
        notes=(*shaped.notes, *_skipped(stretches.lengths, schema, series)),
        row_scatter=row_scatter(stretches, schema),
    )


def _shaped(recording: Recording, stretches: Stretches, options: Options) -> tuple[Recording, Stretches]:
    """Take out the trend and choose the window. Return what was found, and the rows to pair."""
    excerpts = Excerpts.of(stretches, recording.schema)
    peaks = excerpts.peaks
    recording, stretches = _detrended(recording, stretches, peaks, options)
    if recording.schema.trend:
        excerpts = Excerpts.of(stretches, recording.schema)
    missed = 0.0 if options.auto else missed_gain(excerpts, recording.schema)
    choose = partial(choose_window, excerpts, recording.schema, options.stride, missed)
    recording = _windowed(recording, missed, choose, options)
    schema = recording.schema
    notes = (*recording.notes, *_aliasing(peaks, schema))
    recording = replace(recording, notes=notes, memory=excerpts.memory // schema.stride, oscillates=bool(peaks))
    return recording, stretches.averaged(schema.stride, schema.periods)


def _driven(recording: Recording, stretches: Stretches, options: Options, inputs: int) -> tuple[Recording, Stretches]:
    """The same, where the last so many columns are ``inputs``. They may be the cause of any trend, so that stays."""
    schema = recording.schema
    averaged = stretches.averaged(schema.stride, schema.periods + [0.0] * inputs)
    window, missed = choose_driven_window(averaged, schema)
    return _windowed(recording, missed, lambda: window, options), averaged


def _detrended(
    recording: Recording, stretches: Stretches, peaks: list[Peak], options: Options
) -> tuple[Recording, Stretches]:
    """A trend is judged on excerpts, so that the whole recording is copied only if it is taken out."""
    trend = find_trend(stretches, recording.schema, peaks)
    if trend is None:
        return recording, stretches
    rest = without_trend(excerpted(stretches), stretches, trend, peaks)
    kept = still_varying(recording.schema.kept, trend, stretches, rest)
    schema = replace(recording.schema, trend=trend, kept=kept)
    drifting = replace(schema, kept=[j for j in schema.kept if j in trend.columns])
    trajectories = len(np.unique(stretches.trajectory))
    if not schema.kept or (drifting.kept and is_the_dynamics(trend, Excerpts.of(rest, drifting), trajectories)):
        return replace(recording, drifts=True), stretches
    words = described(trend, schema)
    if options.trend == "none":
        note = f"The data have {words}, which can pass for a slow mode and hide cycles. Set trend=auto to take it out."
        return replace(recording, notes=(*recording.notes, note), drifts=True), stretches
    choice = f"trend=auto found {words}. The modes are those of the rest, and forecasts continue the trend."
    flat = without_trend(stretches, stretches, trend, peaks)
    return replace(recording, schema=schema, choices=(*recording.choices, choice)), flat


def _windowed(recording: Recording, missed: float, choose: Callable[[], Window], options: Options) -> Recording:
    """Unless the user has set the delays, a state that has ``missed`` some gain gets those of ``delays=auto``."""
    if options.auto or (missed and options.delays is None):
        window = choose()
        if options.auto or window.delays > 1:
            schema = replace(recording.schema, delays=window.delays, stride=window.stride)
            return replace(recording, schema=schema, choices=(*recording.choices, str(window)))
    if not missed:
        return recording
    note = (
        f"The state looks incomplete: earlier rows remove {missed:.0%} of the error of a forecast from it. "
        f"Set delays{'' if options.delays is None else '=auto'}, or add the missing variables."
    )
    return replace(recording, notes=(*recording.notes, note), incomplete=True)


def _aliasing(peaks: list[Peak], schema: Schema) -> list[str]:
    if not peaks or schema.rows_per_step == 1 or peaks[0].period > 2 * schema.rows_per_step:
        return []
    return [
        f"The strongest period is about {peaks[0].period:.3g} rows, but lag × stride is {schema.rows_per_step}, so it "
        "will show as a longer one. Keep lag × stride below half of it."
    ]


def from_pairs(states: list[Table], successors: list[Table], options: Options, guess: bool = True) -> Recording:
    """Pair row i of each table of ``states`` with row i of its table of ``successors``."""
    _require_pairable(states, successors, options)
    states, successors = (
        with_marks([_without_time(table) for table in side], options) for side in (states, successors)
    )
    roles = pair_roles(states, successors, options, guess)
    series = [to_series(table, role, options) for table, role in zip(states + successors, roles, strict=True)]
    now, later = series[: len(states)], series[len(states) :]
    sources = tuple(map(_paired_source, now, later))
    runs = np.vstack([_complete_runs(source, *sides) for source, sides in enumerate(zip(now, later, strict=True))])
    pairs = Pairs(sources, runs).with_inputs(len(roles[0].inputs), rows=1)
    if len(pairs) < MIN_PAIRS:
        raise InputError(f"There are {len(pairs)} complete pairs, but at least {MIN_PAIRS} are needed. Give more.")
    schema, notes = _find_schema(states, roles[0], now, pairs, options)
    schema = _with_inputs(schema, states[0], roles[0], pairs, options)
    return Recording(_title(states), pairs, schema, now, tuple(notes))


def _require_pairable(states: list[Table], successors: list[Table], options: Options) -> None:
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


def _compressed(stretches: Stretches, table: Table, roles: Roles, options: Options) -> tuple[Stretches, Basis | None]:
    """Angles have no principal components, and a controller needs the state itself."""
    rank, plain = options.rank, not (roles.inputs or options.periodic or table.periods)
    if isinstance(rank, int) and not plain:
        raise InputError("A state with angles or inputs cannot be compressed. Leave out rank.")
    if rank == "none" or (rank == "auto" and not (plain and len(roles.state) > WIDE)):
        return stretches, None
    names = [table.names[j] for j in roles.state]
    return compress(stretches, names, find_grid(table, roles), rank if isinstance(rank, int) else None)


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
    on_both_sides = cover.cumsum(dtype=np.int8) == 2
    start, stop = np.flatnonzero(np.diff(on_both_sides, prepend=False)).reshape(-1, 2).T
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


def _without_time(table: Table) -> Table:
    """Ready-made pairs are matched row by row, whatever their index or their layout says."""
    table.clock = table.index_clock = table.groups = table.find_blocks = None
    return table


def _title(tables: list[Table]) -> str:
    return tables[0].name + (f" and {len(tables) - 1} more" if len(tables) > 1 else "")


def _require_pairs(name: str, lengths: ndarray, options: Options, rows: int, first: Table) -> None:
    delays, stride = options.delays or 1, options.stride or 1
    span, longest = options.lag + delays - 1, int(lengths.max(initial=0))
    if (lengths // stride - span).clip(min=0).sum() >= MIN_PAIRS:
        return
    found = f"{name} has {rows} rows"
    if longest != rows:
        found = f"The longest unbroken stretch of {name} has {longest} rows"
    if options.time_range:
        found += " within system.time_range"
    window = f"lag={options.lag} with delays={delays}"
    remedy = "Lower lag or delays, or give" if span > 1 else "Give"
    if stride > 1:
        window += f" and stride={stride}"
        remedy = "Lower stride, lag or delays, or give"
    raise InputError(
        f"{found}, but {window} needs at least {(span + 1) * stride} for one pair, "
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
    window = f"lag={schema.lag} and delays={schema.delays}"
    if schema.stride > 1:
        window += f" with stride={schema.stride}"
    note = f"Skipped {short} of {len(lengths)} {kind}: {window} need {needed} rows."
    return [note] if short else []


def _find_schema(
    tables: list[Table], roles: Roles, series: list[Series], pairs: Pairs, options: Options, basis: Basis | None = None
) -> tuple[Schema, list[str]]:
    """Return what the columns and the rows mean, and notes on how they were read."""
    first = tables[0]
    if pairs.dimension > MAX_COLUMNS:
        raise InputError(
            f"A state has {pairs.dimension:,} values, over the limit of {MAX_COLUMNS:,}. "
            "Lower delays, or give trajectories without inputs, which system.rank compresses."
        )
    names = [f"component {j + 1}" for j in range(pairs.columns)] if basis else [first.names[j] for j in roles.state]
    kept, dropped = informative_columns(pairs, names)
    periods, angle_notes = ([0.0] * len(names), []) if basis else find_periods(first, roles, pairs, options)
    dt = _common_step(tables, series, options)
    schema = Schema(
        columns=names,
        periods=periods,
        kept=kept,
        dt=1.0 if dt is None else dt,
        lag=options.lag,
        delays=options.delays or 1,
        time_unit=options.time_unit or series[0].line.unit or ("steps" if dt is None else "time units"),
        time_column=None if roles.time is None else first.names[roles.time],
        stride=options.stride or 1,
        grid=find_grid(first, roles),
        basis=basis,
        overrules_index=bool(options.dt and first.index_clock and not first.index_clock.counts_rows),
        index_step=index_step(first, series[0]),
        missing=sorted({*options.missing, *first.marks, *(mark for one in series for mark in one.marks)}),
    )
    mended = dict.fromkeys(note for one in series[:MOST_NOTED] for note in one.notes)
    return schema, [*first.notes, *roles.notes, *mended, *dropped, *angle_notes]


def _common_step(tables: list[Table], series: list[Series], options: Options) -> float | None:
    """Return the time between rows, if it is known. All that state one must agree."""
    steps = [(table.name, one.dt) for table, one in zip(tables, series, strict=True) if one.dt is not None]
    if options.dt:
        steps.append(("system.dt", options.dt))
    if not steps:
        return None
    first, first_step = steps[0]
    for origin, step in steps[1:]:
        if not math.isclose(step, first_step, rel_tol=SAME_STEP):
            raise InputError(
                f"{first} has a time step of {first_step:.6g}, but {origin} has {step:.6g}. "
                "All trajectories need one step, and system.dt is only for data without a time column."
            )
    return options.dt or first_step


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
