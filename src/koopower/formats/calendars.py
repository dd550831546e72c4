"""Times that are counted since a date, as in NetCDF's "days since 1850-01-01", in any calendar of CF.

xarray and cftime decode them, but for months and years, and for some spellings of a time zone.
"""

import math
import re
import warnings
from datetime import timedelta, timezone

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.units import days_per_month

MONTHS = {"month": 1, "year": 12, "yr": 12, "common_year": 12}
MONTH_ROUNDING = 0.01  # of a month, as when a twelfth of a year is written with three decimals

ABSOLUTE = "day as %Y%m%d.%f"  # the units that CDO writes
SINCE = re.compile(r"\s*(\w+)\s+since\s+(.+?)\s*", re.I)
_ZONE = re.compile(r"(.+[ T]\d\d?(?::[\d:.]+)?|\d+-\d+-\d+(?= )) ?(?:Z|UTC|GMT|(?:UTC)?([-+])(\d\d?):?(\d\d)?)")


def dates_since(times: pd.Series, units: str, calendar: str) -> pd.Series:
    """Return counts as dates, in the zone of the ``units`` if they have one. xarray may have decoded them, to UTC."""
    unit, written = re.split(r"\s+since\s+", units, maxsplit=1, flags=re.I)
    origin, zone = _origin(written)
    if times.dtype.kind in "iuf":
        times = _dates(times, unit.lower(), origin, calendar.lower() or "standard")
    if zone is not None and times.dtype.kind == "M" and times.dt.tz is None:
        return times.dt.tz_localize("UTC").dt.tz_convert(zone)
    return times


def absolute_dates(numbers: pd.Series) -> pd.Series:
    """Return the dates of numbers such as 20010131.5, which is noon."""
    days = pd.to_datetime((numbers // 1).astype("Int64").astype(str), format="%Y%m%d", errors="coerce")
    return days + pd.to_timedelta(numbers % 1, "D").dt.round("s")


def _origin(written: str) -> tuple[str, timezone | None]:
    """Return a date with its zone, if any, as ±hh:mm. CF also allows "-6:00" and "-6", which cftime passes over."""
    found = _ZONE.fullmatch(written)
    if found is None:
        return written, None
    sign, hours, minutes = found[2] or "+", int(found[3] or 0), int(found[4] or 0)
    zone = timezone(int(f"{sign}1") * timedelta(hours=hours, minutes=minutes))
    midnight = "" if re.search(r"\d[ T]\d", found[1]) else " 00:00:00"
    return f"{found[1]}{midnight}{sign}{hours:02}:{minutes:02}", zone


def _dates(counts: pd.Series, unit: str, origin: str, calendar: str) -> pd.Series:
    """Return pandas' dates, in UTC, where the calendar is the real one, and else cftime's."""
    import xarray

    calendar = f"{calendar}_day" if calendar.isdigit() else calendar
    known = counts.dropna()
    numbers = known.to_numpy(dtype=float if known.dtype.kind == "f" else "int64")
    if months := MONTHS.get(unit.removesuffix("s")):
        numbers, unit = _days_of_months(months * numbers, origin, calendar), "days"
    encoded = xarray.Variable("time", numbers, {"units": f"{unit} since {origin}", "calendar": calendar})
    with warnings.catch_warnings(action="ignore"):
        dates = xarray.coders.CFDatetimeCoder(time_unit="us").decode(encoded).to_numpy()
    return pd.Series(dates, known.index).reindex(counts.index)


def _days_of_months(months: ndarray, origin: str, calendar: str) -> ndarray:
    """Steps of whole months follow the calendar. Finer ones count in its mean month, which keeps them even."""
    import cftime

    mean_month = days_per_month(calendar)
    whole = np.round(months - months[:1])
    if not len(months) or np.abs(months - months[0] - whole).max() > MONTH_ROUNDING:
        return months * mean_month
    skipped = math.floor(months[0] + MONTH_ROUNDING)
    within = round((months[0] - skipped) * mean_month)
    start = cftime.num2date(0, "days since " + _ZONE.sub(r"\1", origin), calendar)
    days = []
    for count in whole.astype(int) + skipped + start.month - 1:
        month = start.replace(year=start.year + count // 12, month=count % 12 + 1, day=1)
        days.append((month - start).days + min(start.day, month.daysinmonth) - 1)
    return np.array(days) + within
