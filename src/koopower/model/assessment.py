"""A model with the evidence behind it, and the answers that a result holds beyond the modes."""

from dataclasses import dataclass, replace

import numpy as np

from koopower.answers.attractors import verified
from koopower.answers.checks import dependences, implied_timescales, pseudospectrum
from koopower.answers.kinetics import chapman_kolmogorov
from koopower.answers.noise import estimation
from koopower.answers.records import Answers, Basins, Estimation, Stability
from koopower.answers.retention import retention
from koopower.answers.sets import SetKind
from koopower.data.dataset import Dataset
from koopower.errors import Failures
from koopower.forecast.scores import ForecastScores, score_forecasts
from koopower.model.koopman import KoopmanModel
from koopower.model.parts import ModelParts
from koopower.spectrum.diagnostics import Diagnostics
from koopower.spectrum.eigenpairs import Spectrum
from koopower.spectrum.evaluation import SAMPLE, Evaluation
from koopower.spectrum.modes import oscillations


@dataclass(frozen=True)
class Assessment:
    """``gap`` says how ``m=auto`` chose. ``failures`` name the steps that raised, and that the model does without.

    The ``diagnostics`` are empty if the modes could not be checked.
    """

    parts: ModelParts
    features: Evaluation
    spectrum: Spectrum
    diagnostics: list[Diagnostics]
    reversible: bool
    gap: str | None
    warnings: list[str]
    failures: list[str]

    @property
    def model(self) -> KoopmanModel:
        return KoopmanModel(self.parts)

    @property
    def unforced(self) -> Dataset:
        """The pairs that the modes were judged on: the dataset's, with the effect of any inputs taken out."""
        return self.features.dataset

    @property
    def estimation(self) -> Estimation | None:
        return estimation(self.spectrum, list(self.parts.modes), self.diagnostics, self.reversible)


def answers(assessment: Assessment, dataset: Dataset, failures: Failures) -> Answers:
    """Return every answer that can be found. One that raises is left out, and noted in ``failures``."""
    parts, spectrum, attempt = assessment.parts, assessment.spectrum, failures.attempt
    sets, values, features = parts.sets, spectrum.series.values, assessment.features.values
    return Answers(
        gap=assessment.gap,
        basins=attempt("Following labels", lambda: _basins(parts, spectrum.series, dataset)),
        attractors=[replace(one, states=one.states[:0]) if parts.schema.basis else one for one in parts.attractors],
        oscillations=oscillations(parts.modes),
        stability=attempt("Checking stability", lambda: _stability(parts, values)),
        forecast=attempt("Scoring forecasts", lambda: score_forecasts(parts.forecaster, parts.modes, dataset))
        or ForecastScores(),
        implied_timescales=implied_timescales(assessment.diagnostics, parts.schema.step),
        pseudospectrum=attempt(
            "Computing the pseudospectrum", lambda: pseudospectrum(parts.functions.coefficients, features.test)
        ),
        estimation=attempt("Measuring the noise", lambda: assessment.estimation),
        chapman_kolmogorov=attempt("Checking the rates", lambda: chapman_kolmogorov(sets, spectrum)) or [],
        dependences=attempt("Ranking the columns", lambda: dependences(parts.modes, spectrum.series)) or [],
    )


def _basins(parts: ModelParts, series: Evaluation, dataset: Dataset) -> Basins | None:
    """One basin has a record only to hold its verification."""
    sets, fresh = parts.sets, dataset.verification
    bound = (
        verified(fresh, parts.labels(fresh.states)) if fresh and not (sets and sets.kind != SetKind.BASINS) else None
    )
    if sets is None:
        return Basins(SetKind.BASINS, 1, [1.0], [None], verified=bound) if bound else None
    held_out = retention(parts.destinations, series.states) if parts.destinations else retention(sets, series.values)
    found = Basins(sets.kind, len(sets.corners), sets.shares, sets.residence_times, held_out=held_out, verified=bound)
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


def _stability(parts: ModelParts, values: Dataset) -> Stability | None:
    if not parts.decaying:
        return None
    now, later = map(parts.lyapunov, values.test.sample(SAMPLE))
    return Stability(parts.decaying, float(np.mean(later < now)), len(now))
