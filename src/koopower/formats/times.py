"""Times: how they are written, how evenly they step, their zones, and months in any calendar of the CF conventions."""

import math
import re
import warnings
from collections.abc import Collection
from datetime import timedelta, timezone
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

MOSTLY = 0.8  # of the steps of a clock; several short runs step back once each
NEARLY_ALL = 0.9  # of the rows, since a logger's file has some twice, out of order or garbled; weekdays have 0.8
STEP_SLACK = 0.05  # of a step, by which rounding, or an hour of summer time in a day, may change it
SAME_STEP = 0.01  # of a step that is stated twice, as by "3.33 ms" and "300 Hz"

TIME_NAME = re.compile(
    r"t|(elapsed[ _]?)?time(stamp)?([ _/]\w{1,7})?|date([ _]?time)?|years?|days?|months?|yyyymm\w*"
    r"|zeit|(\w+_)?datum|temps"
)
DURATION = (
    r"(?:femto|pico|nano|micro|milli|(?-i:[fpn])|[uµμm])?s(?:ec(?:ond)?s?)?|min(?:ute)?s?|h(?:ours?|rs?)?|d(?:ays?)?"
    r"|(?:week|month|year|yr)s?"
)
CLOCK = re.compile(r"\d{1,5}:\d\d:\d\d([.,]\d+)?")
TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?( ?(Z|UTC|GMT|[-+]\d\d(:?\d\d)?))?", re.I)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = re.compile(
    rf"(\d{{4}}[-/]\d\d?([-/]\d\d?)?|\d{{4}}\.\d\d?\.\d\d?|\d\d?([-/.])\d\d?\3(\d\d){{1,2}}"
    rf"|([a-z]+,? )?(\d\d?[-/ ])?{_MONTH}[-/ ]+(\d\d?(,? |[-/]))?(\d\d){{1,2}})((,?[T ]+|:)\d\d?:\d\d.*)?"
    rf"|[a-z]{{3}} {_MONTH} +\d\d? \d\d:\d\d.* \d{{4}}",  # as C's ctime writes it
    re.I,
)
# What follows a time of day: an offset from UTC, or the name of a zone, which may stand for several offsets.
ZONE = re.compile(
    r"(?P<local>.*\d:\d\d(?:[.,]\d+)?(?: ?[AaPp][Mm])?|\d+-\d+-\d+(?:[ T]\d\d?(?::[\d:.]+)?|(?= ))) ?"
    r"(?:(?:UTC|GMT)?(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?|(?P<utc>Z|UTC|GMT)|[A-Z]{2,4}T)"
    r"(?: ?[A-Z]{3,5}|\[[\w/+-]+\])?"
)
SINCE = re.compile(r"\s*(\w+)\s+since\s+(.+?)\s*", re.I)
ABSOLUTE = "day as %Y%m%d.%f"  # the units that CDO writes
MONTHS = {"month": 1, "year": 12, "yr": 12, "common_year": 12}
YEAR_DAYS = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366, "julian": 365.25}
GREGORIAN_YEAR_DAYS = 365.2425


def mostly(pattern: re.Pattern[str], cells: Collection[str]) -> bool:
    return 2 * sum(bool(pattern.fullmatch(cell)) for cell in cells) > len(cells)


# Steps


def rises(numbers: ndarray) -> bool:
    return len(numbers) > 1 and bool(np.mean(numbers[1:] > numbers[:-1]) >= MOSTLY)


def one_way_share(steps: ndarray) -> float:
    """Return the share of the steps that do not go against the usual direction."""
    return max(np.sum(steps >= 0), np.sum(steps <= 0)) / max(len(steps), 1)


def are_usual(steps: ndarray, slack: float = STEP_SLACK) -> ndarray:
    """Return which steps differ from the median by less than that share of it."""
    usual = np.median(steps)
    return np.abs(steps - usual) < slack * abs(usual)


def bend(times: ndarray) -> float:
    """Return the greatest distance of some times from the even grid between their ends."""
    return np.abs(times - np.linspace(times[0], times[-1], len(times))).max()


