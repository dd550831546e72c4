"""Dates that are spread over several columns: year, month, day and so on, or a date beside a time of day."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.data.kinds import one_way_share
from koopower.formats.cells import DATE, TIME_OF_DAY, as_text
from koopower.formats.dates import read_dates, times_of_day
from koopower.formats.table import Table, bare_name

FIRST, HEAD = slice(20), slice(2000)
YEARS = (1000, 2500)
PIVOT = 69  # a year of two digits from here on is in the 1900s
SCANNED_COLUMNS = 32
# Shares of the rows. They fall short of 1, since a logger's file has some rows twice, out of order or garbled.
IN_RANGE, NEARLY_ALL, DISTINCT = 0.99, 0.95, 0.9
# Each part of a date, the names that it goes by, and its range. "mm" is the month, or the minute once that is taken.
PARTS = {
    "year": (r"years?|yr|yy|yyyy|jahr|ann[ée]e", YEARS),
    "quarter": (r"quarters?|qtr|quartal", (1, 4)),
    "month": (r"months?|mon|mo|mm|monat|mois", (1, 12)),
    "day": (r"days?|dy|dd|tag|jour", (1, 31)),
    "day of the year": (r"doy|jday|day[ _]?of[ _]?year", (1, 366)),
    "hour": (r"hours?|hr|hh|stunde|heure", (0, 24)),
    "minute": (r"minutes?|min|mn|mm|mi", (0, 59)),
    "second": (r"seconds?|sec|ss", (0, 60)),
}
# A part counts only under one of these: beside a year alone, "min" is a minimum.
UNDER = {
    "quarter": ["year"],
    "month": ["year"],
    "day": ["month"],
    "day of the year": ["year"],
    "hour": ["day", "day of the year", "date"],
    "minute": ["hour"],
    "second": ["minute"],
}
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
SECONDS = {"day": 86400, "day of the year": 86400, "hour": 3600, "minute": 60, "second": 1}


def calendar_columns(table: Table) -> dict[str, int]:
    """Return the column of each part of the date, if it has several. A decimal year that repeats them is one too."""
    parts = _date_and_clock(table)
    if "clock" not in parts:
        parts = _most_named_parts(table, parts) if table.named else _unnamed_parts(table)
    if len(parts) < 2:
        return {}
    if "year" in parts and (decimal := _decimal_year(table, parts)) is not None:
        parts["decimal year"] = decimal
    return parts


def calendar_dates(table: Table, parts: dict[str, int], date_format: str | None) -> pd.Series:
    numbers = {part: _numbers(table, parts[part], part) for part in PARTS if part in parts}
    days = read_dates(table, parts["date"], date_format) if "date" in parts else _first_days(numbers)
    assert days is not None
    if "clock" in parts:
        clocks = as_text(table.raw(parts["clock"]))
        return days + times_of_day(clocks).where(clocks != "")
    seconds = np.zeros(len(days))
    for part in SECONDS.keys() & numbers.keys():
        seconds += SECONDS[part] * (numbers[part] - part.startswith("day"))  # days count from 1
    return days + np.round(1000 * seconds).astype("timedelta64[ms]")


def are_the_months(names: list[str]) -> bool:
    return [name[:3].lower() for name in names[: len(MONTHS)]] == MONTHS


def _first_days(numbers: dict[str, ndarray]) -> pd.Series:
    """Return the first day of each row's month."""
    centuries = np.where(numbers["year"] < PIVOT, 2000, 1900)
    years = numbers["year"] + np.where(numbers["year"] < 100, centuries, 0)
    months = 12 * (years - 1970) + numbers.get("month", 3 * numbers.get("quarter", 1) - 2) - 1
    elapsed = np.where(np.abs(months) < 12 * YEARS[1], months, np.nan).astype("timedelta64[M]")
    return pd.Series((np.datetime64("1970-01") + elapsed).astype("datetime64[ms]")).dt.tz_localize("UTC")


def _numbers(table: Table, column: int, part: str) -> ndarray:
    return _month_numbers(table.raw(column)) if _has_month_names(table, column, part) else table.numbers(column)


def _has_month_names(table: Table, column: int, part: str) -> bool:
    return part == "month" and bool(np.isfinite(_month_numbers(table.raw(column, FIRST))).all())


