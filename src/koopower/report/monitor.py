"""What is shown while a run trains: the progress bar, and the figures in its loggers."""

import math
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from koopower.aids import Aid
from koopower.data.dataset import Dataset
from koopower.errors import Status
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.report import curves, portraits
from koopower.report.drawing import png
from koopower.report.figures import FIGURE_FILES
from koopower.report.result import Result
from koopower.training import loggers
from koopower.training.stopping import Record, mode_metrics

FIGURE_SHARE = 0.05  # of a run's time, that drawing may take
FIRST_FIGURES = 15  # seconds; a shorter run logs only its final figures
BAR_FORMAT = "{desc} {n}/{total} |{bar:20}| {elapsed}, at most {remaining} left{postfix}"


class Monitor:
    """An observer of the power iteration. If it ``draws``, it logs figures too."""

    def __init__(self, dataset: Dataset, iterations: int, run_loggers: Sequence[loggers.Logger], draws: bool) -> None:
        self.dataset = dataset
        self.iterations = iterations
        self.loggers = run_loggers
        self.boards = [logger for logger in run_loggers if draws and loggers.shows_figures(logger)]
        self.figures_due = time.perf_counter() + FIRST_FIGURES
        self.bar: tqdm | None = None

    def __call__(self, history: list[Record], best: Callable[[], tuple[Eigenfunctions, np.ndarray]]) -> None:
        record = history[-1]
        self._advance_bar(record)
        began = time.perf_counter()
        if self.boards and began >= self.figures_due:
            self._log_drawings(record, *best())
            self.figures_due = began + (time.perf_counter() - began) / FIGURE_SHARE

    def finish(self, folder: Path, result: Result, parameters: dict[str, Any]) -> None:
        """Add the final figures and, since the first such record of a run wins, a finished run's hyperparameters."""
        for path in sorted(folder / name for name in FIGURE_FILES):
            if path.suffix == ".png" and path.exists():
                self._log_figure(path.stem, path.read_bytes(), result.iterations)
        if result.status == Status.INTERRUPTED:
            return
        metrics = _final_metrics(result)
        for logger in self.loggers:
            loggers.log_result(logger, parameters, metrics, result.iterations + 1)

    def close_bar(self) -> None:
        if self.bar is not None:
            self.bar.close()

    def close(self) -> None:
        self.close_bar()
        for logger in self.loggers:
            loggers.close(logger)

    def _advance_bar(self, record: Record) -> None:
        if self.bar is None:
            self.bar = tqdm(
                total=self.iterations,
                initial=record.iteration,
                desc="iteration",
                file=sys.stderr,
                leave=False,
                mininterval=0.2 if sys.stderr.isatty() else 5,
                bar_format=BAR_FORMAT,
            )
        self.bar.set_postfix_str(f"loss {record.loss:.2e}, residual {record.residual:.2e}", refresh=False)
        self.bar.update(record.iteration - self.bar.n)

    def _log_drawings(self, record: Record, functions: Eigenfunctions, eigenvalues: np.ndarray) -> None:
        states, _ = self.dataset.test.sample(portraits.POINTS)
        scene = portraits.Scene(self.dataset.schema, functions, eigenvalues, states)
        figures = {
            "eigenvalues": curves.eigenvalues(record.eigenvalues),
            "eigenfunctions": portraits.eigenfunctions(scene),
        }
        for name, figure in figures.items():
            if figure is not None:
                self._log_figure(name, png(figure), record.iteration)

    def _log_figure(self, name: str, content: bytes, iteration: int) -> None:
        for board in self.boards:
            loggers.log_figure(board, name, content, iteration)


def _final_metrics(result: Result) -> dict[str, float]:
    """Each curve ends in what the run returns. That may be an earlier iterate's, and is measured on the test pairs."""
    figures = {
        "fit/score": result.score,
        **mode_metrics(result.eigenvalues, [mode.residual for mode in result.modes]),
        "result/residual": result.worst_residual,
        "result/score": result.score,
        "result/seconds": result.seconds,
        "result/iterations": result.iterations,
        "result/returned_iteration": result.returned_iteration,
        "result/eigenvalue_error": result.eigenvalue_error,
        "result/wrong_labels": result.wrong_labels,
        **{f"aids/{aid}": aid in (result.aids or []) for aid in Aid},
    }
    return {tag: float(figure) for tag, figure in figures.items() if figure is not None and math.isfinite(figure)}
