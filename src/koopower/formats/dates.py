"""Dates and clock times in their usual spellings."""

import re
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy import ndarray
from pandas.tseries.api import guess_datetime_format

from koopower.errors import InputError
from koopower.formats.cells import CLOCK, DATE, MISSING, SPREADSHEET_ERRORS, as_text
from koopower.formats.table import Table

DAYS_PER_MONTH = 365.2425 / 12
DAY = pd.Timedelta(days=1)
HEAD = 50  # cells, which show the spelling
ODD_SHARE = 0.001  # of the cells, and one more, may be no date; their rows count as missing
COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}  # by their digits
STEP_SLACK = 0.05  # of a step, which allows for an hour of summer time in a day
UNDER_A_MONTH, MONTH_SLACK = 27, 3  # days; the lengths of months differ by up to the latter
COMPACT_YEARS = (1600, 2300)  # a number that starts with another year is no date
LONGEST_COUNT = 60  # of plain numbers in a row that can pass for dates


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
    return not table.try_numbers(column, slice(HEAD))[1].any() and not table.try_numbers(column)[1].any()


def _readings(text: pd.Series, date_format: str | None) -> list[pd.Series]:
    """Return the ways in which the cells can be read as times."""
    head = list(text.dropna().iloc[:HEAD])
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
    parts = known.iloc[: 4 * HEAD], known  # plain numbers soon fail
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
