"""Telling the user a result: on the terminal, by the exit status, and with ``koopower report``."""

import signal
import sys
from pathlib import Path

from koopower.analysis.failures import Failures
from koopower.cli.folder import RunFolder
from koopower.cli.signals import stop
from koopower.errors import InputError, counted
from koopower.report.findings import findings
from koopower.report.result import FailedJob, Result
from koopower.report.tables import mode_table
from koopower.status import Status

TERMINATED = 128 + signal.SIGTERM


def print_result(result: Result, folder: RunFolder) -> None:
    failures = Failures()
    table = failures.attempt("Tabulating the modes", lambda: mode_table(result))
    sentences = failures.attempt("Wording the findings", lambda: findings(result))
    print(table or "", "", *(sentences or []), "", sep="\n")
    print_failures(failures)
    if (folder.path / "report.html").exists():
        print(f"Report: {Path(str(folder)) / 'report.html'}")
    status = result.status.replace("_", " ").capitalize()
    print(f"{status} after {counted(result.iterations, 'iteration')} and {result.seconds:.1f} s. Run folder: {folder}")
    print_how_to_continue(result, folder)


def print_how_to_continue(result: Result, folder: RunFolder) -> None:
    if result.status == Status.INTERRUPTED:
        print(f"To continue: {folder.resume_command()}", file=sys.stderr)


def print_failures(failures: Failures) -> None:
    for message in failures.messages:
        print(f"Warning: {message}", file=sys.stderr)


def exit_status(result: Result) -> int:
    if stop():
        return stop.status
    if result.status == Status.INTERRUPTED:  # the signal went to another process
        return TERMINATED
    return 1 if result.status == Status.FAILED else 0


def report(folder: Path) -> int:
    """``koopower report``: draw the missing figures that the result alone gives, and write the page again."""
    from koopower.report.page import curve_drawings, figure_path, write_figures, write_page

    result = RunFolder(folder).result()
    if isinstance(result, FailedJob):
        raise InputError(f"The run in {folder} failed before it had modes: {result.error}")
    missing = {name: draw for name, draw in curve_drawings(result).items() if not figure_path(folder, name).exists()}
    failures = Failures()
    write_figures(folder, missing, failures)
    print_failures(failures)
    print(write_page(folder, result))
    return 0
