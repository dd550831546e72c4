"""Dates and clock times in their usual spellings."""

import re
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy import ndarray
from pandas.tseries.api import guess_datetime_format

from koopower.errors import InputError
from koopower.formats.cells import CLOCK, DATE, MISSING, SPREADSHEET_ERRORS, TIME_OF_DAY, as_text
from koopower.formats.table import Table, bare_name
from koopower.units import DAYS_PER_MONTH

DAY = pd.Timedelta(days=1)
SPELLING_CELLS = 50  # cells, which show the spelling
ODD_SHARE = 0.001  # of the cells, and one more, may be no date; their rows count as missing
COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}  # by their digits
STEP_SLACK = 0.05  # of a step, which allows for an hour of summer time in a day
UNDER_A_MONTH, MONTH_SLACK = 27, 3  # days; the lengths of months differ by up to the latter
COMPACT_YEARS = (1600, 2300)  # a number that starts with another year is no date
LONGEST_COUNT = 60  # of plain numbers in a row that can pass for dates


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


def read_dates(table: Table, column: int, date_format: str | None) -> pd.Series | None:
    """Return a column as timestamps or durations, or None if it holds plain numbers."""
    cells = table.raw(column)
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.to_timestamp()
    if cells.dtype.kind in "mM":
        return cells if cells.dtype.kind == "m" else pd.to_datetime(cells, utc=True)
    if cells.dtype.kind not in "iuf" and not date_format and _holds_numbers(table, column):
        cells = pd.Series(table.numbers(column))
    if cells.dtype.kind in "iuf":
        date_format = date_format or _compact_format(cells, table.names[column])
        if date_format is None:
            return None
        cells = cells.round().astype("Int64")
    text = as_text(cells)
    text = text.where(~text.str.lower().isin([*MISSING, *SPREADSHEET_ERRORS]))
    readings = _readings(text, date_format)
    return _best_reading(readings, text, lambda row: table.where(row, column)) if readings else None


def _holds_numbers(table: Table, column: int) -> bool:
    return not table.try_numbers(column, slice(SPELLING_CELLS))[1].any() and not table.try_numbers(column)[1].any()


def _readings(text: pd.Series, date_format: str | None) -> list[pd.Series]:
    """Return the ways in which the cells can be read as times."""
    head = list(text.dropna().iloc[:SPELLING_CELLS])
    if date_format and head:
        return [pd.to_datetime(text, format=date_format, errors="coerce", utc=True)]
    if sum(bool(CLOCK.fullmatch(cell)) for cell in head) > len(head) / 2:
        return [_past_midnight(pd.to_timedelta(text.str.replace(",", "."), errors="coerce"))]
    example = next(filter(DATE.fullmatch, head), None)
    with warnings.catch_warnings(action="ignore"):
        return [] if example is None else _date_readings(text, example)


def _past_midnight(clocks: pd.Series) -> pd.Series:
    """A time of day starts again at midnight."""
    if clocks.max() >= DAY:
        return clocks
    return clocks + DAY * (clocks.ffill().diff() < -0.75 * DAY).cumsum()


def _best_reading(readings: list[pd.Series], text: pd.Series, where: Callable[[int], str]) -> pd.Series:
    """Day first or month first: a wrong reading fails or jumps about, so the evener one is right."""
    failures = [(reading.isna() & text.notna()).to_numpy() for reading in readings]
    fewest = min(failures, key=np.sum)
    if fewest.sum() > ODD_SHARE * len(text) + 1:
        row = int(fewest.argmax())
        raise InputError(
            f"{where(row)}: {text.iloc[row]!r} is not a date like the others. "
            "Correct it, or give the spelling, as in \"system.date_format='%d/%m/%Y'\"."
        )
    whole = [reading for reading, failed in zip(readings, failures, strict=True) if failed.sum() == fewest.sum()]
    if len(whole) == 1:
        return whole[0]
    first, second = map(_unevenness, whole)
    if first == second and not whole[0].equals(whole[1]):
        row = int(((whole[0] != whole[1]) & text.notna()).to_numpy().argmax())
        raise InputError(
            f"{where(row)}: {text.iloc[row]!r} may have the day or the month first. "
            "Say which, as in \"system.date_format='%d/%m/%Y'\"."
        )
    return whole[second < first]


def elapsed(dates: pd.Series) -> tuple[ndarray, str]:
    """Return times as numbers, and their unit. Monthly, quarterly and yearly dates count as evenly spaced."""
    if dates.dtype.kind == "m":
        return dates.dt.total_seconds().to_numpy(dtype=float), "s"
    known = dates.dropna()
    # A daily record kept in local time shifts by an hour in summer, so the calendar decides, not the clock.
    days = ((dates - known.min()) / pd.Timedelta(days=1)).to_numpy(dtype=float)
    if len(known) > 1 and np.median(np.abs(np.diff(days[~np.isnan(days)]))) > UNDER_A_MONTH:
        noon = dates + pd.Timedelta(hours=12)
        day = noon.dropna().dt.day
        if day.max() - day.min() <= MONTH_SLACK or known.dt.is_month_end.all():
            months = (noon.dt.year * 12 + noon.dt.month).to_numpy(dtype=float)
            return (months - np.nanmin(months)) * DAYS_PER_MONTH, "days"
    at_one_hour = np.nanmax(np.abs(days - np.round(days))) < STEP_SLACK
    once_a_day = np.nanmax(days) >= len(known) - 1 - STEP_SLACK
    return np.round(days) if at_one_hour and once_a_day else days, "days"


