"""Tables for the terminal and for spreadsheets."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from koopower.model.modes import Interval, Mode, partners
from koopower.report.result import Result

MODE_COLUMNS = ("mode", "eigenvalue", "period", "timescale", "share", "residual", "verdict", "reason")
FORMULA_STARTS = ("=", "+", "-", "@")


@dataclass(frozen=True)
class ShownMode:
    """A mode as one row of a table. If it is ``paired``, the row stands for its conjugate partner too."""

    number: int
    mode: Mode
    paired: bool

    @property
    def numbers(self) -> str:
        return f"{self.number},{self.number + 1}" if self.paired else str(self.number)

    @property
    def eigenvalue(self) -> str:
        value = self.mode.eigenvalue
        if not value.imag:
            return f"{value.real:.6g}"
        own_sign = "+" if value.imag > 0 else "-"
        sign = "±" if self.paired else own_sign
        return f"{value.real:.6g} {sign} {abs(value.imag):.6g}i"

    @property
    def share(self) -> str:
        """That of both modes of a pair."""
        share = self.mode.share
        return "-" if share is None or not self.number else f"{share * (2 if self.paired else 1):.1%}"

    @property
    def residual(self) -> str:
        return "-" if math.isnan(self.mode.residual) else f"{self.mode.residual:.1e}"


def shown_modes(modes: list[Mode]) -> list[ShownMode]:
    """Return one entry for each mode or conjugate pair."""
    second = partners([mode.eigenvalue for mode in modes]).tolist()
    first = [*second[1:], False]
    return [ShownMode(j, mode, paired=first[j]) for j, mode in enumerate(modes) if not second[j]]


def percent(share: float) -> str:
    """Return two digits, as in 0.41% or 94%."""
    return f"{float(f'{100 * share:.2g}'):g}%"


def number(value: float | None, digits: int = 5) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:.{digits}g}"


def with_interval(value: float | None, interval: Interval) -> str:
    low, high = interval
    if low is None and high is None:
        return number(value)
    upper = "∞" if high is None else number(high)
    return f"{number(value)} ({number(low)} to {upper})"


def mode_table(result: Result) -> str:
    rows = [_mode_row(shown) for shown in shown_modes(result.modes)]
    table = aligned([list(MODE_COLUMNS), *rows])
    return f"{table}\nPeriods and timescales are in {result.time_unit}; one step is {result.step:.6g}."


def _mode_row(shown: ShownMode) -> list[str]:
    mode = shown.mode
    times = number(mode.period), number(mode.timescale)
    return [shown.numbers, shown.eigenvalue, *times, shown.share, shown.residual, mode.verdict, mode.reason]


def aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)) for row in rows]
    return "\n".join(line.rstrip() for line in lines)


def as_csv(rows: Iterable[Sequence[Any]]) -> str:
    """Return CSV in which text that a spreadsheet would run as a formula has a leading apostrophe."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerows(map(_inert, row) for row in rows)
    return buffer.getvalue()


def _inert(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(FORMULA_STARTS)
    return f"'{cell}" if is_formula else cell
