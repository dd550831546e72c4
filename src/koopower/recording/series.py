"""One table as numbers on an even time axis, and a whole recording as unbroken stretches of such rows."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy  # which imports its parts on first use; this one takes half a second
from numpy import ndarray

from koopower.checks import require_memory
from koopower.data.pairs import CHUNK_VALUES, Pairs, Source
from koopower.data.schema import mean_rows
from koopower.errors import InputError
from koopower.formats.arrays import LARGE
from koopower.formats.options import Options
from koopower.formats.table import FEW_COLUMNS, SPREADSHEET_ERRORS, Table, as_text
from koopower.phrases import counted, listed
from koopower.recording.clocks import Timeline, find_timeline
from koopower.recording.columns import Roles, angle_periods
from koopower.recording.missing import lone_outliers, looks_like_a_mark, obvious_marks, row_chunks, without_marks

HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio
DEGREE = 3  # of the spline that resamples uneven rows
SPARSE = 1.25  # steps of a grid, from which on the mean step of uneven rows is too long to fill it
SUDDEN = 0.3  # of the step before; where all rows are close together, none is at fault
CLOSEST = 0.1  # of a step; a spline through noisy rows that are closer than this would swing wildly


@dataclass(frozen=True)
class Series:
    """``values[:, columns]`` is the state, and then any inputs. Those that are angles have their ``periods``.

    Each row of ``stretches`` is the (start, stop) of rows with no break. ``owners`` has the trajectory of each
    stretch, and ``clocks`` its first time, in rows. ``line`` says how the table's rows follow each other in time.
    ``marks`` are values that were found to mean "no reading", and that no column has otherwise. A series that was
    resampled has the ``places`` of the table's rows among its own, in the order of ``line``.
    """

    values: ndarray
    columns: ndarray | None
    periods: list[float]
    stretches: ndarray
    owners: ndarray
    clocks: ndarray
    line: Timeline
    dt: float | None
    trajectories: int
    missing: int
    marks: list[str]
    notes: list[str]
    last_time: Any = None  # of its last whole row, as the table gives it: a number, a duration or a date
    places: ndarray | None = None

    @property
    def gaps(self) -> int:
        return int(self.line.steps.gaps.sum())

    @property
    def clock_name(self) -> str | None:
        return self.line.clock.name if self.line.clock else None

    def rows(self, start: int, stop: int) -> ndarray:
        """Return some rows in float64, with NaN in those that lack a value."""
        chosen = self.values[start:stop] if self.columns is None else self.values[start:stop, self.columns]
        edges = np.searchsorted(self.stretches.ravel(), np.arange(start, stop), side="right")
        return np.where((edges % 2 == 1)[:, None], chosen, np.nan).astype(float, copy=False)

    def latest(self) -> tuple[int, int]:
        """Return the start and the stop of the rows that lead up to the last whole one without a break in time."""
        start, stop = self.stretches[-1] if len(self.stretches) else (0, 0)
        if self.places is not None or not stop:
            return int(start), int(stop)
        line = self.line
        breaks = np.flatnonzero((~line.joined | line.steps.gaps | ~line.wanted[:-1])[: stop - 1])
        return int(1 + breaks.max(initial=-1)), int(stop)


def to_series(table: Table, roles: Roles, options: Options) -> Series:
    """Return the rows in the order of time. Those at uneven times are still as they came."""
    values, columns = _state(table, roles)
    present, marks, notes = _present(table, roles, values, columns)
    line = find_timeline(table, roles, options, values, present)
    if line.rows is not None:
        values, present = values[line.rows], present[line.rows]

    usable = present & line.wanted
    linked = line.joined & ~line.steps.gaps & usable[:-1] & usable[1:]
    starts = np.flatnonzero(usable & ~np.concatenate([[False], linked]))
    stops = np.flatnonzero(usable & ~np.concatenate([linked, [False]])) + 1
    within = slice(starts[0], stops[-1]) if len(starts) else slice(None)
    series = Series(
        values=values,
        columns=columns,
        periods=angle_periods(table, roles.values, options, values, whole=columns is not None) if len(starts) else [],
        stretches=np.column_stack([starts, stops]),
        owners=np.searchsorted(np.flatnonzero(~line.joined), starts),
        clocks=_clocks(line, starts),
        line=line,
        dt=line.steps.dt,
        trajectories=int((~line.joined).sum()) + 1,
        missing=int((line.wanted & ~present)[within].sum()),
        marks=marks,
        notes=[*_error_cells(table, roles), *notes, *line.notes],
        last_time=line.clock.times.iloc[stops[-1] - 1] if line.clock and len(starts) else None,
    )
    return replace(series, notes=series.notes + _note_on_outliers(table, roles, series, linked))


def _state(table: Table, roles: Roles) -> tuple[ndarray, ndarray | None]:
    """An array is not copied, so it comes with the columns to read."""
    if table.is_numbers:
        return table.cells, None if roles.values == list(range(table.cells.shape[1])) else np.array(roles.values)
    return np.array([table.numbers(j) for j in roles.values]).T, None


def _present(
    table: Table, roles: Roles, values: ndarray, columns: ndarray | None
) -> tuple[ndarray, list[str], list[str]]:
    """Return which rows have every value, any obvious marks for missing ones, and a note on those."""
    present = np.ones(len(values), dtype=bool)
    low, high = np.full((2, len(roles.values)), np.nan)
    for start, recorded in row_chunks(values, columns):
        chunk = without_marks(recorded, table.marks)
        if np.isinf(chunk).any():
            row, j = np.argwhere(np.isinf(chunk))[0]
            raise InputError(
                f"{table.where(start + row, roles.values[j])}: the value is infinite (inf). "
                "Correct it, or set system.missing=[inf,-inf] to count it as missing."
            )
        if np.isnan(chunk).any():
            present[start : start + len(chunk)] = ~np.isnan(chunk).any(axis=1)
        low, high = np.fmin(low, np.fmin.reduce(chunk)), np.fmax(high, np.fmax.reduce(chunk))

    whole_rows, names, counts = present.sum(), [], Counter[float]()
    for j in np.flatnonzero((low < high) & (looks_like_a_mark(low) | looks_like_a_mark(high))).tolist():
        column = j if columns is None else columns[j]
        if marks := obvious_marks(values, column, np.array([low[j], high[j]])):
            present &= ~np.isin(values[:, column], marks)
            names.append(table.names[roles.values[j]])
            counts.update(marks)
    everywhere = [repr(mark) for mark, count in counts.items() if count == np.sum((low <= mark) & (mark <= high))]
    note = (
        f"{listed(f'{mark:.7g}' for mark in counts)} lies far from all other values of {listed(names)}, "
        f"and was taken for missing in {counted(whole_rows - present.sum(), 'row')}."
    )
    return present, everywhere, [note] if counts else []


def _note_on_outliers(table: Table, roles: Roles, series: Series, linked: ndarray) -> list[str]:
    """An angle may jump by a whole turn, an input may be a pulse, and among many columns one counts for little."""
    if len(roles.state) > FEW_COLUMNS or not len(series.stretches):
        return []
    searched = [j for j in range(len(roles.state)) if not series.periods[j]]
    columns = searched if series.columns is None else series.columns[searched].tolist()
    outliers = lone_outliers(series.values, columns, linked)
    if not outliers:
        return []
    row, place = outliers[0]
    where = table.where(row if series.line.rows is None else series.line.rows[row], roles.state[searched[place]])
    others = f", and so {'does' if len(outliers) == 2 else 'do'} {len(outliers) - 1:,} more" if outliers[1:] else ""
    return [
        f"{where}: the value {series.values[row, columns[place]]:.7g} lies alone, far from the rest{others}. Such "
        "values can hide modes. If they are bad readings, empty their cells or name them in system.missing."
    ]


def _error_cells(table: Table, roles: Roles) -> list[str]:
    if isinstance(table.cells, ndarray):
        return []
    textual = (table.raw(j) for j in roles.values if table.cells.dtypes.iloc[j].kind not in "biuf")
    count = sum(int(as_text(cells).str.lower().isin(SPREADSHEET_ERRORS).sum()) for cells in textual)
    note = (
        f"{table.name} has a spreadsheet's error, such as #DIV/0!, in {counted(count, 'cell')}, which count as missing."
    )
    return [note] if count else []


def _clocks(line: Timeline, starts: ndarray) -> ndarray:
    """A clock that went back does not take the rows back with it."""
    if line.times is None or line.steps.dt is None or not len(starts):
        return starts
    elapsed = np.diff(line.times[starts]) / line.steps.dt
    fewest = 0 if line.steps.uneven else np.diff(starts)
    return np.concatenate([[0], np.maximum(elapsed.clip(max=2**40).round(), fewest).cumsum()]).astype(int)


def on_even_grid(series: Series, dt: float | None = None, inputs: int = 0) -> Series:
    """Resample rows at uneven times: at ``dt``, unless they are too sparse for that, or else at their mean step.

    The last so many columns are ``inputs``, which are held from each row to the next.
    """
    line = series.line
    if not line.steps.uneven or not len(series.stretches):
        return series
    assert line.times is not None and series.dt is not None
    dt = dt if dt and series.dt < SPARSE * dt else series.dt
    parts, places, filled = [], np.full(len(series.values), np.nan), 0
    for start, stop in series.stretches:
        times, recorded = line.times[start:stop], series.rows(start, stop)
        grid, rows = _interpolated(times, recorded, dt, series.periods)
        if inputs:
            rows[:, -inputs:] = _held_means(times, recorded[:, -inputs:], grid, dt)
        places[start:stop] = filled + np.maximum(times - grid[0], 0) / dt
        parts.append(rows)
        filled += len(rows)
    stops = np.cumsum([*map(len, parts)])
    return replace(
        series,
        values=np.vstack(parts),
        columns=None,
        stretches=np.column_stack([[0, *stops[:-1]], stops]),
        clocks=np.round(series.clocks * series.dt / dt).astype(int),
        dt=dt,
        places=places,
    )


def _interpolated(times: ndarray, rows: ndarray, dt: float, periods: list[float]) -> tuple[ndarray, ndarray]:
    """Return the times of a grid that ends with an unbroken stretch, and the (·, d) ``rows`` on it.

    A spline keeps the amplitude of an oscillation, where straight lines would not.
    """
    count = int((times[-1] - times[0]) / dt + 1e-9)
    grid = times[-1] - dt * np.arange(count, -1, -1)
    apart = _well_apart(times, CLOSEST * dt)
    times, rows = times[apart], rows[apart].astype(float)
    if len(times) < 2:
        return times, rows
    angles = np.flatnonzero(periods)
    lowest = rows[:, angles].min(axis=0)
    for j in angles:
        rows[:, j] = np.unwrap(rows[:, j], period=periods[j])
    even = scipy.interpolate.make_interp_spline(times - times[0], rows, min(DEGREE, len(times) - 1))(grid - times[0])
    even[:, angles] = lowest + (even[:, angles] - lowest) % np.array(periods)[angles]
    return grid, even


def _well_apart(times: ndarray, closest: float) -> ndarray:
    """Return which times to keep: the last in each cell of width ``closest``, unless the next follows it suddenly."""
    last_in_cell = np.diff(np.floor((times - times[0]) / closest), append=np.inf) > 0
    steps, steps_before = np.diff(times), np.diff(times, prepend=-np.inf)[:-1]
    sudden = (steps <= closest) & (steps <= SUDDEN * steps_before)
    return last_in_cell & np.append(~sudden, True)


def _held_means(times: ndarray, inputs: ndarray, grid: ndarray, dt: float) -> ndarray:
    """Return the mean over each step of the ``grid`` of (T, p) inputs that are held from each time to the next."""
    edges = np.append(times, times[-1] + 2 * dt)
    integrals = np.vstack([np.zeros(inputs.shape[1]), (np.diff(edges)[:, None] * inputs).cumsum(axis=0)])
    means = [(np.interp(grid + dt, edges, one) - np.interp(grid, edges, one)) / dt for one in integrals.T]
    return np.column_stack(means).clip(inputs.min(axis=0), inputs.max(axis=0))


# All tables together, before they are cut into pairs


@dataclass(frozen=True)
class Stretches:
    """Stretch i is the rows from ``start[i]`` up to ``stop[i]`` of the source numbered ``source[i]``.

    It belongs to the trajectory numbered ``trajectory[i]``, and begins ``clock[i]`` rows' time after that did.
    """

    sources: tuple[Source, ...]
    source: ndarray
    start: ndarray
    stop: ndarray
    trajectory: ndarray
    clock: ndarray

    @classmethod
    def of(cls, series: list[Series]) -> "Stretches":
        start, stop = np.vstack([one.stretches for one in series]).T
        firsts = np.cumsum([0, *(one.trajectories for one in series[:-1])])
        return cls(
            sources=tuple(Source(one.values, one.values, one.columns) for one in series),
            source=np.repeat(np.arange(len(series)), [len(one.stretches) for one in series]),
            start=start,
            stop=stop,
            trajectory=np.concatenate([first + one.owners for first, one in zip(firsts, series, strict=True)]),
            clock=np.concatenate([one.clocks for one in series]),
        )

    def __len__(self) -> int:
        return len(self.source)

    @property
    def lengths(self) -> ndarray:
        return self.stop - self.start

    @property
    def columns(self) -> int:
        return self.sources[0].width

    def subset(self, indices: ndarray) -> "Stretches":
        columns = self.source, self.start, self.stop, self.trajectory, self.clock
        return Stretches(self.sources, *(column[indices] for column in columns))

    def beginnings(self, count: int, rows: int) -> "Stretches":
        """Return at most ``count`` of the longest stretches, cut off where they have so many ``rows`` together."""
        longest = self.subset(np.argsort(-self.lengths, kind="stable")[:count])
        lengths = np.diff(np.minimum(longest.lengths.cumsum(), rows), prepend=0)
        return replace(longest, stop=longest.start + lengths).subset(lengths > 0)

    def rows(self, stretch: int, offsets: ndarray | slice) -> ndarray:
        """Return some rows of one stretch, counted from its start, in float64."""
        source = self.sources[self.source[stretch]]
        values = source.states[self.start[stretch] : self.stop[stretch]][offsets]
        return np.asarray(values if source.columns is None else values[:, source.columns], dtype=float)

    def chunks(self, multiple: int = 1) -> Iterator[tuple[int, int, ndarray]]:
        """Yield the stretch, the offset in it and the rows of chunks, whose lengths are multiples of ``multiple``."""
        size = multiple * max(1, CHUNK_VALUES // (multiple * self.columns))
        for stretch, length in enumerate(self.lengths // multiple * multiple):
            for offset in range(0, length, size):
                yield stretch, offset, self.rows(stretch, slice(offset, min(offset + size, length)))

    def pairs(self, lag: int, delays: int) -> Pairs:
        """Return all pairs that lie within one stretch."""
        counts = self.lengths - (lag + delays - 1)
        runs = np.column_stack([self.source, self.start + delays - 1, counts, self.stop])
        return Pairs(self.sources, runs[counts > 0], lag, delays)

    def in_canonical_order(self) -> "Stretches":
        """Order the trajectories by a hash of their values, so that the order in which they came has no effect."""
        rows = Pairs(self.sources, np.column_stack([self.source, self.start, self.lengths, self.stop]))
        ends = self.lengths.cumsum()
        hashes = _hashes(np.hstack([rows.take(ends - self.lengths)[0], rows.take(ends - 1)[0]]))
        _, firsts, owners = np.unique(self.trajectory, return_index=True, return_inverse=True)
        return self.subset(np.lexsort([self.trajectory, hashes[firsts][owners]]))

    def joined(self) -> "Stretches":
        """Join the arrays, unless they are large, so that a batch is one gather and not one for each trajectory."""
        arrays = [source.states for source in self.sources]
        if len(arrays) == 1 or sum(array.nbytes for array in arrays) > LARGE:
            return self
        rows = np.vstack([one.states if one.columns is None else one.states[:, one.columns] for one in self.sources])
        offsets = np.cumsum([0, *map(len, arrays)])[self.source]
        return self._within(rows, self.start + offsets, self.stop + offsets)

    def averaged(self, stride: int, periods: list[float]) -> "Stretches":
        """Return the means of each ``stride`` rows. What is left over at the end of a stretch is dropped."""
        if stride == 1:
            return self
        means = (mean_rows(rows.reshape(-1, stride, len(periods)), periods) for _, _, rows in self.chunks(stride))
        shortened = replace(self, clock=self.clock // stride)
        return shortened.refilled(means, self.lengths // stride, f"Averaging with stride={stride}")

    def refilled(self, chunks: Iterator[ndarray], lengths: ndarray, purpose: str, columns: int = 0) -> "Stretches":
        """Return stretches of the given ``lengths``, in memory, whose rows are those of ``chunks`` in turn."""
        shape = int(lengths.sum()), columns or self.columns
        require_memory(8 * shape[0] * shape[1], purpose, "Use part of the recording, with system.time_range.")
        rows, filled = np.empty(shape), 0
        for chunk in chunks:
            rows[filled : filled + len(chunk)] = chunk
            filled += len(chunk)
        stop = lengths.cumsum()
        return self._within(rows, stop - lengths, stop)

    def _within(self, rows: ndarray, start: ndarray, stop: ndarray) -> "Stretches":
        return replace(self, sources=(Source(rows, rows),), source=0 * self.source, start=start, stop=stop)


def _hashes(rows: ndarray) -> ndarray:
    bits = np.ascontiguousarray(rows).view(np.uint64)
    weights = np.random.default_rng(0).integers(2**63, size=bits.shape[1], dtype=np.uint64) * 2 + 1
    mixed = ((bits ^ (bits >> 32)) * weights).sum(axis=1)
    return (mixed ^ (mixed >> 32)) * HASH_FACTOR
