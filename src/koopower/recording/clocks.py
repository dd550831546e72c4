"""Clocks: where the time of each row comes from, which rows follow each other, and their step and its gaps."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import scipy
from numpy import ndarray

from koopower.errors import InputError
from koopower.formats.headings import stated_timing
from koopower.formats.options import Options
from koopower.formats.table import FIRST_CELLS, Clock, Table
from koopower.formats.times import MOSTLY, STEP_SLACK, bend, one_way_share, rise_evenly
from koopower.phrases import DAY, SECONDS, YEAR, counted
from koopower.recording.columns import Roles
from koopower.recording.dates import calendar_dates, date_like, elapsed, is_dated, read_dates
from koopower.recording.missing import LARGEST

_UNIT = re.compile(r"[(\[]\s*([^)\]]{1,12}?)\s*[)\]]$|[_/ ]([fpnuµm]?s|sec|min|h|hours|days|years)$", re.I)
_COUNTED = re.compile(r"(?:decimal[ _]?)?(year|month|week|day|hour|minute|second)s?", re.I)

SERIAL_DAYS = (10_000, 80_000)  # a spreadsheet counts days from 1900, and these are 1927 and 2119
JITTER = 0.02  # of a step, by which an even clock may be off
WOBBLE = 0.1  # of a step; a few steps that are off by less are not worth a cut
GAP = 1.5  # steps, from which a row may be missing
FEW_ODD_STEPS, ODD_SHARE = 3, 0.02  # up to so many are cut out, and more call for resampling
UNEVEN_GAP = 3  # of the steps around it, where all are uneven
NEIGHBOURS = 7  # steps, which show the rate at one place; more gaps in a row are a change of it

STANDING = 0.3  # of the rows, beyond which cuts would leave too little

# What can be done to rows, in words that take their number.
REVERSED = "{} were newest first, and were reversed"
SORTED = "{} were out of order, and were sorted by time"
REPEATED = "{} repeated the one before, and were dropped"
EXTRA = "{} lay between two regular readings, and were dropped"
RESTARTED = "{} began a new trajectory, as the time or the row number starts again there"
STOOD = "time stands still or goes back at {}, where it was cut"
ODD = "time takes an odd step at {}, where it was cut"
UNTIMED = "{} had no time that could be read, and were dropped"


@dataclass(frozen=True)
class Steps:
    """``gaps`` says for each row but the last whether the next is not a step on. ``uneven`` rows need resampling."""

    dt: float | None
    gaps: ndarray
    uneven: bool = False
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Timeline:
    """Position i here is row ``rows[i]`` of the table; ``rows`` is None if that is row i.

    ``joined`` (T − 1,) says which neighbours belong to one trajectory, and ``steps`` which of those are a step apart.
    ``wanted`` says which rows lie in ``time_range``.
    """

    rows: ndarray | None
    joined: ndarray
    steps: Steps
    wanted: ndarray
    clock: Clock | None = None
    times: ndarray | None = None
    unit: str | None = None
    notes: list[str] = field(default_factory=list)


def find_timeline(table: Table, roles: Roles, options: Options, values: ndarray, present: ndarray) -> Timeline:
    """``values`` are the table's numbers, and ``present`` says which of its rows have a whole state."""
    clock = _find_clock(table, roles, options)
    rows, joined = _by_trajectory(table, roles, present)
    if clock is None:
        notes = _cut_at_blocks(table, joined, values) if rows is None else []
        return _counted_timeline(table, options, rows, joined, np.zeros_like(joined), notes)

    times, unit = _as_numbers(clock)
    mended: Counter[str] = Counter()
    if not _is_even(times if rows is None else times[rows], joined):
        rows = np.arange(len(times)) if rows is None else rows
        mended[UNTIMED] = int((np.isnan(times) & present).sum())
        rows, joined = _in_time_order(rows, joined, times, values, mended, f"{table.name}, {clock.name}")
    if rows is not None:
        clock, times = replace(clock, times=clock.times.iloc[rows]), times[rows]
    restarts = _restarts(times, joined)
    mended[RESTARTED] = int(restarts.sum())
    joined = joined & ~restarts
    notes = [note for words, count in mended.items() for note in _noted(table.name, words, count)]

    if clock.counts_rows:
        rises = np.diff(times)
        usual = np.median(rises[joined]) if joined.any() else 1
        return _counted_timeline(table, options, rows, joined, joined & ((rises <= 0) | (rises > GAP * usual)), notes)
    wanted = _in_range(options, clock.times, times)
    steps = _find_steps(times, joined & wanted[:-1] & wanted[1:], table.name)
    return Timeline(rows, joined, steps, wanted, clock, times, unit, notes + steps.notes)


