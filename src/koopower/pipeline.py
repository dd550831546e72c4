"""The whole method, which the command line and the estimator both take.

dataset → learned step → power iteration → eigenpairs → sets → verdicts → forecasts → model
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from numpy import ndarray

from koopower.answers.basins import Found, find_sets, with_eigenvalue_one
from koopower.data.dataset import Dataset
from koopower.dynamics.fitting import learn_dynamics
from koopower.dynamics.inputs import Response, unforced
from koopower.dynamics.inputs import doubts as doubts_about_inputs
from koopower.dynamics.step import Dynamics
from koopower.errors import Failures, Status
from koopower.forecast.blending import fit_forecaster
from koopower.forecast.forecaster import Forecaster
from koopower.forecast.predictors import FreeRun
from koopower.model.assessment import Assessment
from koopower.model.parts import assemble
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.spectrum.diagnostics import Diagnostics, diagnose
from koopower.spectrum.eigenpairs import Duals, Request, Spectrum
from koopower.spectrum.estimation import as_trained, estimate_spectrum
from koopower.spectrum.evaluation import Evaluation
from koopower.spectrum.shares import find_gap
from koopower.spectrum.sinks import Sink, follow
from koopower.spectrum.verdicts import doubts, judge, unjudged
from koopower.systems.sampling import Simulation, with_next_round
from koopower.systems.system import System
from koopower.training.loop import Outcome, PowerIteration, Session
from koopower.training.settings import Extensions, Settings
from koopower.training.stopping import only_spare_modes_unsettled, why_not_borne_out
from koopower.training.trainer import contained


def learn(
    dataset: Dataset, settings: Settings, extensions: Extensions | None = None, session: Session | None = None
) -> tuple[Outcome, Assessment]:
    """Train on the training and validation pairs, estimate from all pairs, and judge the modes on the test pairs."""
    request = Request(settings.which, settings.m, settings.auto, settings.reversible, settings.solver.aids)
    with contained(settings):
        dynamics, autonomous, outcome = train(dataset, settings, extensions, session)
        assessment = assess(
            outcome.functions, outcome.eigenvalues, _as_drawn(autonomous), request, dynamics, _as_drawn(dataset)
        )
    return _in_hindsight(outcome, assessment, settings), assessment


def _in_hindsight(outcome: Outcome, assessment: Assessment, settings: Settings) -> Outcome:
    """A run has converged if the modes that it keeps have settled, and the test pairs bear them out."""
    kept, later_aids = assessment.parts.modes, {pair.aid for pair in assessment.spectrum.pairs if pair.aid}
    outcome = replace(outcome, aids=outcome.aids | later_aids)
    if settings.auto and outcome.stalled and only_spare_modes_unsettled(len(outcome.eigenvalues), kept):
        return replace(outcome, status=Status.CONVERGED, warnings=[])
    if outcome.status == Status.CONVERGED and (reason := why_not_borne_out(kept, outcome.history)):
        return replace(outcome, status=Status.NOT_CONVERGED, warnings=[*outcome.warnings, reason])
    return outcome


class Trained(NamedTuple):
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


def assess(
    functions: Eigenfunctions,
    eigenvalues: ndarray,
    autonomous: Dataset,
    request: Request,
    dynamics: Dynamics,
    recorded: Dataset | None = None,
) -> Assessment:
    """The later steps, from the loop's eigenpairs to a model. The ``recorded`` pairs still have their inputs, if any.

    There is always a model: a step that raises is left out, and named among the failures.
    """
    failures, recorded, step = Failures(), recorded or autonomous, autonomous.schema.step
    attempt = failures.attempt

    # Evaluate once.
    features = Evaluation.of_features(functions, autonomous)
    orbits = attempt("Following the learned step", lambda: follow(dynamics, autonomous))
    sink = attempt("Looking for a sink", lambda: Sink.of(dynamics, orbits, autonomous, Response.of(recorded, dynamics)))

    # Estimate once.
    estimated = attempt("Estimating from all pairs", lambda: estimate_spectrum(features, eigenvalues, sink, request))
    spectrum = estimated or as_trained(features, eigenvalues)
    diagnostics = attempt("Checking the modes", lambda: diagnose(spectrum, features, sink)) or []

    # Sets come before verdicts, since a basin fixes its eigenvalue at 1.
    with_sets = None
    if not (dynamics.linear and recorded.schema.inputs):  # a linear plant has none, wherever its inputs have left it
        with_sets = attempt("Finding basins", lambda: _with_sets(spectrum, diagnostics, features, sink, orbits))
    spectrum, diagnostics, found = with_sets or (spectrum, diagnostics, Found())

    # Judge once.
    judged = None
    if diagnostics:
        judged = attempt("Judging the modes", lambda: judge(diagnostics, step, request.reversible))
    modes = judged or unjudged(spectrum.eigenvalues, step)
    gap = None
    if judged and request.auto:
        gap = attempt("Looking for a gap", lambda: find_gap(modes, diagnostics, request.which))
    if gap:
        modes, diagnostics = modes[: gap.count], diagnostics[: gap.count]
        spectrum = Spectrum.of(spectrum.pairs[: gap.count], features)
    warnings = [gap.explanation] if gap and not gap.found else []
    warnings += attempt("Looking for doubts", lambda: doubts(modes, diagnostics, spectrum, request)) or []
    warnings += found.doubts
    warnings += attempt("Checking the inputs", lambda: doubts_about_inputs(recorded, dynamics)) or []

    final = spectrum.series.functions
    duals = attempt("Finding left eigenfunctions", lambda: Duals.of(spectrum, features))
    forecaster = attempt("Choosing among forecasts", lambda: fit_forecaster(features, final, modes, dynamics, recorded))
    parts = assemble(final, modes, duals, found.sets, forecaster or Forecaster.of(FreeRun(dynamics)), autonomous)
    explanation = gap.explanation if gap else None
    return Assessment(
        parts, features, spectrum, diagnostics, request.reversible, explanation, warnings, failures.messages
    )


def _with_sets(
    spectrum: Spectrum, diagnostics: list[Diagnostics], features: Evaluation, sink: Sink | None, orbits: ndarray | None
) -> tuple[Spectrum, list[Diagnostics], Found]:
    found = find_sets(spectrum, diagnostics, orbits)
    if found.basins:
        spectrum, found = with_eigenvalue_one(spectrum, found, features)
        diagnostics = diagnose(spectrum, features, sink)
    return spectrum, found.added_to(diagnostics), found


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
