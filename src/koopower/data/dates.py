"""Dates and clock times in their usual spellings."""

import re
import warnings

import numpy as np
import pandas as pd
from numpy import ndarray
from pandas.tseries.api import guess_datetime_format

from koopower.data.cells import MISSING
from koopower.data.table import Table
from koopower.errors import InputError

DAYS_PER_MONTH = 365.2425 / 12
CLOCK = re.compile(r"\d{1,3}:\d\d:\d\d([.,]\d+)?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = re.compile(
    rf"(\d{{4}}[-/]\d\d?([-/]\d\d?)?|\d{{4}}\.\d\d?\.\d\d?|\d\d?([-/.])\d\d?\3(\d\d){{1,2}}"
    rf"|([a-z]+, )?(\d\d?[- ])?{_MONTH}[- ](\d\d?,? )?(\d\d){{1,2}})(,?[T ]+\d\d?:\d\d.*)?",
    re.I,
)


def read_dates(table: Table, column: int, date_format: str | None) -> pd.Series | None:
    """Return a column as timestamps or durations, or None if it holds plain numbers."""
    cells = table.raw(column)
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.to_timestamp()
    if cells.dtype.kind in "mM":
        return cells if cells.dtype.kind == "m" else pd.to_datetime(cells, utc=True)
    if cells.dtype.kind not in "iuf" and not date_format and not (grouped := table.try_numbers(column))[1].any():
        cells = pd.Series(grouped[0])
    if cells.dtype.kind in "iuf":
        date_format = date_format or _compact_format(cells, table.names[column])
        if date_format is None:
            return None
        cells = cells.round().astype("Int64")
    text = cells.astype(object).where(cells.notna(), "").astype(str).str.normalize("NFKC").str.strip()
    text = text.where(~text.str.lower().isin(MISSING))
    head = list(text.dropna().iloc[:50])
    if not head:
        return None
    if date_format:
        readings = [pd.to_datetime(text, format=date_format, errors="coerce", utc=True)]
    elif sum(bool(CLOCK.fullmatch(cell)) for cell in head) > len(head) / 2:
        readings = [pd.to_timedelta(text.str.replace(",", "."), errors="coerce")]
    elif dated := [cell for cell in head if DATE.fullmatch(cell)]:
        readings = _readings(text, dated[0])
    else:
        return None

    failures = [(reading.isna() & text.notna()).to_numpy() for reading in readings]
    whole = [reading for reading, failed in zip(readings, failures, strict=True) if not failed.any()]
    if not whole:
        row = int(min(failures, key=np.sum).argmax())
        raise InputError(
            f"{table.where(row, column)}: {text.iloc[row]!r} is not a date like the others. "
            "Correct it, or give the spelling, as in \"system.date_format='%d/%m/%Y'\"."
        )
    # Day first or month first: a wrong reading jumps about, so the evener one is right.
    whole.sort(key=_unevenness)
    for other in whole[1:]:
        if _unevenness(other) == _unevenness(whole[0]) and not other.equals(whole[0]):
            row = int(((other != whole[0]) & text.notna()).to_numpy().argmax())
            raise InputError(
                f"{table.where(row, column)}: {text.iloc[row]!r} may have the day or the month first. "
                "Say which, as in \"system.date_format='%d/%m/%Y'\"."
            )
    return whole[0]


def elapsed(dates: pd.Series) -> tuple[ndarray, str]:
    """Return times as numbers, and their unit. Monthly, quarterly and yearly dates count as evenly spaced."""
    if dates.dtype.kind == "m":
        return dates.dt.total_seconds().to_numpy(dtype=float), "s"
    known = dates.dropna()
    # A daily record kept in local time shifts by an hour in summer, so the calendar decides, not the clock.
    days = ((dates - known.min()) / pd.Timedelta(days=1)).to_numpy(dtype=float)
    if len(known) > 1 and np.median(np.abs(np.diff(days[~np.isnan(days)]))) > 27:
        noon = dates + pd.Timedelta(hours=12)
        day = noon.dropna().dt.day
        if day.max() - day.min() <= 3 or known.dt.is_month_end.all():
            months = (noon.dt.year * 12 + noon.dt.month).to_numpy(dtype=float)
            return (months - np.nanmin(months)) * DAYS_PER_MONTH, "days"
    if np.nanmax(np.abs(days - np.round(days))) < 0.05 and np.nanmax(days) >= len(known) - 1.05:
        days = np.round(days)
    return days, "days"


def _compact_format(cells: pd.Series, name: str) -> str | None:
    """Recognise whole numbers such as 19580329 as dates, if every one of them is a date."""
    known = cells.dropna()
    for spelling, digits in (("%Y%m%d", 8), ("%Y%m", 6), ("%Y%m%d%H", 10), ("%Y%m%d%H%M", 12), ("%Y%m%d%H%M%S", 14)):
        unit = 10.0 ** (digits - 4)
        if len(known) and 1600 * unit < known.iloc[0] < 2300 * unit and (known % 1 == 0).all():
            if digits != 8 and not re.search("date|month|yyyy", name, re.I):
                return None
            parsed = pd.to_datetime(known.astype("int64").astype(str), format=spelling, errors="coerce")
            # Under the name of a date, one bad cell is an error to report, not a sign of plain numbers.
            enough = 0.9 if "date" in name.lower() else 1.0
            return spelling if parsed.notna().mean() >= enough else None
    return None


def _readings(text: pd.Series, example: str) -> list[pd.Series]:
    if re.match(r"\d{4}-\d\d", example):
        return [pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)]
    readings = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if numeric := re.match(r"\d\d?([-/.])\d\d?\1(\d{4}|\d\d)", example):
            mark, year = numeric[1], "%Y" if len(numeric[2]) == 4 else "%y"
            date = text.str.extract(r"^([-\d/.]+)", expand=False)
            clock = pd.to_datetime(
                "2000-01-01 " + text.str.replace(r"^[-\d/.]+,?T?", "", regex=True),
                format="mixed",
                errors="coerce",
                utc=True,
            )
            for spelling in (f"%d{mark}%m{mark}{year}", f"%m{mark}%d{mark}{year}"):
                days = _one_century(pd.to_datetime(date, format=spelling, errors="coerce", utc=True), year == "%y")
                readings.append(days + (clock - pd.Timestamp("2000-01-01", tz="UTC")))
            return readings
        reading = pd.to_datetime(text, format=guess_datetime_format(example) or "mixed", errors="coerce", utc=True)
        if (reading.isna() & text.notna()).any():
            reading = pd.to_datetime(text, format="mixed", errors="coerce", utc=True)
    return [_one_century(reading, not re.search(r"\d{4}", example))]


def _one_century(dates: pd.Series, short_years: bool) -> pd.Series:
    """Mend the jump back by a century that two-digit years make at the parser's pivot."""
    known = dates.dropna()
    jumps = known.index[known.diff() < pd.Timedelta(days=-90 * 365)] if short_years else []
    if len(jumps) != 1:
        return dates
    return dates.where(dates.index >= jumps[0], dates - pd.DateOffset(years=100))


def _unevenness(dates: pd.Series) -> int:
    steps = np.diff(elapsed(dates.dropna())[0])
    return int(np.sum((steps <= 0) | (np.abs(steps - np.median(steps)) > 0.05 * np.abs(steps)))) if len(steps) else 0
