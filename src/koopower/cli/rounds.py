"""Adaptive sampling: train, call the simulator where the model says, and store the pairs, round after round."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from koopower.cli.job import Job
from koopower.cli.signals import stop
from koopower.cli.sources import Source, seed_global_generators, simulated_source
from koopower.errors import Status
from koopower.systems.sampling import with_next_round
from koopower.training.loop import Outcome, PowerIteration
from koopower.training.runtime import contained
from koopower.training.settings import Extensions, Settings


def sample_in_rounds(job: Job, source: Source, settings: Settings, extensions: Extensions) -> tuple[Source, Path]:
    """Return all the pairs, and the checkpoint of the run on them; or, if asked to stop, those of the round under way.

    Callbacks and loggers see the last round only, since each round counts its iterations from 0.
    """
    while source.rounds_left:
        assert source.simulation is not None
        number = len(source.simulation.rounds)
        checkpoint = job.folder.round_checkpoint(number)
        total = number + len(source.rounds_left)
        print(f"Round {number} of {total}: training on {source.dataset.count:,} pairs.", file=sys.stderr)
        with contained(settings):
            unwatched = replace(extensions, callbacks=(), loggers=())
            outcome = PowerIteration(source.dataset, settings, checkpoint, stop, unwatched).run()
            if outcome.status == Status.INTERRUPTED or stop():
                return source, checkpoint
            source = _extended(job, source, outcome, settings.seed)
    if source.dataset.typical:
        print(f"Last round: training on {source.dataset.count:,} pairs.", file=sys.stderr)
    return source, job.folder.checkpoint


def _extended(job: Job, source: Source, outcome: Outcome, seed: int) -> Source:
    earlier, system = source.simulation, source.system
    assert earlier is not None and system is not None
    seed_global_generators(int(np.random.SeedSequence([seed, len(earlier.rounds)]).generate_state(1)[0]))
    simulation = with_next_round(earlier, system, source.rounds_left[0], seed, outcome.functions.values)
    simulation = replace(simulation, seconds=earlier.seconds + outcome.seconds)
    simulation.save(job.folder.pairs_file)
    return simulated_source(job, simulation, system)
