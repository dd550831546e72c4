"""Which rows of a table follow each other, by their ids, their order and their times."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.checks import positive_number
from koopower.data.clocks import as_numbers, find_clock
from koopower.data.ordering import in_order
from koopower.data.roles import Roles
from koopower.data.timeaxis import Steps, counted_steps, find_steps, is_even
from koopower.errors import InputError
from koopower.formats.options import Options
from koopower.formats.table import Clock, Table
from koopower.phrases import counted

JUMP_SAMPLE = 10_000
RESTARTED = "{} began a new trajectory, as the time or the row number starts again there"
UNTIMED = "{} had no time that could be read, and were dropped"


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
    clock = find_clock(table, roles, options)
    rows, joined = _by_trajectory(table, roles, present)
    if clock is None:
        notes = _cut_at_blocks(table, joined, values) if rows is None else []
        wanted = _in_range(options, None, _times_from_zero(joined, options.dt or table.dt or 1.0, options))
        return Timeline(rows, joined, Steps(table.dt, np.zeros_like(joined)), wanted, unit=table.time_unit, notes=notes)

    times, unit = as_numbers(clock)
    mended: Counter[str] = Counter()
    if not is_even(times if rows is None else times[rows], joined):
        rows = np.arange(len(times)) if rows is None else rows
        mended[UNTIMED] = int((np.isnan(times) & present).sum())
        rows, joined = _in_time_order(rows, joined, times, values, mended, f"{table.name}, {clock.name}")
    if rows is not None:
        clock, times = replace(clock, times=clock.times.iloc[rows]), times[rows]
    restarts = _restarts(times, joined)
    mended[RESTARTED] = int(restarts.sum())
    joined = joined & ~restarts
    notes = [_note(table.name, words, count) for words, count in mended.items() if count]

    if clock.counts_rows:
        wanted = _in_range(options, None, _times_from_zero(joined, options.dt or table.dt or 1.0, options))
        return Timeline(rows, joined, counted_steps(times, joined, table.dt), wanted, unit=table.time_unit, notes=notes)
    wanted = _in_range(options, clock.times, times)
    steps = find_steps(times, joined & wanted[:-1] & wanted[1:], table.name)
    return Timeline(rows, joined, steps, wanted, clock, times, unit, notes + steps.notes)


def _note(name: str, words: str, count: int) -> str:
    return f"In {name}, {(words.replace('were', 'was') if count == 1 else words).format(counted(count, 'row'))}."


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
    trajectories = []
    for own in np.split(rows, 1 + np.flatnonzero(~joined)):
        timed = own[~np.isnan(times[own])]

        def same_values(first: ndarray, second: ndarray, timed: ndarray = timed) -> ndarray:
            one, other = values[timed[first]], values[timed[second]]
            return ((one == other) | (np.isnan(one) & np.isnan(other))).all(axis=1)

        trajectories.append(timed[in_order(times[timed], same_values, mended, where)])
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
    if np.ptp(lengths) and not (changes[starts - 1] > np.quantile(within[:JUMP_SAMPLE], 0.99)).any():
        return []
    joined[starts - 1] = False
    return [f"Empty lines part {table.name} into {len(lengths):,} blocks, which were taken for trajectories."]


def _times_from_zero(joined: ndarray, dt: float, options: Options) -> ndarray:
    """Without a clock, each trajectory starts at time 0. Only ``time_range`` needs to know."""
    if options.time_range is None:
        return np.broadcast_to(0.0, len(joined) + 1)
    row = np.arange(len(joined) + 1)
    first = np.maximum.accumulate(np.where(np.concatenate([[True], ~joined]), row, 0))
    return np.round((row - first) * positive_number("dt", dt), 10)


def _in_range(options: Options, stamps: pd.Series | None, times: ndarray) -> ndarray:
    wanted = np.ones(len(times), dtype=bool)
    dated = stamps is not None and stamps.dtype.kind == "M"
    for bound, compare in zip(options.time_range or (None, None), (np.greater_equal, np.less_equal), strict=True):
        try:
            if bound is not None and dated and stamps is not None:
                wanted &= np.asarray(compare(stamps, pd.to_datetime(str(bound), utc=True)))
            elif bound is not None:
                wanted &= compare(times, float(bound))
        except ValueError:
            raise InputError(
                f"system.time_range has {bound!r}. Give {'a date' if dated else 'a number'}, or null."
            ) from None
    return wanted
