"""The call of the pipeline, with its progress bar and loggers."""

from contextlib import closing
from dataclasses import replace
from functools import cache
from typing import Any

from koopower.cli.conclusion import conclude
from koopower.cli.extensions import build_extensions
from koopower.cli.job import Job
from koopower.cli.rounds import sample_in_rounds
from koopower.cli.signals import stop
from koopower.cli.sources import Source
from koopower.errors import Failures, Status
from koopower.pipeline import learning
from koopower.report.monitor import Monitor
from koopower.report.result import Result
from koopower.training.loop import Outcome, PowerIteration
from koopower.training.runtime import as_first_process, contained
from koopower.training.settings import Settings


@as_first_process()
def train(job: Job, source: Source, settings: Settings) -> Result:
    """Train, save the model and its report, and return the result."""
    failures = Failures()
    extensions = build_extensions(job.config, job.folder.path)
    source, checkpoint = sample_in_rounds(job, source, settings, extensions)
    # This waits until the checkpoint has been accepted, so that a refused command changes nothing.
    store_once = cache(lambda: _store_raised_iterations(job))
    with closing(Monitor(source.dataset, settings.iterations, extensions.loggers)) as monitor:

        def observe(*progress: Any) -> None:
            store_once()
            failures.attempt("Showing progress", lambda: monitor(*progress))

        with learning(source.dataset, settings, extensions, checkpoint, stop, observe) as (outcome, assessment):
            if source.rounds_left:
                outcome = replace(outcome, status=Status.INTERRUPTED)
            store_once()
            monitor.close_bar()
            result = conclude(job, source, outcome, assessment, failures)
        parameters = _hyperparameters(result, settings, outcome)
        failures.attempt("Logging the result", lambda: monitor.finish(job.folder.path, result, parameters))
    return result.with_warnings(failures.messages)


def train_shard(job: Job, source: Source) -> None:
    """Make the same fits as ``train``, in a process other than the first."""
    settings = Settings.of(job.config)
    extensions = build_extensions(job.config, job.folder.path)
    with contained(settings):
        PowerIteration(source.dataset, settings, job.folder.checkpoint, stop, extensions).run()


def _store_raised_iterations(job: Job) -> None:
    """Of what a resumed run may change, only ``iterations`` stays: the processes belong to this launch."""
    if job.resumes:
        settings = job.folder.recipe().settings | {"iterations": job.config["iterations"]}
        job.folder.store_recipe(replace(job.recipe, settings=settings))


def _hyperparameters(result: Result, settings: Settings, outcome: Outcome) -> dict[str, Any]:
    """Return a run's row in TensorBoard's HParams, which needs the same keys and types in every run."""
    return {
        "system": result.name,
        "solver": settings.solver.name,
        "m": len(result.modes) if settings.auto else settings.m,
        "N": result.pairs,
        "widths": str(outcome.functions.network.architecture.widths),
        "seed": settings.seed,
        "epochs": settings.epochs,
        "which": settings.which,
        "overrides": " ".join(result.overrides),
    }
