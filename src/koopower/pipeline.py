"""The whole method, which the command line and the estimator both take.

dataset → learned step → attractors → power iteration → eigenpairs → sets → verdicts → model
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from time import perf_counter
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from koopower.aids import Aid
from koopower.answers.attractors import described
from koopower.answers.basins import Census, as_sets, basin_modes, untold, with_eigenvalue_one
from koopower.answers.metastability import metastable_sets
from koopower.answers.records import Attractor
from koopower.answers.sets import Sets
from koopower.data.dataset import Dataset
from koopower.dynamics.attractors import Attractors, Portrait, confirmed
from koopower.dynamics.fitting import learn_dynamics
from koopower.dynamics.inputs import Response, unforced
from koopower.dynamics.inputs import doubts as doubts_about_inputs
from koopower.dynamics.orbits import Destinations
from koopower.dynamics.probing import is_in_doubt, placement, with_confirmations, with_verification
from koopower.errors import Failures, InputError, Status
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
from koopower.systems.calls import Calls
from koopower.systems.plan import Plan
from koopower.systems.sampling import Simulation, with_next_round
from koopower.training.loop import Outcome, PowerIteration, Session
from koopower.training.settings import Extensions, Settings
from koopower.training.stopping import only_spare_modes_unsettled, why_not_borne_out
from koopower.training.trainer import contained

ELSEWHERE = (
    "The simulator is also called along its orbits and on its attractors, which may lie outside the region drawn."
)


def learn(
    dataset: Dataset,
    settings: Settings,
    extensions: Extensions | None = None,
    session: Session | None = None,
    portrait: Portrait | None = None,
) -> tuple[Outcome, Assessment]:
    """Train on the training and validation pairs, estimate from all pairs, and judge the modes on the test pairs.

    Sampling may have found the ``portrait`` of these pairs already.
    """
    with contained(settings):
        portrait, autonomous, outcome = train(dataset, settings, extensions, session, portrait)
        aids = settings.solver.aids
        request = Request(settings.which, settings.m, settings.auto, settings.reversible, aids, outcome.basins)
        if settings.auto and outcome.basins:
            request = replace(request, m=len(outcome.eigenvalues))
        assessment = assess(
            outcome.functions, outcome.eigenvalues, _as_drawn(autonomous), request, portrait, _as_drawn(dataset)
        )
    return _in_hindsight(outcome, assessment, settings), assessment


def _in_hindsight(outcome: Outcome, assessment: Assessment, settings: Settings) -> Outcome:
    """A run has converged if the modes that it keeps have settled, and the test pairs bear them out."""
    kept, later_aids = assessment.parts.modes, {pair.aid for pair in assessment.spectrum.pairs if pair.aid}
    outcome = replace(outcome, aids=outcome.aids | later_aids)
    only_basins = outcome.basins == len(kept) - 1 > 0 and all(mode.trusted for mode in kept)  # whose targets are fixed
    spare = settings.auto and only_spare_modes_unsettled(len(outcome.eigenvalues), kept)
    if outcome.stalled and (only_basins or spare):
        return replace(outcome, status=Status.CONVERGED, warnings=[])
    if outcome.status == Status.CONVERGED and (reason := why_not_borne_out(kept, outcome.history)):
        return replace(outcome, status=Status.NOT_CONVERGED, warnings=[*outcome.warnings, reason])
    return outcome


class Trained(NamedTuple):
    """The learned step, the pairs without the effect of any inputs, and what the power iteration found on those."""

    portrait: Portrait
    autonomous: Dataset
    outcome: Outcome


def train(
    dataset: Dataset,
    settings: Settings,
    extensions: Extensions | None = None,
    session: Session | None = None,
    portrait: Portrait | None = None,
) -> Trained:
    """The first steps, which every process of a run takes. A checkpoint has the step that it was fitted to."""
    with contained(settings):
        iteration = PowerIteration(dataset, settings, extensions or Extensions(), session or Session())
        stored = iteration.checkpoints.stored_dynamics()
        known = None if stored else portrait
        portrait = iteration.shared(lambda: known or Portrait.of(dataset, settings.seed, stored))
        iteration.checkpoints.keep(portrait.dynamics)
        autonomous = unforced(dataset, portrait.dynamics)
        outcome = iteration.run(autonomous, portrait)
    return Trained(portrait, autonomous, outcome)


def assess(
    functions: Eigenfunctions,
    eigenvalues: ndarray,
    autonomous: Dataset,
    request: Request,
    portrait: Portrait,
    recorded: Dataset | None = None,
) -> Assessment:
    """The later steps, from the loop's eigenpairs to a model. The ``recorded`` pairs still have their inputs, if any.

    There is always a model: a step that raises is left out, and named among the failures.
    """
    failures, recorded, step = Failures(), recorded or autonomous, autonomous.schema.step
    (dynamics, attractors), attempt = portrait, failures.attempt
    failures.messages += attractors.failures

    # Evaluate once.
    features = Evaluation.of_features(functions, autonomous)
    orbits = None if attractors.rule_out_a_sink else attempt("Following the step", lambda: follow(dynamics, autonomous))
    sink = attempt("Looking for a sink", lambda: Sink.of(dynamics, orbits, autonomous, Response.of(recorded, dynamics)))

    # Estimate once.
    estimated = attempt("Estimating from all pairs", lambda: estimate_spectrum(features, eigenvalues, sink, request))
    spectrum = estimated or as_trained(features, eigenvalues)
    diagnostics = attempt("Checking the modes", lambda: diagnose(spectrum, features, sink)) or []

    # Sets come before verdicts, since a basin fixes its eigenvalue at 1.
    with_sets = None
    if not (dynamics.linear and recorded.schema.inputs):  # a linear plant has none, wherever its inputs have left it
        with_sets = attempt("Finding basins", lambda: _with_sets(spectrum, diagnostics, features, attractors, request))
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
    parts = replace(parts, attractors=found.attractors, destinations=found.destinations)
    explanation = gap.explanation if gap else None
    return Assessment(
        parts, features, spectrum, diagnostics, request.reversible, explanation, warnings, failures.messages
    )


class Found(NamedTuple):
    """The ``sets``, if any, an attractor for each label, the ``destinations`` that give the labels, and ``doubts``."""

    sets: Sets | None = None
    attractors: tuple[Attractor, ...] = ()
    destinations: Destinations | None = None
    doubts: Sequence[str] = ()


def _with_sets(
    spectrum: Spectrum, diagnostics: list[Diagnostics], features: Evaluation, attractors: Attractors, request: Request
) -> tuple[Spectrum, list[Diagnostics], Found]:
    """Orbits give the labels of basins if they may steer. Otherwise that is left to the modes."""
    found, basins, steering = Found(doubts=attractors.doubts), {}, Aid.STEERING in request.aids
    if attractors.destinations:
        census, sets = Census.of(attractors.destinations, features), None
        if attractors.count > 1:
            if basins := basin_modes(spectrum, census):
                spectrum = with_eigenvalue_one(spectrum, [*basins], features, census)
                diagnostics = diagnose(spectrum, features, sink=None)
            sets = as_sets(spectrum, [*basins], census, by_orbits=steering)
            missed = untold(attractors.count, len(basins), None if request.auto else request.m, steering)
            found = Found(doubts=[*attractors.doubts, *missed])
        if sets or attractors.count == 1:
            named = described(attractors, census, features.dataset)
            found = Found(sets, named, attractors.destinations if steering else None, found.doubts)

    diagnostics = [replace(mode, basin=basins.get(j)) for j, mode in enumerate(diagnostics)]
    if diagnostics and (metastable := metastable_sets(spectrum, diagnostics, attractors)):
        found = Found(metastable)
    marking = [*basins, *(found.sets.modes if found.sets else [])]
    return spectrum, [replace(mode, marks_sets=j in marking) for j, mode in enumerate(diagnostics)], found


def sample_further(
    simulation: Simulation, calls: Calls, plan: Plan, seed: int
) -> Iterator[tuple[Simulation, Portrait | None]]:
    """Add the later rounds of a plan, confirm the attractors and verify their basins, and yield after each.

    The last that is yielded is finished, and comes with its portrait. A simulator need not take states that the user
    did not draw, so unless that was asked for, its refusal only ends the placing of pairs.
    """
    refused = False
    while True:
        rng, began, dataset = np.random.default_rng([seed, *simulation.rounds]), perf_counter(), simulation.dataset()
        count = plan.next_round(simulation.train.shape[1], calls.spent)
        portrait = Portrait.of(dataset, seed, learn_dynamics(dataset, seed, draft=bool(count) and not plan.optional))
        simulation = replace(simulation, seconds=simulation.seconds + perf_counter() - began)
        try:
            if not refused and (plan.optional or not count):
                simulation = with_confirmations(simulation, calls, plan, portrait.attractors, rng)
                count *= is_in_doubt(portrait, simulation.dataset())
            if not count:
                break
            place = None if refused else placement(portrait.attractors, dataset, calls.system, plan, rng)
            simulation = with_next_round(simulation, calls, count, rng, place)
        except InputError as error:
            if plan.placed or refused:
                raise InputError(
                    f"{error} {ELSEWHERE} If it cannot take those, set system.sampling=uniform."
                ) from error
            simulation, refused = simulation.with_note(f"{ELSEWHERE} That failed, and was given up: {error}"), True
            if plan.optional or not count:
                break
        yield simulation, None

    if not all(confirmed(portrait.attractors, simulation.dataset()).values()):
        portrait = Portrait.of(simulation.dataset(), seed, portrait.dynamics)
    if plan.verified:
        simulation = with_verification(simulation, calls, plan, portrait.attractors, rng)
    yield replace(simulation, calls=np.array(calls.spent), finished=np.array(True)), portrait


def _as_drawn(dataset: Dataset) -> Dataset:
    """Leave out the training pairs that were placed on purpose, which would distort shares and means."""
    return replace(dataset, train=dataset.typical) if dataset.typical else dataset
