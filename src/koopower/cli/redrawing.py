"""``koopower report``: the figures and the page again, from the run folder alone."""

import sys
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
    failures = Failures()
    with locked(folder):
        print(_redrawn_page(RunFolder(folder), failures))
    return print_failures(failures.messages)


def _redrawn_page(run: RunFolder, failures: Failures) -> Path:
    folder, result = run.path, run.result()
    if isinstance(result, FailedJob):
        raise InputError(f"The run in {folder} failed before it had modes: {result.error}")
    run.require_own(REPORT_FILES)
    charts = _stored_charts(run, failures) | made(makers_of_result(result), failures)
    write_figures(folder, charts, failures)
    return write_page(folder, result, charts, next_steps(result, run))


def _stored_charts(run: RunFolder, failures: Failures) -> dict[str, Chart]:
    """Without readable charts, draw from the model. A figure that the run still has shows held-out data, and stays."""
    if run.charts_file.exists():
        try:
            return read_charts(run.charts_file)
        except InputError as error:
            print(f"Warning: {error}", file=sys.stderr)

    from koopower.model.file import read_parts  # these import torch
    from koopower.report.makers import makers_of_model

    try:
        makers = makers_of_model(read_parts(run.model_file, None))
    except InputError as error:  # it is gone, or has a network of the user's
        print(f"Warning: The model's own figures are left out. {error}", file=sys.stderr)
        return {}
    return made({name: make for name, make in makers.items() if not figure_path(run.path, name).exists()}, failures)
