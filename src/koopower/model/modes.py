"""The modes as a table of text, which the terminal, the report and a notebook all show."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from koopower.phrases import ABSENT, SECONDS, Unit, duration, hertz_for, number, singular, time_unit_for
from koopower.spectrum.modes import Interval, Mode, Verdict, damping_ratio, may_persist, partners

FEWEST_DIGITS, MOST_DIGITS = 3, 6


@dataclass(frozen=True)
class Quantity:
    """A value as ``text``, its ``unit``, and its 90% ``interval``, which is empty if there is none."""

    text: str = ABSENT
    unit: str = ""
    interval: str = ""

    @classmethod
    def of(cls, value: float, interval: Interval, unit: Unit) -> "Quantity":
        digits = _digits(value, interval)
        low, high = (None if end is None else number(end * unit.factor, digits) for end in interval)
        ends = "" if low == high else f"{low or 0} to {high or '∞'}"
        return cls(number(value * unit.factor, digits), unit.name, ends)

    @property
    def value(self) -> str:
        return self.text + ("" if self.unit in ("", "%") else " ") + self.unit

    def __str__(self) -> str:
        return f"{self.value} ({self.interval})" if self.interval else self.value


@dataclass(frozen=True)
class ShownMode:
    """A mode as one row of a table. If it is ``paired``, the row stands for its conjugate partner too."""

    number: int
    mode: Mode
    paired: bool
    time_unit: str

    @property
    def numbers(self) -> str:
        return f"{self.number},{self.number + 1}" if self.paired else str(self.number)

    @property
    def title(self) -> str:
        """That of a picture, as in "Mode 1, 2.3 Hz"."""
        title, period = f"Mode {self.number}", self.mode.oscillation_period
        if self.frequency:
            title += f", {self.frequency.value}"
        elif period:
            title += f", period {duration(period, self.time_unit, 4)}"
        elif self.mode.timescale:
            title += f", timescale {duration(self.mode.timescale, self.time_unit)}"
        return title if self.mode.trusted else f"{title} ({Verdict.UNRESOLVED})"

    @property
    def eigenvalue(self) -> str:
        value = self.mode.eigenvalue
        if not value.imag:
            return f"{value.real:.6g}"
        own_sign = "+" if value.imag > 0 else "-"
        sign = "±" if self.paired else own_sign
        return f"{value.real:.6g} {sign} {abs(value.imag):.6g}i"

    @property
    def period(self) -> Quantity:
        return self._time(self.mode.period, self.mode.intervals["period"])

    @property
    def timescale(self) -> Quantity:
        if least := self._least_timescale:
            unit = time_unit_for(least, self.time_unit)
            return Quantity(f"over {number(least * unit.factor, FEWEST_DIGITS)}", unit.name)
        return self._time(self.mode.timescale, self.mode.intervals["timescale"])

    @property
    def frequency(self) -> Quantity | None:
        """In hertz, for an oscillation that is timed in seconds."""
        period = self.mode.oscillation_period
        unit = hertz_for(period, self.time_unit) if period else None
        if period is None or unit is None:
            return None
        shortest, longest = self.mode.intervals["period"]
        return Quantity.of(1 / period, (1 / longest if longest else None, 1 / shortest if shortest else None), unit)

    @property
    def damping(self) -> Quantity | None:
        """The damping ratio of a mode that has a ``frequency`` and decays."""
        period, timescale = self.mode.period, self.mode.timescale
        if self.frequency is None or period is None or timescale is None:
            return None
        if self._least_timescale:
            return Quantity(f"under {number(100 * damping_ratio(period, self._least_timescale), FEWEST_DIGITS)}", "%")
        shortest, longest = self.mode.intervals["timescale"]
        least, most = (None if end is None else damping_ratio(period, end) for end in (longest, shortest))
        return Quantity.of(damping_ratio(period, timescale), (least, most), Unit("%", 100))

    @property
    def share(self) -> str:
        """That of both modes of a pair."""
        share = self.mode.share
        return ABSENT if share is None or not self.number else f"{share * (2 if self.paired else 1):.1%}"

    def cells(self) -> dict[str, Quantity]:
        residual = self.mode.residual
        return {
            "mode": Quantity(self.numbers),
            "eigenvalue": Quantity(self.eigenvalue),
            "frequency": self.frequency or Quantity(),
            "damping": self.damping or Quantity(),
            "period": self.period,
            "timescale": self.timescale,
            "share": Quantity(self.share),
            "residual": Quantity(ABSENT if math.isnan(residual) else f"{residual:.1e}"),
            "verdict": Quantity(str(self.mode.verdict)),
        }

    @property
    def _least_timescale(self) -> float | None:
        """Of a mode that may not decay at all, only a bound is known."""
        return self.mode.intervals["timescale"][0] if self.mode.timescale and may_persist(self.mode) else None

    def _time(self, time: float | None, interval: Interval) -> Quantity:
        return Quantity() if time is None else Quantity.of(time, interval, time_unit_for(time, self.time_unit))


@dataclass(frozen=True)
class ModeTable:
    """One row for each mode or conjugate pair. A column in which no mode has a value is left out."""

    shown: list[ShownMode]
    headings: list[str]
    rows: list[list[Quantity]]
    footnote: str

    @classmethod
    def of(cls, modes: Sequence[Mode], step: float, time_unit: str) -> "ModeTable":
        shown = shown_modes(modes, time_unit)
        cells = [one.cells() for one in shown]
        headings = [name for name in cells[0] if any(row[name].value != ABSENT for row in cells)]
        rows = [[row[name] for name in headings] for row in cells]
        if time_unit in SECONDS:
            return cls(shown, headings, rows, f"Eigenvalues are per step of {duration(step, time_unit, MOST_DIGITS)}.")
        bare = [[replace(cell, unit="") for cell in row] for row in rows]  # all have the data's own unit
        per = singular(time_unit) if step == 1 else f"{step:.6g} {time_unit}"
        return cls(shown, headings, bare, f"Times are in {time_unit}, and eigenvalues are per {per}.")

    def as_html(self) -> str:
        head = "".join(f"<th>{name}</th>" for name in self.headings)
        body = ["".join(f"<td>{html.escape(str(cell))}</td>" for cell in row) for row in self.rows]
        rows = "".join(f"<tr>{row}</tr>" for row in body)
        note = html.escape(f"{self.footnote} Ranges are 90% intervals.")
        return f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table><p>{note}</p>"


def shown_modes(modes: Sequence[Mode], time_unit: str) -> list[ShownMode]:
    """Return one entry for each mode or conjugate pair."""
    second = partners([mode.eigenvalue for mode in modes]).tolist()
    first = [*second[1:], False]
    return [ShownMode(j, mode, first[j], time_unit) for j, mode in enumerate(modes) if not second[j]]


def _digits(value: float, interval: Interval) -> int:
    """Return as many significant digits as it takes to tell the ends of an interval well apart."""
    low, high = interval
    if low is None or high is None:
        return FEWEST_DIGITS
    sharpness = abs(value) / (high - low) if high > low else math.inf
    return int(min(max(math.log10(sharpness or 1) + 2.5, FEWEST_DIGITS), MOST_DIGITS))
