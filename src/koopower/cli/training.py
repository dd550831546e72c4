"""The call of the pipeline, with its progress bar, its loggers, and the files of its rounds of sampling."""

import sys
from contextlib import closing
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from koopower import pipeline
from koopower.cli.conclusion import conclude
from koopower.cli.extensions import build_extensions
from koopower.cli.job import Job
from koopower.cli.signals import stop
from koopower.cli.sources import Source, seed_global_generators, simulated_source
from koopower.errors import Failures, Status
from koopower.report.monitor import Monitor
from koopower.report.result import Result
from koopower.systems.simulation import Simulation
from koopower.training.loop import Outcome, Session
from koopower.training.settings import Extensions, Settings
from koopower.training.trainer import as_first_process, contained


@as_first_process()
def train(job: Job, source: Source, settings: Settings) -> Result:
    """Train, save the model and its report, and return the result."""
    failures = Failures()
    extensions = build_extensions(job.config, job.folder.path)
    # This waits until the checkpoint has been accepted, so that a refused command changes nothing.
    store_once = cache(lambda: _store_raised_iterations(job))
    with contained(settings):
        source, checkpoint = _sampled_in_rounds(job, source, settings, extensions)
        with closing(Monitor(source.dataset, settings.iterations, extensions.loggers)) as monitor:

            def observe(*progress: Any) -> None:
                store_once()
                failures.attempt("Showing progress", lambda: monitor(*progress))

            session = Session(checkpoint, stop, observe)
            outcome, assessment = pipeline.learn(source.dataset, settings, extensions, session)
            if source.rounds_left:
                outcome = replace(outcome, status=Status.INTERRUPTED)
            store_once()
            monitor.close_bar()
            result = conclude(job, source, outcome, assessment, failures)
            parameters = _hyperparameters(result, settings, outcome)
            failures.attempt("Logging the result", lambda: monitor.finish(job.folder.path, result, parameters))
    return result.with_failures(failures.messages)


def train_shard(job: Job, source: Source) -> None:
    """Make the same fits as ``train``, in a process other than the first."""
    extensions = build_extensions(job.config, job.folder.path)
    pipeline.train(source.dataset, Settings.of(job.config), extensions, Session(job.folder.checkpoint, stop))


def _sampled_in_rounds(job: Job, source: Source, settings: Settings, extensions: Extensions) -> tuple[Source, Path]:
    """Return all the pairs and their checkpoint; or, if asked to stop, those of the round under way."""
    if source.simulation is None or source.system is None:
        return source, job.folder.checkpoint
    first, system, counts = source.simulation, source.system, source.rounds_left

    def begin_round(simulation: Simulation) -> Session:
        number, total = len(simulation.rounds), len(first.rounds) + len(counts)
        print(f"Round {number} of {total}: training on {simulation.rounds.sum():,} pairs.", file=sys.stderr)
        seed_global_generators(int(np.random.SeedSequence([settings.seed, number]).generate_state(1)[0]))
        return Session(job.folder.round_checkpoint(number), stop)

    latest = first
    for latest in pipeline.sample_adaptively(first, system, counts, settings, extensions, begin_round):
        latest.save(job.folder.pairs_file)
        source = simulated_source(job, latest, system)
    if source.rounds_left:
        return source, job.folder.round_checkpoint(len(latest.rounds))
    if source.dataset.typical:
        print(f"Last round: training on {source.dataset.count:,} pairs.", file=sys.stderr)
    return source, job.folder.checkpoint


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