def _counted_timeline(
    table: Table, options: Options, rows: ndarray | None, joined: ndarray, gaps: ndarray, notes: list[str]
) -> Timeline:
    """Where rows are only counted, the file may state their step, and each trajectory starts at time 0."""
    stated, wanted = stated_timing(table, options), np.ones(len(joined) + 1, dtype=bool)
    if options.time_range:
        row = np.arange(len(wanted))
        first = np.maximum.accumulate(np.where(np.concatenate([[True], ~joined]), row, 0))
        wanted = _in_range(options, None, np.round((row - first) * (options.dt or stated.dt or 1.0), 10))
    return Timeline(rows, joined, Steps(stated.dt, gaps), wanted, unit=stated.unit, notes=stated.notes + notes)


# The clock


def _find_clock(table: Table, roles: Roles, options: Options) -> Clock | None:
    """Return the time of each row: from a column, from several, from the file itself, or from an index."""
    if options.ignores_time:
        return None
    dates = calendar_dates(table, roles.calendar, options.date_format) if roles.calendar else None
    if roles.time is not None:
        clock = _column_clock(table, roles.time, options)
        return clock if dates is None or clock.unit else replace(clock, unit=_unit_by_dates(clock, dates))
    if dates is not None:
        return Clock(" ".join(table.names[j] for j in roles.calendar.values()), dates)
    if stated := table.clock:
        is_text = pd.api.types.infer_dtype(stated.times) == "string"
        may_spell_dates = is_text or (stated.unit is None and stated.times.dtype.kind in "iuf")
        column = Table(table.name, stated.times.to_frame(0), [stated.name])
        dates = read_dates(column, 0, options.date_format) if may_spell_dates else None
        if dates is None and is_text:
            return replace(stated, times=pd.Series(column.numbers(0)))
        return stated if dates is None else replace(stated, times=dates)
    if index := table.index_clock:  # a given step overrules it, but its gaps and restarts still count
        return replace(index, unit=_unit(index.name), counts_rows=index.counts_rows or options.dt is not None)
    if roles.counter is not None:
        return Clock(table.names[roles.counter], pd.Series(table.numbers(roles.counter)), counts_rows=True)
    return None


def _as_numbers(clock: Clock) -> tuple[ndarray, str | None]:
    """Return the times as float64, NaN where a row has none, and their unit."""
    if clock.times.dtype.kind not in "iuf":
        return elapsed(clock.times)
    times = clock.times.to_numpy(dtype=float)
    usable = np.abs(times) < LARGEST
    return times if usable.all() else np.where(usable, times, np.nan), None if clock.counts_rows else clock.unit


def _unit_by_dates(clock: Clock, dates: pd.Series) -> str | None:
    """Return the unit in which a clock counts, if that agrees with the dates beside it."""
    times = _as_numbers(clock)[0]
    seconds = (dates.max() - dates.min()).total_seconds() / (np.nanmax(times) - np.nanmin(times))
    sizes = {unit: SECONDS[unit] for unit in ("ms", "s", "minutes", "hours", "days")} | {"years": YEAR}
    return next((unit for unit, size in sizes.items() if abs(seconds / size - 1) < JITTER), None)


