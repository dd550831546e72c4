"""Dates: their spellings in one column or in several, their time zones, and arithmetic in their calendars.

A date is pandas' own, with a time zone only if its source states one, or cftime's in the calendar of a climate model.
"""

import math
import re
import warnings
from collections.abc import Callable
from datetime import timedelta, timezone
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.errors import InputError
from koopower.formats.base import HEAD_ROWS
from koopower.formats.table import FEW_COLUMNS, FIRST_CELLS, MANY_ROWS, MISSING, Table, as_text, bare_name
from koopower.formats.times import (
    CLOCK,
    DATE,
    NEARLY_ALL,
    STEP_SLACK,
    TIME_OF_DAY,
    ZONE,
    are_usual,
    days_per_month,
    months_later,
    mostly,
    one_way_share,
    split_zones,
)
from koopower.phrases import DAY, HOUR, MINUTE

HEAD, FIRST_ROWS = slice(FIRST_CELLS), slice(MANY_ROWS)
UNREAD_SHARE = 0.001  # of the cells, and one more, may be no date; their rows count as missing
MONTH_SLACK = 3  # days, by which the lengths of months differ
FINE_STEP = 1e-6  # days, about 0.1 s; finer steps need microseconds in their dates

COMPACT = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}  # by their digits
LONGEST_COUNT = 60  # of plain numbers in a row that can pass for dates
PIVOT = 69  # a year of two digits from here on is in the 1900s
_YEAR_LAST = re.compile(r"\w{3} (\w{3} +\d\d?) (\d\d:\d\d.*) (\d{4})")  # as C's ctime writes a date

YEARS = (1000, 2500)  # a number outside these is no year, and starts no date
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_DAYS = ["day", "day of the year", "date"]
# Each part of a date: the names that it goes by, its range, and the parts under one of which it must stand. So "mm" is
# the month, or the minute under an hour, and beside a year alone "min" is a minimum and "day" the day of the year.
PARTS: dict[str, tuple[str, tuple[float, float], list[str]]] = {
    "year": (r"years?|yr|yy|yyyy|jahr|jaar|ann[ée]e|a[nñ]n?o", (0, YEARS[1]), []),
    "quarter": (r"quarters?|qtr|quartal", (1, 4), ["year"]),
    "month": (r"months?|mon|mo|mm|monat|mois", (1, 12), ["year"]),
    "day": (r"days?|dy|dd|tag|jour", (1, 31), ["month"]),
    "day of the year": (r"doy|ddd|jd|[jy]?days?|julian([ _]?day)?|day[ _]?of[ _]?(the[ _])?year", (0, 367), ["year"]),
    "week": (r"(iso[ _]?)?weeks?|wk|woche|kw", (1, 53), ["year"]),
    "hour": (r"hours?|hr|hh|stunde|heure", (0, 24), _DAYS),
    "hhmm": (r"hhmm|hrmn|(hour|hr)[ _]?min(ute)?", (0, 2400), _DAYS),
    "minute": (r"minutes?|min|mn|mm|mi", (0, 59), ["hour"]),
    "second": (r"seconds?|sec|ss", (0, 60), ["minute", "hhmm"]),
}
FRACTIONAL = ("day of the year", "hour", "second")
SECONDS = {"day": DAY, "day of the year": DAY, "hour": HOUR, "minute": MINUTE, "second": 1}
# The orders in which neighbouring columns hold those parts, for columns whose names do not tell.
LAYOUTS = [
    (*date, *time)
    for date in (
        ("year", "month", "day"),
        ("year", "day of the year"),
        ("day", "month", "year"),
        ("month", "day", "year"),
    )
    for time in (("hour", "minute", "second"), ("hhmm", "second"))
] + [("month", "year"), ("year", "quarter"), ("year", "week")]
YEAR_ENDS = {"day of the year": 360, "week": 52, "quarter": 4}  # which such a count reaches before its year turns


