"""Running a job: settings → pairs → power iteration → model → analysis → report.

torch and Lightning take seconds to import, so each comes in only when the steps before it have found no fault.
"""

import gc
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from koopower.cli.folder import RUN_FILES
from koopower.cli.job import Job
from koopower.cli.sources import load_source
from koopower.errors import InputError
from koopower.files import discard_partial_files
from koopower.report.result import Result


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
