"""The summary of a sweep: a table, a CSV file, and residual against each swept key."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from koopower.errors import Failures, Status
from koopower.files import write_atomically
from koopower.model.modes import shown_modes
from koopower.phrases import natural
from koopower.report.charts.palette import BLUE, GREY, ORANGE, VERMILION
from koopower.report.charts.records import Axis, Chart, Panel, Series, Style
from koopower.report.charts.still import png
from koopower.report.result import FailedJob, Result
from koopower.report.tables import aligned, as_csv
from koopower.units import number

Cell = str | int | float | None
COLUMNS = ("status", "iterations", "seconds", "residual", "eigenvalues", "error")
STATUS_MARKS = {
    Status.CONVERGED: (Style.DISCS, BLUE),
    Status.NOT_CONVERGED: (Style.DIAMONDS, ORANGE),
    Status.INTERRUPTED: (Style.DOTS, GREY),
    Status.FAILED: (Style.CROSSES, VERMILION),
}
TICK_LETTERS = 16  # the last ones, in which paths differ


@dataclass(frozen=True)
class _Run:
    name: str
    result: Result | FailedJob

    @property
    def given(self) -> dict[str, str]:
        """The value of each override, as it was typed."""
        parts = (override.lstrip("+").partition("=") for override in self.result.overrides)
        return {key: value for key, _, value in parts}

    @property
    def residual(self) -> float | None:
        worst = self.result.worst_residual if isinstance(self.result, Result) else None
        return None if worst is None or math.isnan(worst) else worst


def summarize(folder: Path, results: dict[str, Result | FailedJob], failures: Failures) -> str:
    """Write ``summary.csv`` and ``summary.png`` for results by run name, and return the table."""
    runs = [_Run(name, result) for name, result in results.items()]
    keys = _swept_keys(runs)
    rows: list[list[Cell]] = [["run", *keys, *COLUMNS]]
    rows += [_row(run, keys) for run in runs]
    write_atomically(folder / "summary.csv", as_csv(rows))
    failures.attempt("Drawing the summary", lambda: write_atomically(folder / "summary.png", png(_chart(runs, keys))))
    return aligned([[_text(cell) for cell in row] for row in rows])


def _swept_keys(runs: list[_Run]) -> list[str]:
    given = [run.given for run in runs]
    keys = dict.fromkeys(key for values in given for key in values)
    return [key for key in keys if len({values.get(key) for values in given}) > 1]


def _row(run: _Run, keys: list[str]) -> list[Cell]:
    result = run.result
    start = [run.name, *(run.given.get(key, "") for key in keys), result.status]
    if isinstance(result, FailedJob):
        return [*start, 0, 0.0, None, "", result.error]
    eigenvalues = "; ".join(f"({shown.eigenvalue})" for shown in shown_modes(result.modes, result.time_unit)[1:])
    return [*start, result.iterations, round(result.seconds, 2), run.residual, eigenvalues, " ".join(result.failures)]


def _text(cell: Cell) -> str:
    return number(cell, 3) if cell is None or isinstance(cell, float) else str(cell)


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