def _column_clock(table: Table, column: int, options: Options) -> Clock:
    name, dates = table.names[column], read_dates(table, column, options.date_format)
    if dates is not None:
        return Clock(name, dates)
    times = pd.Series(table.numbers(column), copy=False)
    is_serial = re.search("date|datum", name, re.I) and times.dropna().between(*SERIAL_DAYS).all()
    return Clock(name, times, _unit(name) or ("days" if is_serial else None))


def _unit(name: str) -> str | None:
    if counted := _COUNTED.fullmatch(name):
        return counted[1].lower() + "s"
    return next(filter(None, found.groups())) if (found := _UNIT.search(name)) else None


# The step


def _is_even(times: ndarray, joined: ndarray) -> bool:
    """The usual case, in few passes. ``joined`` (T − 1,) says which neighbouring rows belong to one trajectory."""
    steps = np.diff(times) if joined.all() else np.diff(times)[joined]
    return len(steps) > 0 and bool(0 < steps.max() < (1 + 1e-6) * steps.min())


def _find_steps(times: ndarray, joined: ndarray, name: str) -> Steps:
    steps = np.diff(times)
    forward = joined & (steps > 0)
    if not forward.any():
        return Steps(None, joined)
    if joined.all() and _is_even(times, joined):
        return Steps(_shortest((times[-1] - times[0]) / len(steps), np.ptp(steps) / len(steps)), ~joined)
    notes = _noted(name, STOOD, np.sum(joined & ~forward))
    usual = float(np.quantile(steps[forward], 0.5, method="lower"))
    regular = forward & (steps <= (GAP + 1e-6) * usual)
    odd = regular & (np.abs(steps - usual) > JITTER * usual)
    if odd.any() and _is_rounding(times, regular):
        odd[:] = False
    rate_changes = np.convolve(forward & ~regular, np.ones(NEIGHBOURS + 1)).max() > NEIGHBOURS
    if odd.sum() > max(FEW_ODD_STEPS, ODD_SHARE * regular.sum()) or rate_changes:
        return _uneven_steps(steps, joined, name, notes)
    odd &= np.abs(steps - usual) > WOBBLE * usual
    regular &= ~odd
    dt = float(steps[regular].mean())
    doubt = np.abs(steps[regular] - dt).max() / regular.sum()
    return Steps(_shortest(dt, doubt), joined & ~regular, notes=notes + _noted(name, ODD, odd.sum()))


def _uneven_steps(steps: ndarray, joined: ndarray, name: str, notes: list[str]) -> Steps:
    """Any step will do for the grid, so it is the mean one in two digits. No spline is to bridge much more."""
    forward = joined & (steps > 0)
    local = forward.copy()
    usual = scipy.ndimage.median_filter(steps[forward], NEIGHBOURS, mode="mirror")
    local[forward] = steps[forward] <= UNEVEN_GAP * usual
    dt = float(f"{steps[local].mean():.2g}")
    bridged = forward & ((local & (steps <= (1 + UNEVEN_GAP) * dt)) | (steps <= GAP * dt))
    shortest, longest = steps[bridged].min(), steps[bridged].max()
    note = (
        f"In {name}, time runs unevenly, in steps of {shortest:.3g} to {longest:.3g}, so {int(bridged.sum()) + 1:,} "
        f"rows were resampled to a step of {dt:.3g} by a cubic spline."
    )
    return Steps(dt, joined & ~bridged, uneven=True, notes=[*notes, note])


def _shortest(dt: float, doubt: float) -> float:
    """Return the step with no more digits than the times determine."""
    roundings = (float(f"{dt:.{digits}g}") for digits in range(1, 18))
    return next(short for short in roundings if abs(short - dt) <= 2 * doubt + 1e-12 * dt)


def _is_rounding(times: ndarray, regular: ndarray) -> bool:
    """Whether each unbroken stretch stays on an even grid, to within the digits with which times were written."""
    steps = np.diff(times)[regular]
    dt = steps.mean()
    if np.abs(steps - dt).max() <= JITTER * dt:
        return True
    slack = 1.01 * min(_resolution(times[np.isfinite(times)], dt), dt / 2)
    for stretch in np.split(times, np.flatnonzero(~regular) + 1):
        span = dt * (len(stretch) - 1)
        if span and max(bend(stretch), abs(np.ptp(stretch) - span) - JITTER * span) > slack:
            return False
    return True


