"""Running a job, and telling its result: on the terminal, and by the exit status.

torch and Lightning take seconds to import, so each comes in only when the steps before it have found no fault.
"""

import gc
import math
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from koopower.cli.folder import RUN_FILES, RunFolder
from koopower.cli.job import Job, stop
from koopower.cli.sources import load_source
from koopower.errors import Failures, InputError, Status
from koopower.files import discard_partial_files
from koopower.phrases import counted
from koopower.report.findings import background, doubts, findings
from koopower.report.result import Result
from koopower.report.tables import mode_table

TERMINATED = 128 + signal.SIGTERM


def run_job(job: Job) -> Result:
    """Train into the job's folder, continuing from its checkpoint if it has one."""
    earlier = job.folder.finished_result()
    if earlier is not None and job.config["iterations"] <= earlier.settings["iterations"]:
        print(f"The run in {job.folder} is already finished.", file=sys.stderr)
        return earlier
    job.folder.require_own(RUN_FILES)
    discard_partial_files(job.folder.path)
    try:
        return _run(job)
    except InputError:
        raise
    except Exception as error:
        job.folder.write_failure(error, job.recipe.overrides)
        raise


def assist(job: Job) -> None:
    """Be a process other than the first: train on a shard, and write nothing."""
    from koopower.cli.training import train_shard

    train_shard(job, load_source(job, leading=False))


def score_of(result: Result | None) -> float:
    """Return what a sweeper minimises. A job without a score is worse than any other; NaN would end a search."""
    if result is None or result.score is None or math.isnan(result.score):
        return math.inf
    return result.score


def _run(job: Job) -> Result:
    with _uncollected():
        from koopower.training.settings import Settings

    settings = Settings.of(job.config)
    source = load_source(job, leading=True)

    with _uncollected():
        from koopower.cli.training import train

    result = train(job, source, settings)
    job.folder.write_result(result)  # last, since it is what marks a run as finished
    for warning in result.warnings:
        if warning not in (*source.shown_notes, *result.failures):
            print(f"Warning: {warning}", file=sys.stderr)
    return result


@contextmanager
def _uncollected() -> Iterator[None]:
    """Libraries make a million objects that last. Searching those for garbage, then and at exit, takes seconds."""
    modules, enabled = len(sys.modules), gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > modules:
            gc.freeze()
        if enabled:
            gc.enable()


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
