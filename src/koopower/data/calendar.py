"""Dates that are spread over several columns: year, month, day and so on, or a date beside a time of day."""

import re

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.formats.cells import DATE, TIME_OF_DAY, as_text
from koopower.formats.dates import read_dates, times_of_day
from koopower.formats.table import Table, bare_name

HEAD = slice(2000)
YEARS = (1000, 2500)
PIVOT = 69  # a year of two digits from here on is in the 1900s
SCANNED_COLUMNS = 32
# Each part of a date, the names that it goes by, and its range. "mm" is the month, or the minute once that is taken.
PARTS = {
    "year": (r"years?|yr|yy|yyyy|jahr|ann[ée]e", YEARS),
    "month": (r"months?|mon|mo|mm|monat|mois", (1, 12)),
    "day": (r"days?|dy|dd|tag|jour", (1, 31)),
    "day of the year": (r"doy|jday|day[ _]?of[ _]?year", (1, 366)),
    "hour": (r"hours?|hr|hh|stunde|heure", (0, 24)),
    "minute": (r"minutes?|min|mn|mm|mi", (0, 59)),
    "second": (r"seconds?|sec|ss", (0, 60)),
}
SECONDS = {"day": 86400, "day of the year": 86400, "hour": 3600, "minute": 60, "second": 1}


def calendar_columns(table: Table) -> dict[str, int]:
    """Return the column of each part of the date, if it has several. A decimal year that repeats them is one too."""
    parts = _date_and_clock(table) or (_named_parts(table) if table.named else _unnamed_parts(table))
    if len(parts) < 2:
        return {}
    if "year" in parts and (decimal := _decimal_year(table, parts)) is not None:
        parts["decimal year"] = decimal
    return parts


def calendar_dates(table: Table, parts: dict[str, int], date_format: str | None) -> pd.Series:
    if "date" in parts:
        days = read_dates(table, parts["date"], date_format)
        assert days is not None
        clocks = as_text(table.raw(parts["clock"]))
        return days + times_of_day(clocks).where(clocks != "")
    numbers = {part: table.numbers(column) for part, column in parts.items()}
    years = numbers["year"] + np.where(numbers["year"] < 100, np.where(numbers["year"] < PIVOT, 2000, 1900), 0)
    months = 12 * (years - 1970) + numbers.get("month", 1) - 1
    seconds = sum(size * (numbers[part] - part.startswith("day")) for part, size in SECONDS.items() if part in numbers)
    firsts = np.where(np.abs(months) < 12 * YEARS[1], months, np.nan).astype("timedelta64[M]") + np.datetime64(
        "1970-01"
    )
    return pd.Series(
        firsts.astype("datetime64[ms]") + np.round(1000 * (seconds + 0 * months)).astype("timedelta64[ms]")
    ).dt.tz_localize("UTC")


def _date_and_clock(table: Table) -> dict[str, int]:
    found: dict[str, int] = {}
    for j in range(min(len(table.names), SCANNED_COLUMNS)):
        cells = table.raw(j, slice(20)).dropna()
        words = [] if cells.dtype.kind in "biufm" else [re.sub(r" 00:00:00$", "", str(cell).strip()) for cell in cells]
        if words and all(TIME_OF_DAY.fullmatch(word) for word in words):
            found.setdefault("clock", j)
        elif words and all(DATE.fullmatch(word) and ":" not in word for word in words):
            found.setdefault("date", j)
    return dict(sorted(found.items(), reverse=True)) if len(found) == 2 else {}


def _named_parts(table: Table) -> dict[str, int]:
    """A part counts only under the one before it: beside a year alone, "min" is a minimum."""
    parts: dict[str, int] = {}
    names = [bare_name(name).lstrip("#") for name in table.names[:SCANNED_COLUMNS]]
    for part, (spellings, bounds) in PARTS.items():
        named = (j for j, name in enumerate(names) if re.fullmatch(spellings, name) and j not in parts.values())
        fitting = [j for j in named if _fits(table, j, part, (0, YEARS[1]) if part == "year" else bounds)]
        if fitting and _follows(part, parts):
            parts[part] = fitting[0]
    return parts


def _follows(part: str, parts: dict[str, int]) -> bool:
    needed = {
        "month": ["year"],
        "day": ["month"],
        "day of the year": ["year"],
        "hour": ["day", "day of the year"],
        "minute": ["hour"],
        "second": ["minute"],
    }
    return part == "year" or (
        any(one in parts for one in needed[part]) and not (part == "day of the year" and "month" in parts)
    )


def _unnamed_parts(table: Table) -> dict[str, int]:
    """Leading columns are a date if each is in range, and is needed to tell rows apart that are in order."""
    parts: dict[str, int] = {}
    order = np.zeros(())
    in_turn = [part for part in PARTS if part != "day of the year"]
    for j, part in enumerate(in_turn[: len(table.names) - 1]):
        if not _fits(table, j, part, PARTS[part][1]):
            break
        order = 100 * order + table.try_numbers(j, HEAD)[0]
        steps = np.diff(order)
        if not len(steps) or max(np.mean(steps >= 0), np.mean(steps <= 0)) < 0.95:
            break
        parts[part] = j
        if np.mean(steps != 0) > 0.9:
            return parts
    return {}


def _fits(table: Table, column: int, part: str, bounds: tuple[int, int]) -> bool:
    values, text = table.try_numbers(column, HEAD)
    known = values[np.isfinite(values)]
    in_range = (known >= bounds[0]) & (known <= bounds[1]) & ((known % 1 == 0) | (part == "second"))
    return not text.any() and len(known) > 0 and bool(in_range.mean() > 0.99)


def _decimal_year(table: Table, parts: dict[str, int]) -> int | None:
    years = table.try_numbers(parts["year"], HEAD)[0]
    others = (j for j in range(min(len(table.names), SCANNED_COLUMNS)) if j not in parts.values())
    return next((j for j in others if _within_the_year(table.try_numbers(j, HEAD)[0], years)), None)


def _within_the_year(values: ndarray, years: ndarray) -> bool:
    return bool(np.mean((values >= years) & (values <= years + 1)) > 0.95)