def _resolution(known: ndarray, dt: float) -> float:
    """Return how coarsely the largest times were written: to a decimal or a second, or in single precision."""
    largest = np.sort(np.abs(known))[-FIRST_CELLS:]
    resolution = WOBBLE * dt  # a logger's clock may wobble about the grid, as long as it does not drift
    for unit in (*10.0 ** np.arange(6, -10, -1), 1 / DAY, 1e-3 / DAY):
        if unit <= dt / 2 and np.allclose(largest / unit, np.round(largest / unit), rtol=0, atol=1e-4):
            resolution = max(resolution, unit)
    if np.array_equal(known, known.astype(np.float32)):
        resolution = max(resolution, float(np.spacing(np.float32(largest[-1]))))
    return resolution


# The order of the rows


def _in_order(order: ndarray, times: ndarray, values: ndarray, mended: Counter[str], where: str) -> ndarray:
    """Return the rows of one trajectory to keep, in their order, and count what was done in ``mended``."""
    order = order[~np.isnan(times[order])]
    steps = np.diff(times[order])
    if np.sum(steps < 0) > MOSTLY * np.count_nonzero(steps):
        order = order[::-1]
        mended[REVERSED] += len(order)
    if _is_unsorted(times[order]):
        sorting = np.argsort(times[order], kind="stable")
        mended[SORTED] += int(np.count_nonzero(sorting != np.arange(len(order))))
        order = order[sorting]

    ties = np.flatnonzero(np.diff(times[order]) == 0)
    same = np.isclose(values[order[ties]], values[order[ties + 1]], rtol=0, atol=0, equal_nan=True)
    repeats = 1 + ties[same.all(axis=1)]
    mended[REPEATED] += len(repeats)
    _require_moving(times[order], len(ties) - len(repeats), where)
    order = np.delete(order, repeats)
    extras = _extra_readings(times[order])
    mended[EXTRA] += len(extras)
    return np.delete(order, extras)


def _is_unsorted(times: ndarray) -> bool:
    """Time that restarts also steps back, but it goes over the same span again: sorting would interleave the runs."""
    steps, sorted_steps = np.diff(times), np.diff(np.sort(times))
    if not (steps < 0).any() or np.mean(sorted_steps == 0) > ODD_SHARE:
        return False
    if one_way_share(steps) < MOSTLY:  # in a random order half of the steps go back
        return True
    usual = np.median(steps[steps > 0])
    return bool(np.sum(sorted_steps < usual / 2) <= np.sum(np.abs(steps) < usual / 2))


def _require_moving(times: ndarray, standing: int, where: str) -> None:
    if standing > max(2, STANDING * len(times)):
        raise InputError(
            f"{where}: time stands still on {standing:,} of {len(times):,} rows. If they belong to several "
            "trajectories, name their id in system.trajectory_column. If the times are only coarsely written, "
            f"set system.time_column=none and system.dt, which is about {np.ptp(times) / (len(times) - 1):.3g} here."
        )


def _extra_readings(times: ndarray) -> ndarray:
    """Return the rows that split one usual step into two, where nearly all other steps are the usual one."""
    steps = np.diff(times)
    if not rise_evenly(steps):
        return np.empty(0, dtype=int)
    usual = np.median(steps)
    off_grid = np.abs(steps[:-1] + steps[1:] - usual)
    found = np.flatnonzero((steps[:-1] > 0) & (steps[1:] > 0) & (off_grid < STEP_SLACK * usual))
    # Of two rows that nearly coincide, either seems to split a step.
    doubled = np.flatnonzero(np.diff(found) == 1)
    worse = np.where(off_grid[found[doubled]] > off_grid[found[doubled + 1]], doubled, doubled + 1)
    return 1 + np.delete(found, worse)


