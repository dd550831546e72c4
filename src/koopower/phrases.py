"""Words and quantities as a reader would write them: lists, counts, suggestions, and 24 hours in place of 1 days."""

import difflib
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

ABSENT = "-"

MINUTE, HOUR, DAY, YEAR = 60, 3600, 86_400, 365.25 * 86_400
PREFIXES = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "µ": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
LONGEST_SYMBOL = 3  # letters
# Data that count in weeks, months or years keep that unit, so those are left out.
SECONDS = {
    **{f"{prefix}s": size for prefix, size in PREFIXES.items() if size <= 1},
    **dict.fromkeys(("us", "μs"), 1e-6),
    **dict.fromkeys(("sec", "second", "seconds"), 1),
    **dict.fromkeys(("min", "minute", "minutes"), MINUTE),
    **dict.fromkeys(("h", "hr", "hour", "hours"), HOUR),
    **dict.fromkeys(("d", "day", "days"), DAY),
}


def suggestion(value: object, options: Iterable[str]) -> str:
    """Return " Did you mean ...?" for the nearest option, or nothing if none is near."""
    near = difflib.get_close_matches(str(value), list(options), n=1)
    return f" Did you mean {near[0]!r}?" if near else ""


def listed(names: Iterable[object], most: int = 16) -> str:
    """Join names for a message, cutting a long list short."""
    items = [str(name) for name in names]
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def plural(noun: str, count: int) -> str:
    return noun if count == 1 else f"{noun}s"


def counted(count: int, noun: str) -> str:
    return f"{count} {plural(noun, count)}"


def natural(text: str) -> str:
    """A sort key under which 8 comes before 16."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), text)


@dataclass(frozen=True)
class _Choice:
    """A unit of so many ``seconds``, which is used for times of ``least`` seconds or more."""

    name: str
    seconds: float
    least: float


# No limit lies at a common period, so that estimates of one day or one year keep their unit from run to run.
CHOICES = [
    *(_Choice(f"{prefix}s", size, 0.95 * size) for prefix, size in PREFIXES.items() if size <= 1),
    _Choice("minutes", MINUTE, 2.5 * MINUTE),
    _Choice("hours", HOUR, 0.95 * HOUR),
    _Choice("days", DAY, 2.5 * DAY),
    _Choice("years", YEAR, 2.5 * YEAR),
]


@dataclass(frozen=True)
class Unit:
    """A unit to show values in. Multiplying a value of the data by ``factor`` converts it."""

    name: str
    factor: float = 1.0

    def label(self, quantity: str) -> str:
        return quantity if self.name == "time units" else f"{quantity} ({self.name})"


def time_unit_for(time: float, data_unit: str) -> Unit:
    """Return the unit in which a time reads best. One that is not known as a time, such as steps, is kept."""
    size = SECONDS.get(data_unit)
    if size is None or not time > 0:
        return Unit(data_unit)
    choice = next((one for one in reversed(CHOICES) if time * size >= one.least), CHOICES[0])
    return Unit(choice.name, size / choice.seconds)


def hertz_for(period: float, data_unit: str) -> Unit | None:
    """Return Hz or a multiple, for 1 / period. A cycle of an hour has none, nor one of minutes on a slower clock."""
    size = SECONDS.get(data_unit)
    if size is None or period * size > (MINUTE if size > 1 else 0.95 * HOUR):
        return None
    hertz = 1 / (period * size)
    prefix = next((name for name, scale in reversed(PREFIXES.items()) if hertz >= scale >= 1), "")
    return Unit(f"{prefix}Hz", 1 / (size * PREFIXES[prefix]))


def duration(time: float, data_unit: str, digits: int = 3) -> str:
    """Return a time with its unit, as in "24 hours" for 1 day."""
    unit = time_unit_for(time, data_unit)
    return with_unit(number(time * unit.factor, digits), unit.name)


def with_unit(value: str, unit: str) -> str:
    return f"{value} {singular(unit) if value == '1' else unit}"


def singular(unit: str) -> str:
    """Return "day" for "days". A symbol such as "ms" stays as it is."""
    return unit.removesuffix("s") if len(unit) > LONGEST_SYMBOL else unit


def number(value: float | None, digits: int = 5) -> str:
    """Return so many significant digits, with an exponent only for values below 10⁻⁴ or from 10⁶."""
    return ABSENT if value is None or math.isnan(value) else f"{float(f'{value:.{digits}g}'):g}"


def percent(share: float) -> str:
    """Return two digits, as in 0.41% or 94%."""
    return f"{float(f'{100 * share:.2g}'):g}%"