def _month_numbers(cells: pd.Series) -> ndarray:
    numbers = {name: number for number, name in enumerate(MONTHS, start=1)}
    return as_text(cells).str.lower().str.extract(r"^([a-z]{3})[a-z.]*$")[0].map(numbers).to_numpy(dtype=float)


def _date_and_clock(table: Table) -> dict[str, int]:
    """Return the first column of dates with no time of day, if any, and the first of times of day beside it."""
    found: dict[str, int] = {}
    for j in range(min(len(table.names), SCANNED_COLUMNS)):
        words = _first_words(table, j)
        if words and all(TIME_OF_DAY.fullmatch(word) for word in words):
            found.setdefault("clock", j)
        elif words and all(DATE.fullmatch(word) and ":" not in word for word in words):
            found.setdefault("date", j)
    return dict(sorted(found.items(), reverse=True)) if "date" in found else {}


def _first_words(table: Table, column: int) -> list[str]:
    """Return the first cells of a column that may hold dates or times, with 19580329 spelled as a date."""
    cells = table.raw(column, FIRST).dropna()
    if cells.dtype.kind in "iu" and re.fullmatch("date|datum|yyyymmdd", bare_name(table.names[column])):
        cells = read_dates(replace(table, cells=cells.to_frame(0), names=["date"]), 0, None) if len(cells) else None
    if cells is None or cells.dtype.kind in "biufm":
        return []
    return [re.sub(r" 00:00:00(\+00:00)?$", "", str(cell).strip()) for cell in cells]


def _most_named_parts(table: Table, date: dict[str, int]) -> dict[str, int]:
    """Named parts may make a whole date by themselves, or add a time of day to a column of dates."""
    return max(_named_parts(table, {}), _named_parts(table, date), key=len)


def _named_parts(table: Table, found: dict[str, int]) -> dict[str, int]:
    """Return the parts that were ``found`` before, and those that go by their names."""
    parts = dict(found)
    names = [bare_name(name).lstrip("#") for name in table.names[:SCANNED_COLUMNS]]
    for part, (spellings, bounds) in PARTS.items():
        named = (j for j, name in enumerate(names) if re.fullmatch(spellings, name) and j not in parts.values())
        fitting = [j for j in named if _fits(table, j, part, (0, YEARS[1]) if part == "year" else bounds)]
        if fitting and _follows(part, parts):
            parts[part] = fitting[0]
    return parts


def _follows(part: str, parts: dict[str, int]) -> bool:
    if part == "year":
        return not parts
    return any(one in parts for one in UNDER[part]) and not (part == "day of the year" and "month" in parts)


def _unnamed_parts(table: Table) -> dict[str, int]:
    """Leading columns are a date if each is in range, and is needed to tell rows apart that are in order."""
    parts: dict[str, int] = {}
    order = np.zeros(())
    in_turn = [part for part in PARTS if part not in ("quarter", "day of the year")]
    for j, part in enumerate(in_turn[: len(table.names) - 1]):
        if not _fits(table, j, part, PARTS[part][1]):
            break
        order = 100 * order + table.try_numbers(j, HEAD)[0]
        steps = np.diff(order)
        if not len(steps) or one_way_share(steps) < NEARLY_ALL:
            break
        parts[part] = j
        if np.mean(steps != 0) > DISTINCT:
            return parts
    return {}


def _fits(table: Table, column: int, part: str, bounds: tuple[int, int]) -> bool:
    if _has_month_names(table, column, part):
        return table.named
    values, text = table.try_numbers(column, HEAD)
    known = values[np.isfinite(values)]
    in_range = (known >= bounds[0]) & (known <= bounds[1]) & ((known % 1 == 0) | (part == "second"))
    return not text.any() and len(known) > 0 and bool(in_range.mean() > IN_RANGE)


def _decimal_year(table: Table, parts: dict[str, int]) -> int | None:
    years = table.try_numbers(parts["year"], HEAD)[0]
    others = (j for j in range(min(len(table.names), SCANNED_COLUMNS)) if j not in parts.values())
    return next((j for j in others if _within_the_year(table.try_numbers(j, HEAD)[0], years)), None)


def _within_the_year(values: ndarray, years: ndarray) -> bool:
    return bool(np.mean((values >= years) & (values <= years + 1)) > NEARLY_ALL)
