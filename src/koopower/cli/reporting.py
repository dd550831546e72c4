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


def print_result(result: Result, folder: RunFolder) -> None:
    failures = Failures()
    table = failures.attempt("Tabulating the modes", lambda: mode_table(result))
    wordings = findings, doubts, background
    paragraphs = failures.attempt("Wording the findings", lambda: [wording(result) for wording in wordings])
    for lines in [[table or ""], *filter(None, paragraphs or [])]:
        print(*lines, "", sep="\n")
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