# Dates in one column


def read_dates(table: Table, column: int, date_format: str | None) -> pd.Series | None:
    """Return a column as dates or durations, or None if it holds plain numbers."""
    cells = table.raw(column)
    if isinstance(cells.dtype, pd.PeriodDtype):
        return cells.dt.to_timestamp()
    if cells.dtype.kind in "mM":
        return cells
    if cells.dtype.kind not in "iuf" and not date_format and not table.try_numbers(column, HEAD)[1].any():
        cells = pd.Series(table.numbers(column))
    if cells.dtype.kind in "iuf":
        date_format = date_format or _compact_format(cells, table.names[column])
        if date_format is None:
            return None
        cells = cells.round().astype("Int64")
    text = as_text(cells)
    text = text.where(~text.str.lower().isin(MISSING))
    local, offsets = _without_zones(text)
    readings = _readings(local, date_format and re.sub(r" ?%[zZ]$", "", date_format))
    if not readings:
        return None
    return _in_zone(_best_reading(readings, text, lambda row: table.where(row, column)), offsets)


def _without_zones(text: pd.Series) -> tuple[pd.Series, pd.Series | None]:
    """Return the local time of each cell, and its offset from UTC if the cells state one."""
    if any(map(_YEAR_LAST.fullmatch, text.dropna().iloc[HEAD])):
        text = text.str.replace(_YEAR_LAST, r"\1 \3 \2", regex=True)
    return split_zones(text) if any(map(ZONE.fullmatch, text.dropna().iloc[HEAD])) else (text, None)


def _in_zone(local: pd.Series, offsets: pd.Series | None) -> pd.Series:
    """The offset may change, as with summer time. All dates get that of the latest, where a forecast goes on."""
    if offsets is None or local.dtype.kind != "M":
        return local
    instants = (local - offsets).dt.tz_localize("UTC")
    return instants.dt.tz_convert(timezone(offsets[instants.idxmax()]))


def _readings(text: pd.Series, date_format: str | None) -> list[pd.Series]:
    """Return the ways in which the cells can be read as times: two, if the day or the month may be first."""
    head = text.dropna().iloc[HEAD]
    if date_format and len(head):
        return [_parsed(text, date_format)]
    if mostly(CLOCK, head):
        return [_past_midnight(pd.to_timedelta(text.str.replace(",", "."), errors="coerce"))]
    example = next(filter(DATE.fullmatch, head), None)
    if example is None:
        return []
    if re.match(r"\d{4}-\d\d", example):
        return [_parsed(text, "ISO8601")]

    has_short_years, spellings = not re.search(r"(?<!\d)\d{4}(?!\d)", example.partition(":")[0]), ["mixed"]
    if numeric := re.match(r"\d\d?([-/.])\d", example):
        year = "%y" if has_short_years else "%Y"
        spellings = [numeric[1].join([*order, year]) for order in (("%d", "%m"), ("%m", "%d"))]
    days = text.str.replace(r",?[T :]+\d\d?:\d\d.*", "", regex=True)
    since_midnight = _times_of_day(text.str.replace(r"^.*?(?:[T :](\d\d?:\d\d.*))?$", r"\1", regex=True))
    return [_one_century(_parsed(days, spelling), has_short_years) + since_midnight for spelling in spellings]


def _parsed(text: pd.Series, spelling: str) -> pd.Series:
    """A stray cell with a zone among those without is taken to UTC."""
    with warnings.catch_warnings(action="ignore"):
        return pd.to_datetime(text, format=spelling, errors="coerce", utc=True).dt.tz_localize(None)


def _past_midnight(clocks: pd.Series) -> pd.Series:
    """A time of day starts again at midnight."""
    day = pd.Timedelta(days=1)
    return clocks if clocks.max() >= day else clocks + day * (clocks.ffill().diff() < -0.75 * day).cumsum()


