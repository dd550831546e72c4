"""One table as numbers on a time axis, cut into unbroken stretches."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.data.dates import elapsed, read_dates
from koopower.data.options import Options
from koopower.data.pairs import CHUNK_VALUES
from koopower.data.roles import Roles
from koopower.data.table import Table
from koopower.data.timeaxis import step_and_gaps
from koopower.errors import InputError, positive_number

_UNIT = re.compile(r"[(\[]\s*([^)\]]{1,12}?)\s*[)\]]$|[_/ ]([fpnuµm]?s|sec|min|h|hours|days|years)$", re.I)


@dataclass(frozen=True)
class Series:
    """``values[:, columns]`` is the state. Each row of ``stretches`` is the (start, stop) of rows with no break.

    ``owners`` has the trajectory of each stretch, and ``clocks`` its first time, in rows. ``times`` has each row's time
    as the table gives it: a number, a duration or a date.
    """

    values: ndarray
    columns: ndarray | None
    stretches: ndarray
    owners: ndarray
    clocks: ndarray
    times: pd.Series | None
    dt: float | None
    time_unit: str | None
    trajectories: int
    gaps: int
    missing: int


def to_series(table: Table, roles: Roles, options: Options) -> Series:
    columns: ndarray | None = None
    if isinstance(table.cells, ndarray) and table.cells.dtype.kind in "biuf":
        values = table.cells
        columns = None if roles.state == list(range(values.shape[1])) else np.array(roles.state)
    else:
        values = np.array([table.numbers(j) for j in roles.state]).T
    present = _present(table, roles, values, columns)
    stamps, times, unit = _times(table, roles, options)

    rows = None  # the table's row behind each row here, once they differ
    if times is not None and (blank := np.isnan(times) & ~present).any():
        rows = np.flatnonzero(~blank)
    joined = np.ones(len(values) - 1, dtype=bool)
    joined[table.breaks - 1] = False
    if roles.trajectory is not None:
        rows, joined = _group(table, roles.trajectory, present, rows)
    elif rows is not None:
        joined = np.diff(np.searchsorted(table.breaks, rows, side="right")) == 0
    if rows is not None and (len(rows) < len(values) or (np.diff(rows) != 1).any()):
        values, present = values[rows], present[rows]
        if times is not None and stamps is not None:
            times, stamps = times[rows], stamps.iloc[rows]
    if not len(values):
        raise InputError(f"{table.name} has no row with both a time and a state. Check system.time_column.")
    trajectories = int((~joined).sum()) + 1

    wanted = _in_range(options, stamps, times, joined, table.dt)
    dt, gaps = table.dt, np.zeros_like(joined)
    if times is not None and (column := roles.time) is not None:
        present &= np.isfinite(times)
        timed = np.isfinite(times) & wanted
        dt, gaps = step_and_gaps(
            times, joined & timed[:-1] & timed[1:], lambda row: table.where(row if rows is None else rows[row], column)
        )
    usable = present & wanted
    linked = joined & ~gaps & usable[:-1] & usable[1:]
    starts = np.flatnonzero(usable & ~np.concatenate([[False], linked]))
    stops = np.flatnonzero(usable & ~np.concatenate([linked, [False]])) + 1
    missing = int((wanted & ~present)[starts[0] : stops[-1]].sum()) if len(starts) else int((wanted & ~present).sum())
    return Series(
        values=values,
        columns=columns,
        stretches=np.column_stack([starts, stops]),
        owners=np.searchsorted(np.flatnonzero(~joined), starts),
        clocks=starts
        if times is None or dt is None
        else np.round((times[starts] - times[starts[:1]]) / dt).astype(int),
        times=stamps,
        dt=dt,
        time_unit=unit,
        trajectories=trajectories,
        gaps=int(gaps.sum()),
        missing=missing,
    )


def _present(table: Table, roles: Roles, values: ndarray, columns: ndarray | None) -> ndarray:
    """Return which rows have every value, reading in chunks."""
    present = np.ones(len(values), dtype=bool)
    size = max(1, CHUNK_VALUES // values.shape[1])
    for start in range(0, len(values), size):
        chunk = values[start : start + size] if columns is None else values[start : start + size, columns]
        if not np.isfinite(chunk).all():
            present[start : start + size] = ~np.isnan(chunk).any(axis=1)
            for row, j in np.argwhere(np.isinf(chunk))[:1]:
                raise InputError(
                    f"{table.where(start + row, roles.state[j])}: the value is infinite (inf). "
                    "Correct it, or replace it by NaN to mark it as missing."
                )
    return present


def _times(table: Table, roles: Roles, options: Options) -> tuple[pd.Series | None, ndarray | None, str | None]:
    """Return the time column as it was given, as numbers, and the unit of those."""
    if roles.time is None:
        return None, None, None
    dates = read_dates(table, roles.time, options.date_format)
    if dates is not None:
        return dates, *elapsed(dates)
    name, times = table.names[roles.time], table.numbers(roles.time)
    unit = next(filter(None, found.groups())) if (found := _UNIT.search(name)) else None
    if counted := re.fullmatch("(year|month|week|day|hour|minute|second)s?", name, re.I):
        unit = counted[1].lower() + "s"
    return pd.Series(times, copy=False), np.where(np.isinf(times), np.nan, times), unit


def _group(table: Table, column: int, present: ndarray, rows: ndarray | None) -> tuple[ndarray, ndarray]:
    """Return the rows sorted by trajectory, and which neighbours among them share one."""
    ids = pd.factorize(table.raw(column))[0]
    if (lost := (ids < 0) & present).any():
        raise InputError(
            f"{table.where(int(lost.argmax()), column)}: the trajectory id is missing. Fill it in on every row."
        )
    rows = np.arange(len(ids)) if rows is None else rows
    rows = rows[ids[rows] >= 0]
    rows = rows[np.argsort(ids[rows], kind="stable")]
    return rows, np.diff(ids[rows]) == 0


def _in_range(
    options: Options, stamps: pd.Series | None, times: ndarray | None, joined: ndarray, dt: float | None
) -> ndarray:
    """Return which rows lie in ``time_range``. With no time column, each trajectory starts at time 0."""
    wanted = np.ones(len(joined) + 1, dtype=bool)
    if options.time_range is None:
        return wanted
    dated = stamps is not None and stamps.dtype.kind == "M"
    if times is None:
        row = np.arange(len(wanted))
        first = np.maximum.accumulate(np.where(np.concatenate([[True], ~joined]), row, 0))
        times = np.round((row - first) * positive_number("dt", options.dt or dt or 1.0), 10)
    for bound, compare in zip(options.time_range, (np.greater_equal, np.less_equal), strict=True):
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
