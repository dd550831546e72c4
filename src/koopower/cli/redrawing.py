"""``koopower report``: the figures and the page again, from the run folder alone."""

from functools import partial
from pathlib import Path

from koopower.cli.advice import next_steps
from koopower.cli.folder import REPORT_FILES, RunFolder
from koopower.cli.ownership import locked
from koopower.cli.reporting import print_failures
from koopower.errors import Failures, InputError
from koopower.report.captions import figure_path
from koopower.report.charts.records import Chart
from koopower.report.charts.storage import read_charts
from koopower.report.figures import made, makers_of_result, write_figures
from koopower.report.page import write_page
from koopower.report.result import FailedJob


def report(folder: Path) -> int:
    with locked(folder):
        print(_redrawn_page(RunFolder(folder)))
    return 0


def _redrawn_page(run: RunFolder) -> Path:
    folder, result, failures = run.path, run.result(), Failures()
    if isinstance(result, FailedJob):
        raise InputError(f"The run in {folder} failed before it had modes: {result.error}")
    run.require_own(REPORT_FILES)
    read = partial(read_charts, run.charts_file)
    stored = failures.attempt("Reading the charts", read) if run.charts_file.exists() else None
    charts = _charts_of_model(run, failures) if stored is None else stored
    charts |= made(makers_of_result(result), failures)
    write_figures(folder, charts, failures)
    print_failures(failures)
    return write_page(folder, result, charts, next_steps(result, run))


def _charts_of_model(run: RunFolder, failures: Failures) -> dict[str, Chart]:
    """For a run without readable charts. A figure that it still has shows held-out data too, so that one stays."""
    from koopower.model.file import read_parts  # these import torch
    from koopower.report.makers import makers_of_model

    parts = failures.attempt("Reading the model for its figures", lambda: read_parts(run.model_file, None))
    makers = makers_of_model(parts) if parts else {}
    return made({name: make for name, make in makers.items() if not figure_path(run.path, name).exists()}, failures)
