"""Tables for the terminal and for spreadsheets."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

from koopower.model.modes import ModeTable
from koopower.report.result import Result

FORMULA_STARTS = ("=", "+", "-", "@")


def mode_table(result: Result) -> str:
    table = ModeTable.of(result.modes, result.step, result.time_unit)
    rows = [[cell.value for cell in row] for row in table.rows]
    return f"{aligned([table.headings, *rows])}\n{table.footnote}"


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
