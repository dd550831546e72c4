"""The one way from pairs to a model, which the command line and the estimator both take."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

from koopower.analysis.assess import Assessment, assess
from koopower.data.dataset import Dataset
from koopower.dynamics.fitting import learn_dynamics
from koopower.dynamics.inputs import unforced
from koopower.dynamics.step import Dynamics
from koopower.errors import Status
from koopower.estimation.remembering import remembering
from koopower.systems.sampling import with_next_round
from koopower.systems.simulation import Simulation
from koopower.systems.system import System
from koopower.training.loop import Outcome, PowerIteration, Session
from koopower.training.settings import Extensions, Settings
from koopower.training.stopping import only_spare_modes_unsettled
from koopower.training.trainer import contained


def learn(
    dataset: Dataset, settings: Settings, extensions: Extensions | None = None, session: Session | None = None
) -> tuple[Outcome, Assessment]:
    """Train on the training and validation pairs, estimate from all pairs, and judge the modes on the test pairs."""
    with contained(settings):
        trained = train(dataset, settings, extensions, session)
        outcome = trained.outcome
        with remembering(outcome.functions.network):
            assessment = assess(
                outcome.functions,
                outcome.eigenvalues,
                _as_drawn(dataset),
                settings.which,
                settings.m,
                settings.auto,
                settings.reversible,
                dynamics=trained.dynamics,
                autonomous=_as_drawn(trained.autonomous),
            )
    kept = assessment.parts.modes
    if settings.auto and outcome.stalled and only_spare_modes_unsettled(len(outcome.eigenvalues), kept):
        outcome = replace(outcome, status=Status.CONVERGED, warnings=[])
    return outcome, assessment


@dataclass(frozen=True)
class Trained:
    """The learned step, the pairs without the effect of any inputs, and what the power iteration found on those."""

    dynamics: Dynamics
    autonomous: Dataset
    outcome: Outcome


def train(
    dataset: Dataset, settings: Settings, extensions: Extensions | None = None, session: Session | None = None
) -> Trained:
    """The first steps, which every process of a run takes, and each round of adaptive sampling."""
    with contained(settings):
        iteration = PowerIteration(dataset, settings, extensions or Extensions(), session or Session())
        dynamics = iteration.stored_or_learned(lambda: learn_dynamics(dataset, settings.seed))
        autonomous = unforced(dataset, dynamics)
        outcome = iteration.run(autonomous, dynamics)
    return Trained(dynamics, autonomous, outcome)


def sample_adaptively(
    simulation: Simulation,
    system: System,
    counts: Iterable[int],
    settings: Settings,
    extensions: Extensions,
    begin_round: Callable[[Simulation], Session],
) -> Iterator[Simulation]:
    """For each of the ``counts``, train, add so many pairs where the modes say, and yield all the pairs so far.

    Callbacks and loggers are left out, since each round counts its iterations from 0.
    """
    unwatched = replace(extensions, callbacks=(), loggers=())
    for count in counts:
        session = begin_round(simulation)
        outcome = train(simulation.dataset(), settings, unwatched, session).outcome
        if outcome.status == Status.INTERRUPTED or session.stop_requested():
            return
        extended = with_next_round(simulation, system, count, settings.seed, outcome.functions.values)
        simulation = replace(extended, seconds=simulation.seconds + outcome.seconds)
        yield simulation


def _as_drawn(dataset: Dataset) -> Dataset:
    """Leave out the training pairs that were placed on purpose, which would distort shares and means."""
    return replace(dataset, train=dataset.typical) if dataset.typical else dataset
