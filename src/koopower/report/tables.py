"""Tables for the terminal and for spreadsheets, and the summary of a sweep."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from koopower.errors import Failures, Status
from koopower.files import write_atomically
from koopower.model.modes import ModeTable, shown_modes
from koopower.phrases import natural, number
from koopower.report.chart import BLUE, GREY, ORANGE, VERMILION, Axis, Chart, Panel, Series, Style
from koopower.report.result import FailedJob, Result, typed_values

FORMULA_STARTS = ("=", "+", "-", "@")

Cell = str | int | float | None
COLUMNS = ("status", "iterations", "seconds", "residual", "eigenvalues", "error")
STATUS_MARKS = {
    Status.CONVERGED: (Style.DISCS, BLUE),
    Status.NOT_CONVERGED: (Style.DIAMONDS, ORANGE),
    Status.INTERRUPTED: (Style.DOTS, GREY),
    Status.FAILED: (Style.CROSSES, VERMILION),
}
TICK_LETTERS = 16  # the last ones, in which paths differ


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


@dataclass(frozen=True)
class _Run:
    name: str
    result: Result | FailedJob
    given: dict[str, str]

    @property
    def residual(self) -> float | None:
        worst = self.result.worst_residual if isinstance(self.result, Result) else None
        return None if worst is None or math.isnan(worst) else worst


def summarize(folder: Path, results: dict[str, Result | FailedJob], failures: Failures) -> str:
    """Write ``summary.csv`` and ``summary.png`` for results by run name, and return the table."""
    from koopower.report.drawing import png  # matplotlib takes a second

    runs = [_Run(name, result, typed_values(result.overrides)) for name, result in results.items()]
    given = dict.fromkeys(key for run in runs for key in run.given)
    keys = [key for key in given if len({run.given.get(key) for run in runs}) > 1]
    rows: list[list[Cell]] = [["run", *keys, *COLUMNS]]
    rows += [_row(run, keys) for run in runs]
    write_atomically(folder / "summary.csv", as_csv(rows))
    failures.attempt("Drawing the summary", lambda: write_atomically(folder / "summary.png", png(_chart(runs, keys))))
    return aligned([[number(cell, 3) if isinstance(cell, float | None) else str(cell) for cell in row] for row in rows])


def _row(run: _Run, keys: list[str]) -> list[Cell]:
    result = run.result
    start = [run.name, *(run.given.get(key, "") for key in keys), result.status]
    if isinstance(result, FailedJob):
        return [*start, 0, 0.0, None, "", result.error]
    eigenvalues = "; ".join(f"({shown.eigenvalue})" for shown in shown_modes(result.modes, result.time_unit)[1:])
    return [*start, result.iterations, round(result.seconds, 2), run.residual, eigenvalues, " ".join(result.failures)]


def _chart(runs: list[_Run], keys: list[str]) -> Chart:
    levels = {key: [run.given.get(key, "default") for run in runs] for key in keys}
    levels = levels or {"run": [run.name for run in runs]}
    return Chart([_residuals_by_level(runs, key, values) for key, values in levels.items()], height=0.6)


def _residuals_by_level(runs: list[_Run], key: str, levels: list[str]) -> Panel:
    """Put each run's residual above its level: the value that it has for one key."""
    names, series = sorted(set(levels), key=natural), []
    for status, (style, colour) in STATUS_MARKS.items():
        points = [
            (names.index(level), run.residual)
            for run, level in zip(runs, levels, strict=True)
            if run.residual and run.result.status == status
        ]
        if points:
            places, residuals = np.array(points).T
            series.append(Series(places, residuals, style, colour, status.replace("_", " ")))
    across = Axis(key, limits=(-0.5, len(names) - 0.5), ticks=[name[-TICK_LETTERS:] for name in names])
    return Panel("", across, Axis("worst held-out residual", log=bool(series)), series=series)
