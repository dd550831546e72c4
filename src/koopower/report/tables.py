"""Tables for the terminal and for spreadsheets, and the summary of a sweep."""

import csv
import io
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from koopower.errors import Failures, Status
from koopower.files import plain, write_atomically
from koopower.model.modes import ModeTable, shown_modes
from koopower.phrases import natural, number
from koopower.report.chart import BLUE, GREY, ORANGE, VERMILION, Axis, Chart, Panel, Series, Style
from koopower.report.result import FailedJob, Result, typed_values

FORMULA_STARTS = ("=", "+", "-", "@")

STATUS_MARKS = {
    Status.CONVERGED: (Style.DISCS, BLUE),
    Status.NOT_CONVERGED: (Style.DIAMONDS, ORANGE),
    Status.INTERRUPTED: (Style.DOTS, GREY),
    Status.FAILED: (Style.CROSSES, VERMILION),
}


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


def summarize(folder: Path, results: dict[str, Result | FailedJob], failures: Failures) -> str:
    """Write ``summary.csv`` and ``summary.png`` for results by run name, and return the table."""
    from koopower.report.drawing import png  # matplotlib takes a second

    given = [typed_values(result.overrides) for result in results.values()]
    columns = {key: [run.get(key, "") for run in given] for key in chain(*given)}
    swept = {key: values for key, values in columns.items() if len(set(values)) > 1}
    outcomes = [*map(_outcome, results.values())]
    rows: list[list[Any]] = [["run", *swept, *_Outcome._fields]]
    rows += [[*start, *outcome] for *start, outcome in zip(results, *swept.values(), outcomes, strict=True)]
    write_atomically(folder / "summary.csv", as_csv(rows))

    def draw() -> None:
        panels = [_residuals(key, levels, outcomes) for key, levels in (swept or {"run": list(results)}).items()]
        write_atomically(folder / "summary.png", png(Chart(panels, height=0.6)))

    failures.attempt("Drawing the summary", draw)
    return aligned([[number(cell, 3) if isinstance(cell, float | None) else str(cell) for cell in row] for row in rows])


class _Outcome(NamedTuple):
    """The last columns of a summary."""

    status: Status
    iterations: int
    seconds: float
    residual: float | None
    eigenvalues: str
    error: str


def _outcome(result: Result | FailedJob) -> _Outcome:
    if isinstance(result, FailedJob):
        return _Outcome(result.status, 0, 0.0, None, "", result.error)
    eigenvalues = "; ".join(f"({shown.eigenvalue})" for shown in shown_modes(result.modes, result.time_unit)[1:])
    residual, error = plain(result.worst_residual), " ".join(result.failures)
    return _Outcome(result.status, result.iterations, round(result.seconds, 2), residual, eigenvalues, error)


def _residuals(key: str, levels: list[str], outcomes: list[_Outcome]) -> Panel:
    """Put each run's residual above its level: the value that it has for one key."""
    names, series = sorted(set(levels), key=natural), []
    for status, (style, colour) in STATUS_MARKS.items():
        points = [
            (names.index(level), run.residual)
            for run, level in zip(outcomes, levels, strict=True)
            if run.residual and run.status == status
        ]
        if points:
            places, residuals = np.array(points).T
            series.append(Series(places, residuals, style, colour, status.replace("_", " ")))
    across = Axis(key, limits=(-0.5, len(names) - 0.5), ticks=[name or "default" for name in names])
    return Panel("", across, Axis("worst held-out residual", log=bool(series)), series=series)
