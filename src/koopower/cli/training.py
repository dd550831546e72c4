"""The call of the training loop, with its progress bar and TensorBoard."""

from contextlib import closing
from dataclasses import replace
from typing import Any

from koopower.analysis.failures import Failures
from koopower.cli.conclusion import conclude
from koopower.cli.job import Job
from koopower.cli.signals import stop
from koopower.cli.sources import Source
from koopower.report.monitor import Monitor
from koopower.report.result import Result
from koopower.training.loop import PowerIteration
from koopower.training.runtime import contained
from koopower.training.settings import Settings


def train(job: Job, source: Source, settings: Settings) -> Result:
    """Train, save the model and its report, and return the result."""
    failures = Failures()
    with contained(settings):
        loop = PowerIteration(source.dataset, settings, job.folder.checkpoint, stop)
        _store_raised_iterations(job)
        with closing(Monitor(job.folder.path, source.dataset, settings.iterations, loop.refit.history)) as monitor:
            outcome = loop.run(lambda *progress: failures.attempt("Showing progress", lambda: monitor(*progress)))
            monitor.bar.close()
            result = conclude(job, source, outcome, None if settings.auto else settings.m, failures)
            parameters = _hyperparameters(result, loop.settings)
            failures.attempt("Logging the result", lambda: monitor.finish(job.folder.path, result, parameters))
    return result.with_warnings(failures.messages)


def train_shard(job: Job, source: Source) -> None:
    """Make the same fits as ``train``, in a process other than the first."""
    settings = Settings.of(job.config)
    with contained(settings):
        PowerIteration(source.dataset, settings, job.folder.checkpoint, stop).run()


def _store_raised_iterations(job: Job) -> None:
    """Of what a resumed run may change, only ``iterations`` stays: the processes belong to this launch."""
    if job.resumes:
        settings = job.folder.recipe().settings | {"iterations": job.config["iterations"]}
        job.folder.store_recipe(replace(job.recipe, settings=settings))


def _hyperparameters(result: Result, settings: Settings) -> dict[str, Any]:
    """Return a run's row in TensorBoard's HParams, which needs the same keys and types in every run."""
    return {
        "system": result.name,
        "solver": settings.solver.name,
        "m": len(result.modes) if settings.auto else settings.m,
        "N": result.pairs,
        "widths": str(settings.widths),
        "seed": settings.seed,
        "epochs": settings.epochs,
        "which": settings.which,
        "overrides": " ".join(result.overrides),
    }