def rise_evenly(steps: ndarray) -> bool:
    """Rounding and a few gaps aside."""
    return bool(len(steps) and np.median(steps) > 0 and are_usual(steps).mean() >= MOSTLY)


# Zones and months


def split_zones(text: pd.Series) -> tuple[pd.Series, pd.Series | None]:
    """Return the local time of each cell, and its offset from UTC if any cell states one."""
    found = text.str.extract(f"^{ZONE.pattern}$")
    minutes = 60 * pd.to_numeric(found["hours"]) + pd.to_numeric(found["minutes"]).fillna(0)
    minutes = minutes.mask(found["sign"] == "-", -minutes).mask(found["utc"].notna(), 0)
    offsets = pd.to_timedelta(minutes.ffill().bfill(), unit="min") if minutes.notna().any() else None
    return found["local"].fillna(text), offsets


def days_per_month(date: Any) -> float:
    """Return the mean length of a month in the calendar of a date."""
    return YEAR_DAYS.get(getattr(date, "calendar", ""), GREGORIAN_YEAR_DAYS) / 12


def months_later(date: Any, months: int) -> Any:
    """For a date of pandas or of cftime. The end of a month leads to the end of another."""
    years, month = divmod(date.month - 1 + months, 12)
    first = date.replace(year=date.year + years, month=month + 1, day=1)
    return first.replace(day=first.daysinmonth if date.day == date.daysinmonth else min(date.day, first.daysinmonth))


# Counts since a date, as in "days since 1850-01-01"


def dates_since(times: pd.Series, units: str, calendar: str) -> pd.Series:
    """Return counts as dates, in the zone of the ``units`` if they have one. xarray may have decoded them, to UTC.

    The zone is applied here, since CF allows "-6:00" and "-6", which cftime passes over.
    """
    unit, written = re.split(r"\s+since\s+", units, maxsplit=1, flags=re.I)
    (origin,), offsets = split_zones(pd.Series([written]))
    offset = timedelta() if offsets is None else offsets[0].to_pytimedelta()
    if times.dtype.kind in "iuf":
        local = _decoded(times.dropna(), unit.lower(), origin, calendar.lower() or "standard")
        times = (local - offset if offset else local).reindex(times.index)
    if offsets is not None and times.dtype.kind == "M" and times.dt.tz is None:
        return times.dt.tz_localize("UTC").dt.tz_convert(timezone(offset))
    return times


def absolute_dates(numbers: pd.Series) -> pd.Series:
    """Return the dates of numbers such as 20010131.5, which is noon."""
    days = pd.to_datetime((numbers // 1).astype("Int64").astype(str), format="%Y%m%d", errors="coerce")
    return days + pd.to_timedelta(numbers % 1, "D").dt.round("s")


def _decoded(counts: pd.Series, unit: str, origin: str, calendar: str) -> pd.Series:
    """Return pandas' dates where the calendar is the real one, and else cftime's."""
    import xarray

    calendar = f"{calendar}_day" if calendar.isdigit() else calendar
    numbers = counts.to_numpy(dtype=float if counts.dtype.kind == "f" else "int64")
    if months := MONTHS.get(unit.removesuffix("s")):
        numbers, unit = _days_of_months(months * numbers, origin, calendar), "days"
    encoded = xarray.Variable("time", numbers, {"units": f"{unit} since {origin}", "calendar": calendar})
    with warnings.catch_warnings(action="ignore"):
        return pd.Series(xarray.coders.CFDatetimeCoder(time_unit="us").decode(encoded).to_numpy(), counts.index)


def _days_of_months(months: ndarray, origin: str, calendar: str) -> ndarray:
    """Steps of whole months follow the calendar. Finer ones count in its mean month, which keeps them even."""
    import cftime

    start = cftime.num2date(0, f"days since {origin}", calendar)
    mean_month = days_per_month(start)
    whole = np.round(months - months[:1])
    if not len(months) or np.abs(months - months[0] - whole).max() > SAME_STEP:
        return months * mean_month
    skipped = math.floor(months[0] + SAME_STEP)
    days = [(months_later(start, skipped + int(count)) - start).days for count in whole]
    return np.array(days) + round((months[0] - skipped) * mean_month)
