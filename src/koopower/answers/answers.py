"""What follows from judged modes: sets, oscillations, stability, forecast scores and curves to plot."""

from dataclasses import replace

import numpy as np

from koopower.analysis.assess import Assessment
from koopower.analysis.evidence import SAMPLE, Horizon
from koopower.answers.dependence import dependences
from koopower.answers.kinetics import chapman_kolmogorov
from koopower.answers.pseudospectrum import pseudospectrum
from koopower.answers.records import Answers, Basins, ForecastScores, ImpliedTimescales, Retention, Stability
from koopower.answers.retention import retention
from koopower.answers.sets import Sets
from koopower.data.dataset import Dataset
from koopower.data.pairs import Pairs
from koopower.errors import Failures
from koopower.forecast.scores import forecast_scores
from koopower.model.parts import ModelParts
from koopower.spectrum.modes import oscillations, timescale

MEASURABLE = 2  # standard errors; the logarithm of a smaller eigenvalue is noise


def answers(assessment: Assessment, dataset: Dataset, failures: Failures) -> Answers:
    """Return every answer that can be found. One that raises is left out, and noted in ``failures``."""
    parts, test = assessment.parts, assessment.unforced.test
    stability = failures.attempt("Checking stability", lambda: _stability(parts, test))
    scores = failures.attempt("Scoring forecasts", lambda: forecast_scores(parts, dataset))
    implied = failures.attempt("Measuring timescales", lambda: [_implied(parts, one) for one in assessment.horizons])
    grid = failures.attempt("Computing the pseudospectrum", lambda: pseudospectrum(parts.functions, test))
    checks = failures.attempt("Checking the rates", lambda: chapman_kolmogorov(parts, assessment.unforced.paths))
    columns = failures.attempt("Ranking the columns", lambda: dependences(parts, assessment.unforced.train))
    sets = parts.sets
    kept = (
        failures.attempt("Following labels", lambda: retention(sets, parts.functions, assessment.unforced))
        if sets
        else None
    )
    return Answers(
        gap=assessment.gap,
        basins=_basins(sets, kept) if sets else None,
        oscillations=oscillations(parts.modes),
        stability=stability,
        forecast=scores or ForecastScores(),
        implied_timescales=implied or [],
        pseudospectrum=grid,
        estimation=assessment.estimation,
        chapman_kolmogorov=checks or [],
        dependences=columns or [],
    )


def _basins(sets: Sets, held_out: Retention | None) -> Basins:
    found = Basins(sets.kind, len(sets.corners), sets.shares, sets.residence_times, held_out=held_out)
    kinetics = sets.kinetics
    if kinetics is None:
        return found
    return replace(
        found,
        least_residence_times=kinetics.least_residence_times,
        populations=kinetics.populations,
        rates=kinetics.rates,
        passage_times=[[time if time < np.inf else None for time in row] for row in kinetics.passage_times().tolist()],
    )


def _stability(parts: ModelParts, pairs: Pairs) -> Stability | None:
    if not parts.decaying:
        return None
    states, successors = pairs.sample(SAMPLE)
    now = parts.lyapunov(parts.functions.values(states))
    later = parts.lyapunov(parts.functions.values(successors))
    return Stability(parts.decaying, float(np.mean(later < now)), len(states))


def _implied(parts: ModelParts, horizon: Horizon) -> ImpliedTimescales:
    """Return −kτ / log|λ(k)| for each mode but the constant. A true mode has the same at every k."""
    lag = horizon.steps * parts.schema.step
    timescales = []
    for j in range(1, len(parts.modes)):
        modulus = float(abs(horizon.quotient[j]))
        measurable = modulus > MEASURABLE * horizon.error[j] and parts.modes[j].eigenvalue != 1
        timescales.append(timescale(modulus, lag) if measurable else None)
    return ImpliedTimescales(lag, timescales)