def _times_of_day(text: pd.Series) -> pd.Series:
    """Return the time since midnight, which is 0 for an empty cell. A long record repeats its times."""
    codes, clocks = text.factorize(use_na_sentinel=False)
    times = _parsed(pd.Series("2000-01-01 " + clocks.str.replace(",", ".")), "mixed") - pd.Timestamp("2000-01-01")
    return times.iloc[codes].set_axis(text.index)


def _one_century(dates: pd.Series, short_years: bool) -> pd.Series:
    """Mend the jump back by a century that two-digit years make at the parser's pivot."""
    known = dates.dropna()
    jumps = known.index[known.diff() < pd.Timedelta(days=-90 * 365)] if short_years else []
    if len(jumps) != 1:
        return dates
    return dates.where(dates.index >= jumps[0], dates - pd.DateOffset(years=100))


def _best_reading(readings: list[pd.Series], text: pd.Series, where: Callable[[int], str]) -> pd.Series:
    """Day first or month first: a wrong reading fails or jumps about, so the evener one is right."""
    faults = [(one.isna().sum(), _unevenness(one)) for one in readings] if len(readings) > 1 else [()]
    best, *rivals = (one for one, fault in zip(readings, faults, strict=True) if fault == min(faults))
    unread = best.isna() & text.notna()
    if unread.sum() > UNREAD_SHARE * len(text) + 1 or best.isna().all():
        row = unread.argmax()
        raise InputError(
            f"{where(row)}: {text.iloc[row]!r} is not a date like the others. "
            "Correct it, or give the spelling, as in \"system.date_format='%d/%m/%Y'\"."
        )
    if rivals and not best.equals(rivals[0]):
        row = ((best != rivals[0]) & text.notna()).argmax()
        raise InputError(
            f"{where(row)}: {text.iloc[row]!r} may have the day or the month first. "
            "Say which, as in \"system.date_format='%d/%m/%Y'\"."
        )
    return best


def _unevenness(dates: pd.Series) -> int:
    """Return the number of steps that are not the usual one."""
    steps = np.diff(elapsed(dates.dropna())[0])
    return int(np.sum(~are_usual(steps))) if len(steps) else 0


def _compact_format(cells: pd.Series, name: str) -> str | None:
    """Recognise whole numbers such as 19580329 as dates, if the first of them all are."""
    first = cells.dropna().iloc[:HEAD_ROWS]
    fitting = (one for digits, one in COMPACT.items() if YEARS[0] < first.median() / 10 ** (digits - 4) < YEARS[1])
    spelling = next(fitting, None)
    if spelling is None or (first % 1 != 0).any():
        return None
    if spelling != "%Y%m%d" and len(first) <= LONGEST_COUNT and not re.search("date|month|yyyy", name, re.I):
        return None
    # Under the name of a date, one bad cell is an error to report, not a sign of plain numbers.
    enough = NEARLY_ALL if "date" in name.lower() else 1
    return spelling if _parsed(first.astype("int64").astype(str), spelling).notna().mean() >= enough else None


# Dates in several columns


def calendar_columns(table: Table) -> dict[str, int]:
    """Return the column of each part of the date, if it is spread over several."""
    parts = _date_and_clock(table)
    if "clock" not in parts:
        named = _named_parts(table, {}), _named_parts(table, parts)
        parts = max(*named, _parts_by_layout(table, named[0].get("year")), key=len)
    return parts if len(parts) > 1 else {}


def calendar_dates(table: Table, parts: dict[str, int], date_format: str | None = None) -> pd.Series:
    """Return the dates that the columns of ``calendar_columns`` make together."""
    numbers = {part: _numbers(table, parts[part], part)[0] for part in PARTS if part in parts}
    days = read_dates(table, parts["date"], date_format) if "date" in parts else None
    if "clock" not in parts:
        return _assembled(numbers, days)
    clocks, offsets = _without_zones(as_text(table.raw(parts["clock"])))
    return _in_zone(days + _times_of_day(clocks).where(clocks != ""), offsets)


