"""Telling the user a result: on the terminal, and by the exit status."""

import signal
import sys
from pathlib import Path

from koopower.cli.folder import RunFolder
from koopower.cli.signals import stop
from koopower.errors import Failures, Status
from koopower.phrases import counted
from koopower.report.background import background
from koopower.report.findings import doubts, findings
from koopower.report.result import Result
from koopower.report.tables import mode_table

TERMINATED = 128 + signal.SIGTERM


def print_result(result: Result, folder: RunFolder) -> int:
    """Tell the result of a single run, and return its exit status."""
    failures = Failures()
    table = failures.attempt("Tabulating the modes", lambda: mode_table(result))
    wordings = findings, doubts, background
    paragraphs = failures.attempt("Wording the findings", lambda: [wording(result) for wording in wordings])
    for lines in [[table or ""], *filter(None, paragraphs or [])]:
        print(*lines, "", sep="\n")
    print_failures(failures.messages)
    if (folder.path / "report.html").exists():
        print(f"Report: {Path(str(folder)) / 'report.html'}")
    status = result.status.replace("_", " ").capitalize()
    print(f"{status} after {counted(result.iterations, 'iteration')} and {result.seconds:.1f} s. Run folder: {folder}")
    print_how_to_continue(result, folder)
    return _exit_status(result.with_failures(failures.messages))


def print_how_to_continue(result: Result, folder: RunFolder) -> None:
    print_failures(result.failures)
    if result.status == Status.INTERRUPTED:
        print(f"To continue: {folder.resume_command()}", file=sys.stderr)
    elif result.failures:
        print(f"The model is saved. To redo what failed: {folder.resume_command()}", file=sys.stderr)


def print_failures(messages: list[str]) -> int:
    """Name the steps that raised, and return the exit status that they call for."""
    for message in messages:
        print(f"Error: {message}", file=sys.stderr)
    return 1 if messages else 0


def _exit_status(result: Result) -> int:
    if stop():
        return stop.status
    if result.status == Status.INTERRUPTED:  # the signal went to another process
        return TERMINATED
    return 1 if result.status == Status.FAILED else 0
