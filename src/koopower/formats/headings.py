"""The time between rows, as a heading states it: "Sample rate (Hz): 250", "dt = 4 ms" or "logged every 10 minutes"."""

import math
import re
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopower.errors import InputError
from koopower.formats.options import Options
from koopower.formats.table import Table, parse_numbers
from koopower.formats.times import DURATION, SAME_STEP
from koopower.phrases import HOUR, MINUTE, SECONDS

# A label names the sampling outright, or is a plain word that counts only if no other stands before it. So neither a
# "heart rate" nor a "drive frequency" nor a bare "frequency" is the sampling rate.
_ALONE = r"(?<![^\W\d][ -])"
_SAMPLING = r"sampl(?:e|es|ing)|samp\.?|acquisition|acq\.?|scan|frame"
_STORING = r"log(?:ging)?|record(?:ing)?|storage|data|output|measurement"
_RATE = (
    rf"(?:{_SAMPLING}|logging|recording)[ -]?freq(?:uency|\.)?|(?:{_SAMPLING}|{_STORING}|s)[ -]?rate|{_ALONE}rate"
    r"|f ?s(?:amp(?:le)?)?|s ?freq|sr|fps|sps|samples? ?(?:per|/) ?s(?:ec(?:ond)?)?"
    r"|abtast(?:rate|frequenz)|fr[ée]quence d.[ée]chantillonnage|frecuencia de muestreo"
)
_INTERVAL = (
    rf"(?:{_SAMPLING}|{_STORING}|time)[ -]?(?:interval|step|spacing|increment)|{_ALONE}(?:intervall?|increment|step)"
    rf"|(?:{_SAMPLING})[ -]?period|sampl(?:e|ing)[ -]?time|(?:time|temporal|h) ?resolution|time (?:between|per) \w+"
    r"|[dΔ∆] ?t|delta ?t|(?-i:Delta X)|[tx] ?inc(?:r|rement)?|t ?s|abtast(?:intervall|zeit)"
)
_VERB = r"recorded|acquired|logged|digiti[sz]ed|captured|collected"
_PHRASE = (
    r"(?:re|down|sub)?sampl(?:ed|ing)(?: at| to| with)?"
    rf"|(?:{_VERB}) (?:at|with|in)(?= \S+ ?(?:\S*hz|\S+ interval))"
    rf"|(?:{_VERB}|saved|written|measured|sampl\w+|(?:row|reading|value|point|record|frame)s?) (?:once )?(?:every|each)"
)
# These labels have other meanings too, as dT has for a difference of temperature.
_NEEDS_UNIT = re.compile(r"(?i:rate|step|sr|t ?s|(data|output) ?rate)|[dΔ∆] ?T|[dD]elta ?T")