def _compact_format(cells: pd.Series, name: str) -> str | None:
    """Recognise whole numbers such as 19580329 as dates, if every one of them is a date."""
    known = cells.dropna()
    earliest, latest = COMPACT_YEARS
    first = known.iloc[0] if len(known) else np.nan
    fitting = (one for digits, one in COMPACT.items() if earliest < first / 10 ** (digits - 4) < latest)
    spelling = next(fitting, None)
    if spelling is None or not (known % 1 == 0).all():
        return None
    if spelling != "%Y%m%d" and len(known) <= LONGEST_COUNT and not re.search("date|month|yyyy", name, re.I):
        return None
    # Under the name of a date, one bad cell is an error to report, not a sign of plain numbers.
    enough = 0.9 if "date" in name.lower() else 1.0
    parts = known.iloc[: 4 * SPELLING_CELLS], known  # plain numbers soon fail
    return spelling if all(_share_of_dates(part, spelling) >= enough for part in parts) else None


def _share_of_dates(numbers: pd.Series, spelling: str) -> float:
    return float(pd.to_datetime(numbers.astype("int64").astype(str), format=spelling, errors="coerce").notna().mean())


def _date_readings(text: pd.Series, example: str) -> list[pd.Series]:
    if re.match(r"\d{4}-\d\d", example):
        return [pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)]
    if numeric := re.match(r"\d\d?([-/.])\d\d?\1(\d{4}|\d\d)", example):
        return _day_or_month_first(text, numeric[1], "%Y" if len(numeric[2]) == 4 else "%y")
    reading = pd.to_datetime(text, format=guess_datetime_format(example) or "mixed", errors="coerce", utc=True)
    if (unread := reading.isna() & text.notna()).any():
        reading = reading.fillna(pd.to_datetime(text[unread], format="mixed", errors="coerce", utc=True))
    return [_one_century(reading, not re.search(r"\d{4}", example))]


def _day_or_month_first(text: pd.Series, mark: str, year: str) -> list[pd.Series]:
    """A long record repeats its days and its times of day, so each is parsed only once."""
    day_codes, days = text.str.replace(r"[^-\d/.].*", "", regex=True).factorize(use_na_sentinel=False)
    since_midnight = times_of_day(text.str.replace(r"^[-\d/.]+,?T? *", "", regex=True))
    readings = []
    for spelling in (f"%d{mark}%m{mark}{year}", f"%m{mark}%d{mark}{year}"):
        midnights = pd.Series(pd.to_datetime(days, format=spelling, errors="coerce", utc=True)[day_codes], text.index)
        readings.append(_one_century(midnights, year == "%y") + since_midnight)
    return readings


def times_of_day(text: pd.Series) -> pd.Series:
    """Return the time since midnight. An empty cell is midnight."""
    codes, clocks = text.factorize(use_na_sentinel=False)
    spelled = pd.Series(("2000-01-01 " + clocks.str.replace(",", ".")).str.strip())
    times = pd.to_datetime(spelled, format="ISO8601", errors="coerce", utc=True)
    if (unread := times.isna() & spelled.notna()).any():
        times = times.fillna(pd.to_datetime(spelled[unread], format="mixed", errors="coerce", utc=True))
    return pd.Series((times - pd.Timestamp("2000-01-01", tz="UTC")).to_numpy()[codes], text.index)


def _one_century(dates: pd.Series, short_years: bool) -> pd.Series:
    """Mend the jump back by a century that two-digit years make at the parser's pivot."""
    known = dates.dropna()
    jumps = known.index[known.diff() < pd.Timedelta(days=-90 * 365)] if short_years else []
    if len(jumps) != 1:
        return dates
    return dates.where(dates.index >= jumps[0], dates - pd.DateOffset(years=100))


def _unevenness(dates: pd.Series) -> int:
    steps = np.diff(elapsed(dates.dropna())[0])
    if not len(steps):
        return 0
    if np.mean(steps < 0) > 0.5:  # the newest come first
        steps = -steps
    odd = np.abs(steps - np.median(steps)) > STEP_SLACK * np.abs(steps)
    return int(np.sum((steps <= 0) | odd))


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


def one_way_share(steps: ndarray) -> float:
    """Return the share of the steps that do not go against the usual direction."""
    return float(max(np.mean(steps >= 0), np.mean(steps <= 0)))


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