def _noted(name: str, words: str, count: int) -> list[str]:
    told = (words.replace("were", "was") if count == 1 else words).format(counted(count, "row"))
    return [f"In {name}, {told}."] if count else []


def _restarts(times: ndarray, joined: ndarray) -> ndarray:
    """Return the steps at which time goes back by most of the way that it had come."""
    before, after = times[:-1], times[1:]
    restarts = joined & (after < before)
    back = np.flatnonzero(restarts)
    beginnings = np.flatnonzero(np.concatenate([[True], ~joined]))
    start = times[beginnings[np.searchsorted(beginnings, back, side="right") - 1]]
    restarts[back] = after[back] - start <= (before[back] - start) / 2
    return restarts


def _by_trajectory(table: Table, roles: Roles, present: ndarray) -> tuple[ndarray | None, ndarray]:
    """Return the rows sorted by trajectory, or None if they are so already, and which neighbours share one."""
    if roles.trajectory is None and table.groups is None:
        joined = np.ones(len(table) - 1, dtype=bool)
        joined[table.breaks - 1] = False
        return None, joined
    ids = table.groups if roles.trajectory is None else pd.factorize(table.raw(roles.trajectory))[0]
    assert ids is not None
    if (lost := (ids < 0) & present).any():
        where = table.where(int(lost.argmax()), roles.trajectory or 0)
        raise InputError(f"{where}: the trajectory id is missing. Fill it in on every row.")
    rows = np.flatnonzero(ids >= 0)
    rows = rows[np.argsort(ids[rows], kind="stable")]
    if not len(rows):
        raise InputError(f"{table.name} has no row with both an id and a state. Check system.trajectory_column.")
    return rows, np.diff(ids[rows]) == 0


def _in_time_order(
    rows: ndarray, joined: ndarray, times: ndarray, values: ndarray, mended: Counter[str], where: str
) -> tuple[ndarray, ndarray]:
    trajectories = [_in_order(own, times, values, mended, where) for own in np.split(rows, 1 + np.flatnonzero(~joined))]
    owners = np.repeat(np.arange(len(trajectories)), [*map(len, trajectories)])
    if not len(owners):
        raise InputError(f"{where}: no row has both a time and a state. Check system.time_column.")
    return np.concatenate(trajectories), np.diff(owners) == 0


def _cut_at_blocks(table: Table, joined: ndarray, values: ndarray) -> list[str]:
    """Without a clock, empty lines part trajectories if the blocks are of one length, or if the state jumps there."""
    starts = table.find_blocks() if table.find_blocks else np.empty(0, dtype=int)
    starts = starts[starts < len(table)]
    lengths = np.diff([0, *starts, len(table)])
    if not len(starts) or np.median(lengths) < 2:
        return []
    with np.errstate(all="ignore"):
        changes = np.nansum((np.diff(values, axis=0) / np.nanstd(values, axis=0)) ** 2, axis=1)
    within = np.delete(changes, starts - 1)
    if np.ptp(lengths) and not (changes[starts - 1] > np.quantile(within, 0.99)).any():
        return []
    joined[starts - 1] = False
    return [f"Empty lines part {table.name} into {len(lengths):,} blocks, which were taken for trajectories."]


def _in_range(options: Options, stamps: pd.Series | None, times: ndarray) -> ndarray:
    wanted = np.ones(len(times), dtype=bool)
    dated = stamps is not None and is_dated(stamps)
    for bound, compare in zip(options.time_range or (None, None), (np.greater_equal, np.less_equal), strict=True):
        try:
            if bound is not None and dated and stamps is not None:
                wanted &= np.asarray(compare(stamps, date_like(str(bound), stamps.dropna().iloc[0])))
            elif bound is not None:
                wanted &= compare(times, float(bound))
        except ValueError:
            raise InputError(
                f"system.time_range has {bound!r}. Give {'a date' if dated else 'a number'}, or null."
            ) from None
    return wanted