_COUNT = r"sa|samples?|frames?|scans?|points?|readings?|rows?"
_FREQUENCY = (
    rf"(?:kilo|mega|[kmg])? ?(?:hz|hertz|sps)|fps|s\^?-1|(?:[kmg]?(?:{_COUNT}|s)|1)? ?(?:/|per) ?(?:{DURATION})"
)
_UNIT = rf"(?:{_FREQUENCY}|(?:{DURATION})(?: ?(?:/|per) ?(?:{_COUNT}))?)(?![^\W\d]|/)"
_VALUE = (
    r"\d+:\d\d:\d\d(?:\.\d+)?|1 ?/ ?\d+(?:\.\d+)?|\d{1,3} \d{3}(?= ?hz)"
    r"|(?!1/)(?>(?:\d+(?:[.,']\d+)*\.?|\.\d+)(?:e[-+]?\d+)?)"
)
_LABEL_FIRST = re.compile(
    rf"(?<![^\W\d])(?:(?P<rate>{_RATE})|(?P<interval>{_INTERVAL})|{_PHRASE})\b"
    rf"(?:[ ,/]*(?:in )?[(\[]? ?(?:in )?(?P<before>{_UNIT}) ?[)\]]?| ?\((?:{_RATE}|{_INTERVAL})\))?"
    rf"(?P<link>(?:[\s:=,;~≈\"'.]|- |is |was |about |approx\w*|ca\b|of (?:the \w+)?)*?)"
    rf"\+?(?P<value>{_VALUE})(?!\d|[-:/.]\d)"
    rf"(?:(?:[\s(\[-]|: )*(?P<after>{_UNIT})|(?P<other> ?[(\[]?(?:[°%]|[^\W\d]+\b(?! ?[:=]))))?",
    re.I,
)
_VALUE_FIRST = re.compile(
    rf"(?<![\w.,/])(?P<value>{_VALUE})[ -]?(?=\S*[sf]ps|[kmg]?(?:sa|samples|frames) ?(?:/|per)|\w+ ?(?:/|per) ?sample"
    rf"|\w+ (?:sampling|sample ?(?:rate|interval)|between (?:samples|rows)))(?P<after>{_UNIT})",
    re.I,
)
_SPELLINGS = {  # how each unit begins; the first that fits counts
    "µs": "micro|[uµμ]s",
    "ms": "milli|ms",
    "ns": "n",
    "ps": "p",
    "fs": "f",
    "s": "s",
    "minutes": "mi",
    "hours": "h",
    "days": "d",
    "weeks": "w",
    "months": "mo",
    "years": "y",
}
_COMPOUND = re.compile(  # as in "1 h 30 min"
    r"(?<![\w.,])(?=\d)(?:(\d+) ?h(?:ours?|rs?)?)?(?:[ ,]*(?:and )?(\d+) ?m(?:in(?:ute)?s?)?)?"
    r"(?:[ ,]*(?:and )?(\d+(?:\.\d+)?) ?s(?:ec(?:ond)?s?)?)?\b",
    re.I,
)
_HERTZ = re.compile(rf"(?<![\w.,])(?:{_VALUE}) ?[km]?hz\b", re.I)
# A simulation that states its integrator's step may have kept only some of the steps.
_THINNED = re.compile(
    r"every (?!1\b)\d+\w* (time ?)?(step|sample)|(stride|decimat|downsampl)\w*( by| factor)?[ :=]+(?!1\b)\d", re.I
)


@dataclass(frozen=True)
class Step:
    """The time between rows, its ``unit`` if it has one, and the ``words`` that state it."""

    size: float
    unit: str | None
    words: str

    def to(self, unit: str | None) -> float:
        """Return the size in another unit. If either unit is unknown, they are taken to be the same."""
        if self.unit in SECONDS and unit in SECONDS:
            return float(f"{self.size * SECONDS[self.unit] / SECONDS[unit]:.15g}")
        return self.size


def find_statements(line: str) -> list[re.Match[str]]:
    """Return each place in a line that states the step."""
    line = " ".join(re.sub(r"_(?!\d)", " ", line).split())
    line = _COMPOUND.sub(_in_seconds, line)
    line = re.sub(r"every (second|minute|hour|day)\b(?! \w)", r"every 1 \1", line)
    return [*filter(_is_plain, _LABEL_FIRST.finditer(line)), *_VALUE_FIRST.finditer(line)]


def _in_seconds(compound: re.Match[str]) -> str:
    hours, minutes, seconds = (float(part or 0) for part in compound.groups())
    return f"{hours * HOUR + minutes * MINUTE + seconds:g} s" if sum(map(bool, compound.groups())) > 1 else compound[0]


class Timing(NamedTuple):
    """What a table without a clock says of the time between its rows."""

    dt: float | None
    unit: str | None
    notes: list[str]