def tells_rows_apart(dates: pd.Series) -> bool:
    return bool((dates.diff() != pd.Timedelta(0)).mean() > NEARLY_ALL)


def repeating_columns(table: Table, columns: list[int], dates: Callable[[], pd.Series | None]) -> list[int]:
    """Return those of the ``columns`` that say again a part of the ``dates``, from 0 or 1, and with any fraction."""
    values = {j: table.try_numbers(j, FIRST_ROWS)[0] for j in columns[:FEW_COLUMNS] if _could_count_time(table, j)}
    known = dates() if values else None
    if known is None or known.dtype.kind != "M":
        return []
    names = ("year", "quarter", "month", "day", "day_of_year", "day_of_week", "hour", "minute", "second")
    fields = (getattr(known.iloc[FIRST_ROWS].dt, name) for name in names)
    telling = [field for field in fields if field.nunique() > 3 or field.max() > YEARS[0]]
    counts = [field + shift for field in telling for shift in (-1, 0, 1)]
    return [j for j in values if any(np.mean(count == np.floor(values[j])) > NEARLY_ALL for count in counts)]


def _could_count_time(table: Table, column: int) -> bool:
    values, _ = table.try_numbers(column, HEAD)
    in_range = ((values >= 0) & (values <= YEARS[1])).all()
    return bool(in_range and ((values % 1 == 0).all() or one_way_share(np.diff(values)) >= NEARLY_ALL))


def _assembled(numbers: dict[str, ndarray], days: pd.Series | None = None) -> pd.Series:
    """Return the dates that the ``numbers`` of their parts give, or that those add to some ``days``."""
    days = _first_days(numbers) if days is None else days
    seconds = np.zeros(len(days))
    for part in SECONDS.keys() & numbers.keys():
        counts_from_one = part.startswith("day") and not (numbers[part] < 1).any()
        seconds += SECONDS[part] * (numbers[part] - counts_from_one)
    if "hhmm" in numbers:
        hours, minutes = np.divmod(numbers["hhmm"], 100)
        seconds += HOUR * hours + MINUTE * minutes
    return days + np.round(1000 * seconds).astype("timedelta64[ms]")


def _first_days(numbers: dict[str, ndarray]) -> pd.Series:
    """Return the first day of each row's month or week."""
    centuries = np.where(numbers["year"] < PIVOT, 2000, 1900)
    years = numbers["year"] + np.where(numbers["year"] < 100, centuries, 0)
    months = 12 * (years - 1970) + numbers.get("month", 3 * numbers.get("quarter", 1) - 2) - 1
    since_1970 = np.where(np.abs(months) < 12 * YEARS[1], months, np.nan).astype("timedelta64[M]")
    days = pd.Series((np.datetime64("1970-01") + since_1970).astype("datetime64[ms]"))
    if "week" not in numbers:
        return days
    first_mondays = 3 - (days.dt.day_of_week + 3) % 7  # by ISO 8601, the first week has the 4th of January
    return days + pd.to_timedelta(first_mondays + 7 * (numbers["week"] - 1), unit="D")


def _numbers(table: Table, column: int, part: str, rows: slice = slice(None)) -> tuple[ndarray, ndarray]:
    """Return a column as a part of the date, and which of its cells are other text. A month may go by its name."""
    values, text = table.try_numbers(column, rows)
    if part != "month" or not text.any():
        return values, text
    months = 1 + pd.Index(MONTHS).get_indexer(as_text(table.raw(column, rows)).str[:3].str.lower())
    return np.where(months, months, values), text & (months == 0)


