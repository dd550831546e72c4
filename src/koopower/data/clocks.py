"""The clock of a table: from a column, from several, from the file itself, or from an index."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.data.calendar import calendar_dates
from koopower.data.roles import Roles
from koopower.formats.dates import elapsed, read_dates
from koopower.formats.options import Options
from koopower.formats.table import Clock, Table

_UNIT = re.compile(r"[(\[]\s*([^)\]]{1,12}?)\s*[)\]]$|[_/ ]([fpnuµm]?s|sec|min|h|hours|days|years)$", re.I)
_COUNTED = re.compile(r"(?:decimal[ _]?)?(year|month|week|day|hour|minute|second)s?", re.I)


def find_clock(table: Table, roles: Roles, options: Options) -> Clock | None:
    if options.ignores_time:
        return None
    if roles.time is not None:
        return _column_clock(table, roles.time, options)
    if roles.calendar:
        name = " ".join(table.names[j] for j in roles.calendar.values())
        return Clock(name, calendar_dates(table, roles.calendar, options.date_format))
    if table.clock:
        return table.clock
    if index := table.index_clock:  # a given step overrules it, but its gaps and restarts still count
        return replace(index, unit=_unit(index.name), counts_rows=index.counts_rows or options.dt is not None)
    if roles.counter is not None:
        return Clock(table.names[roles.counter], pd.Series(table.numbers(roles.counter)), counts_rows=True)
    return None


def as_numbers(clock: Clock) -> tuple[ndarray, str | None]:
    """Return the times as float64, NaN where a row has none, and their unit."""
    if clock.times.dtype.kind in "mM":
        return elapsed(clock.times) if clock.times.notna().any() else (np.full(len(clock.times), np.nan), None)
    times = clock.times.to_numpy(dtype=float)
    return np.where(np.abs(times) < 1e300, times, np.nan), None if clock.counts_rows else clock.unit


def _column_clock(table: Table, column: int, options: Options) -> Clock:
    name, dates = table.names[column], read_dates(table, column, options.date_format)
    if dates is not None:
        return Clock(name, dates)
    return Clock(name, pd.Series(table.numbers(column), copy=False), _unit(name))


def _unit(name: str) -> str | None:
    if counted := _COUNTED.fullmatch(name):
        return counted[1].lower() + "s"
    return next(filter(None, found.groups())) if (found := _UNIT.search(name)) else None