def stated_timing(table: Table, options: Options) -> Timing:
    """The key ``dt`` overrules a heading. So does a clock, and a table that has one is not to be asked."""
    decimal = table.decimal or (None if options.dt is None else ".")
    steps = [_step(statement, decimal, table.name) for line in table.heading for statement in find_statements(line)]
    steps = [step for step in steps if 0 < step.size < math.inf]
    if not steps:
        hertz = options.dt is None and _HERTZ.search("\n".join(table.heading))
        notes = [f"{table.name} mentions {hertz[0]}. If that is its sampling rate, set system.dt."] if hertz else []
        return Timing(table.dt, table.time_unit, notes)
    step = next((one for one in steps if one.unit), replace(steps[0], unit=table.time_unit))
    unit = options.time_unit or step.unit
    if options.dt is not None:
        if math.isclose(options.dt, step.to(unit)):
            return Timing(None, unit, [])
        return Timing(None, None, [f"dt={options.dt:g} was taken, although {table.name} states {step.words!r}."])

    rivals = [one.words for one in steps if not math.isclose(one.to(step.unit), step.size, rel_tol=SAME_STEP)]
    rivals += filter(_THINNED.search, table.heading)
    if rivals:
        raise InputError(
            f"{table.name} states both {step.words!r} and {rivals[0][:80]!r}, so its step is in doubt. "
            "Give the time between rows in system.dt, and its unit in system.time_unit."
        )
    return Timing(step.to(unit), unit, [f"The time between rows was taken from {step.words!r} (system.dt)."])


def heading_lines(heading: list[list[str]]) -> list[str]:
    """A value stands after its label, or in the cell under it."""
    across = [" : ".join(filter(None, row)) for row in heading]
    stacked = [zip(upper, lower, strict=False) for upper, lower in pairwise(heading) if len(upper) > 1]
    return across + [" : ".join(pair) for pairs in stacked for pair in pairs if not re.search(r"\d", pair[0])]


def _is_plain(found: re.Match[str]) -> bool:
    """Without a unit, the label alone must say what the number is. "FS 1" and "dt 2" may be the names of columns."""
    label = found["rate"] or found["interval"] or ""
    if ":" in found["value"]:
        return "interval" in label.lower()
    if found["before"] or found["after"]:
        return True
    is_assigned = len(label) > len("f s") or found["link"].strip() or not found["value"].isdigit()
    return bool(label and is_assigned and not found["other"] and not _NEEDS_UNIT.fullmatch(label))


def _step(found: re.Match[str], decimal: str | None, name: str) -> Step:
    """The unit says whether the value is a rate or an interval. Without one the label does, and a rate is in Hz."""
    parts, words = found.groupdict(), found[0].replace(" : ", " ")
    if ":" in parts["value"]:
        hours, minutes, seconds = map(float, parts["value"].split(":"))
        return Step(hours * HOUR + minutes * MINUTE + seconds, "s", words)
    terms = pd.Series(parts["value"].split("/"), dtype=str)
    numbers, _ = parse_numbers(terms, decimal, (), lambda _: f"{name}, {words!r}")
    unit = parts["after"] or parts.get("before") or ("Hz" if parts.get("rate") else None)
    with np.errstate(all="ignore"):
        value = np.divide.reduce(numbers)
        if unit and re.fullmatch(_FREQUENCY, unit, re.I):
            cycle, unit = _cycle(unit.strip())
            return Step(float(cycle / value), unit, words)
    return Step(float(value), unit and _duration(unit), words)


def _cycle(unit: str) -> tuple[float, str]:
    """Return the time that one cycle takes at a frequency of 1 ``unit``. A small m is milli only in "mHz"."""
    count, _, per = re.sub(" ?per ?", "/", unit, flags=re.I).partition("/")
    scale = 1e-3 if count == "mHz" else {"k": 1e3, "m": 1e6, "g": 1e9}.get(count[:1].lower(), 1.0)
    return 1 / scale, _duration(per or "s")


def _duration(unit: str) -> str:
    """Return the manual's name for a unit of time, however it is spelt."""
    unit = unit.strip().lower()
    return next(name for name, spelling in _SPELLINGS.items() if re.match(spelling, unit))
