"""The summary of a sweep: a table, a CSV file, and residual against each swept key."""

import math
from dataclasses import dataclass
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from koopower.analysis.failures import Failures
from koopower.files import natural, write_atomically
from koopower.report.canvas import label, panels, png
from koopower.report.result import FailedJob, Result
from koopower.report.tables import aligned, as_csv, number, shown_modes
from koopower.status import Status

Cell = str | int | float | None
COLUMNS = ("status", "iterations", "seconds", "residual", "eigenvalues", "error")
STATUS_COLOURS = {Status.CONVERGED: "C0", Status.NOT_CONVERGED: "C1", Status.INTERRUPTED: "C7", Status.FAILED: "C3"}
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
    failures.attempt("Drawing the summary", lambda: write_atomically(folder / "summary.png", png(_figure(runs, keys))))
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
    eigenvalues = "; ".join(f"({shown.eigenvalue})" for shown in shown_modes(result.modes)[1:])
    return [*start, result.iterations, round(result.seconds, 2), run.residual, eigenvalues, ""]


def _text(cell: Cell) -> str:
    return number(cell, 3) if cell is None or isinstance(cell, float) else str(cell)


def _figure(runs: list[_Run], keys: list[str]) -> Figure:
    levels = {key: [run.given.get(key, "default") for run in runs] for key in keys}
    levels = levels or {"run": [run.name for run in runs]}
    figure, (row,) = panels(columns=len(levels), width=3)
    for axes, key in zip(row, levels, strict=True):
        _residuals_by_level(axes, runs, levels[key])
        label(axes, "", key, "worst held-out residual")
    if any(run.residual for run in runs):
        row[0].legend(fontsize=8)
    return figure


def _residuals_by_level(axes: Axes, runs: list[_Run], levels: list[str]) -> None:
    """Plot each run's residual above its level: the value that it has for one key."""
    names = sorted(set(levels), key=natural)
    for status, colour in STATUS_COLOURS.items():
        points = [
            (names.index(level), run.residual)
            for run, level in zip(runs, levels, strict=True)
            if run.residual and run.result.status == status
        ]
        if points:
            axes.semilogy(*zip(*points, strict=True), "o", color=colour, alpha=0.7, label=status)
    axes.set_xticks(range(len(names)), [name[-TICK_LETTERS:] for name in names], parse_math=False, fontsize=8)
    axes.set_xlim(-0.5, len(names) - 0.5)