def _date_and_clock(table: Table) -> dict[str, int]:
    """Return the first column of dates with no time of day, if any, and the first of times of day beside it."""
    found: dict[str, int] = {}
    for j in range(min(len(table.names), FEW_COLUMNS)):
        cells = table.raw(j, HEAD)
        if cells.dtype.kind in "iu" and re.fullmatch("date|datum|yyyymmdd", bare_name(table.names[j])):
            cells = _parsed(cells.astype(str), COMPACT[8])
        if cells.dtype.kind in "biufm":
            continue
        local, _ = _without_zones(as_text(cells))
        words = [word.removesuffix(" 00:00:00") for word in local if word]
        if words and all(TIME_OF_DAY.fullmatch(word) for word in words):
            found.setdefault("clock", j)
        elif words and all(DATE.fullmatch(word) and ":" not in word for word in words):
            found.setdefault("date", j)
    return dict(sorted(found.items(), reverse=True)) if "date" in found else {}


def _named_parts(table: Table, found: dict[str, int]) -> dict[str, int]:
    """Return the parts that were ``found`` before, and those that go by their names."""
    parts = dict(found)
    names = [bare_name(name).lstrip("#") for name in table.names[:FEW_COLUMNS]]
    for part, (spellings, _, coarser) in PARTS.items():
        has_place = any(one in parts for one in coarser) if coarser else not parts
        is_told = part in ("day of the year", "week") and {"month", "day of the year"} & parts.keys()
        named = (j for j, name in enumerate(names) if re.fullmatch(spellings, name) and j not in parts.values())
        column = next((j for j in named if _fits(table, j, part)), None)
        if column is not None and has_place and not is_told:
            parts[part] = column
    if "day of the year" in parts:
        parts.pop("quarter", None)
    return parts


def _parts_by_layout(table: Table, named_year: int | None) -> dict[str, int]:
    """Try each layout around a column of years. Of those that give dates in order, the evenest is right."""
    scanned = range(min(len(table.names), FEW_COLUMNS))
    years = [named_year] if table.named else [j for j in scanned if _fits(table, j, "year", YEARS)]
    years = years or [j for j in scanned[:3] if _fits(table, j, "year", (0, 99))]
    layouts = (dict(zip(layout, scanned[first:], strict=False)) for first in scanned for layout in LAYOUTS)
    readings = (_read_as(table, layout) for layout in layouts if layout.get("year", -1) in years)
    return min(filter(None, readings), key=lambda reading: (reading[0], -len(reading[1])), default=(0, {}))[1]


def _read_as(table: Table, layout: dict[str, int]) -> tuple[int, dict[str, int]] | None:
    """Return the unevenness of the dates and the parts that they need, if the columns of a ``layout`` give any."""
    numbers: dict[str, ndarray] = {}
    is_complete = False
    for part in [part for part in PARTS if part in layout][: len(table.names) - 1]:  # one column is the state
        if not _fits(table, layout[part], part):
            break
        finer = numbers | {part: _numbers(table, layout[part], part, FIRST_ROWS)[0]}
        if (is_complete and np.ptp(finer[part])) or not _are_in_order(finer):
            break
        numbers, is_complete = finer, tells_rows_apart(_assembled(finer))
    moving = {part for part in numbers if np.ptp(numbers[part])} - {"year"}
    if not moving or next(iter(layout)) not in numbers or not (is_complete or "day" in numbers):
        return None
    odd_steps, rows = _unevenness(_assembled(numbers)), len(numbers["year"])
    # Any small counts fit the range of a year of two digits, and any rising column that of a day of the year.
    if np.nanmax(numbers["year"]) < 100:
        is_sure = "day" in numbers and "month" in moving and odd_steps <= rows / 100
    else:
        is_sure = "month" in numbers or odd_steps <= rows / 4
    return (odd_steps, {part: layout[part] for part in numbers}) if is_sure else None


def _are_in_order(numbers: dict[str, ndarray]) -> bool:
    turns = np.ptp(numbers["year"]) > 0
    if turns and any(np.nanmax(numbers[part]) < YEAR_ENDS[part] for part in numbers.keys() & YEAR_ENDS.keys()):
        return False
    return one_way_share(_assembled(numbers).diff().dt.total_seconds()[1:]) >= NEARLY_ALL


def _fits(table: Table, column: int, part: str, bounds: tuple[float, float] | None = None) -> bool:
    """Whether the values of a column are in the range of a part of a date."""
    for rows in (HEAD, FIRST_ROWS):  # most columns fail at once
        values, text = _numbers(table, column, part, rows)
        known = pd.Series(values).dropna()
        in_range = known.between(*bounds or PARTS[part][1]) & ((known % 1 == 0) | (part in FRACTIONAL))
        if text.any() or known.empty or in_range.mean() < NEARLY_ALL:
            return False
    return True


# Arithmetic


def is_dated(times: pd.Series) -> bool:
    return times.dtype.kind in "MO"


def elapsed(times: pd.Series) -> tuple[ndarray, str]:
    """Return dates or durations as numbers, and their unit. Months, quarters and years count as evenly spaced."""
    if times.dtype.kind == "m":
        return times.dt.total_seconds().to_numpy(dtype=float), "s"
    known = times.dropna()
    days = np.full(len(times), np.nan)
    if len(known):
        days[times.notna().to_numpy()] = _elapsed_days(known)
    return days, "days"


def _elapsed_days(dates: pd.Series) -> ndarray:
    days = days_after(dates, dates.min())
    if len(days) > 1 and np.median(np.abs(np.diff(days))) > MONTH_SLACK:
        noons = [date + timedelta(hours=12) for date in dates]  # midnight in another zone may lie on the day before
        if np.ptp([noon.day for noon in noons]) <= MONTH_SLACK:
            months = np.array([12 * noon.year + noon.month for noon in noons])
            return (months - months.min()) * days_per_month(noons[0])
    # A daily record that is kept in local time shifts by an hour in summer, so the calendar decides, not the clock.
    at_one_hour = np.abs(days - np.round(days)).max() < STEP_SLACK
    once_a_day = days.max() >= len(days) - 1 - STEP_SLACK
    return np.round(days) if at_one_hour and once_a_day else days


def days_after(dates: pd.Series, origin: Any) -> ndarray:
    spans = dates - origin if dates.dtype.kind == "M" else pd.Series([date - origin for date in dates], dtype=object)
    return np.asarray(spans / timedelta(days=1), dtype=float)


def date_like(text: str, example: Any) -> Any:
    """Return the date that a user wrote, in the time zone and the calendar of the data unless it has its own zone."""
    if not isinstance(example, pd.Timestamp):  # whose calendar may have a 30th of February
        fields = {"year": 0, "month": 1, "day": 1, "hour": 0, "minute": 0, "second": 0}
        return example.replace(**fields | dict(zip(fields, map(int, re.split("[-:T ]", text)), strict=False)))
    date = pd.Timestamp(text)
    if date.tz is None:
        return date.tz_localize(example.tz, ambiguous=True, nonexistent="shift_forward")
    return date.tz_convert(example.tz)


def later_dates(origin: Any, step: float, count: int) -> pd.Series:
    """Return the ``count`` dates after ``origin``, ``step`` days apart. Whole months and days follow the calendar."""
    months, numbers = step / days_per_month(origin), range(1, count + 1)
    if round(months) and math.isclose(months, round(months)):
        return pd.Series([months_later(origin, number * round(months)) for number in numbers])
    spans = pd.to_timedelta(step * np.array(numbers), unit="D").round("ms" if step > FINE_STEP else "us")
    if not isinstance(origin, pd.Timestamp):
        return pd.Series([origin + span for span in spans.to_pytimedelta()])
    if step % 1:
        return pd.Series(origin + spans)
    by_the_wall_clock = origin.tz_localize(None) + spans
    return pd.Series(by_the_wall_clock.tz_localize(origin.tz, np.ones(count, dtype=bool), "shift_forward"))
