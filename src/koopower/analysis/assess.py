"""From learned eigenpairs to a model that knows how far to trust them."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy import ndarray

from koopower.analysis.doubts import balance_doubts, data_doubts, missing_modes, spectral_doubts
from koopower.analysis.evidence import SAMPLE, Horizon, horizons
from koopower.analysis.gap import MOST_MODES_BY_SHARE, Gap, find_gap
from koopower.analysis.modes import judged_modes, unjudged_modes
from koopower.analysis.provenance import estimation
from koopower.analysis.shares import order_by_share, variance_shares
from koopower.answers.basins import ProvenBasins, prove_basins
from koopower.answers.finding import find_sets
from koopower.answers.leaks import leak_warning, steps_to_leak
from koopower.answers.records import Estimation
from koopower.data.dataset import Dataset
from koopower.data.pairs import Pairs
from koopower.errors import Failures
from koopower.estimation.records import Estimate, Finding, Spectrum
from koopower.estimation.spectrum import final_spectrum, reversible_spectrum
from koopower.forecast.fitting import Driven, fit_forecaster
from koopower.forecast.forecaster import Forecaster
from koopower.forecast.lifting import Lifting
from koopower.forecast.unforcing import unforced_dataset
from koopower.linalg.ritz import canonical_phases
from koopower.model.koopman import KoopmanModel
from koopower.model.parts import ModelParts
from koopower.model.privacy import kept_count, without_recorded_rows
from koopower.networks.eigenfunctions import Eigenfunctions, encoded
from koopower.spectrum.modes import Mode

PROBED_COORDINATES = 16  # some one of their powers overlaps with any mode, and more would only cost time
FLAT_SPREAD = 1e-12  # keeps a constant probe from dividing by zero


@dataclass(frozen=True)
class Assessment:
    """A model, the doubts about it, how ``m=auto`` chose, how its modes fare over time, and their origin.

    ``unforced`` has the pairs that the modes were judged on: the dataset's, with the effect of any inputs taken out.
    """

    parts: ModelParts
    warnings: list[str]
    gap: str | None
    horizons: list[Horizon]
    estimation: Estimation | None
    unforced: Dataset
    failures: list[str]

    @property
    def model(self) -> KoopmanModel:
        return KoopmanModel(self.parts)


def assess(
    functions: Eigenfunctions,
    eigenvalues: ndarray,
    dataset: Dataset,
    which: str,
    m: int,
    auto: bool = False,
    reversible: bool = False,
    dynamics: object = None,
    autonomous: Dataset | None = None,
) -> Assessment:
    """Estimate and judge ``m`` modes, given the loop's, and build the model. ``auto`` keeps only those that matter.

    There is always a model: a step that raises is left out, and named among the warnings.
    """
    driven = Driven.of(functions, dataset) if dataset.schema.inputs else None
    dataset = unforced_dataset(dataset, driven.dynamics) if driven else dataset
    failures = Failures()
    most = MOST_MODES_BY_SHARE if auto and which == "share" else m
    estimate = reversible_spectrum if reversible else partial(final_spectrum, which=which, m=most)
    final = failures.attempt("Estimating from all pairs", lambda: estimate(functions, eigenvalues, dataset))
    judged = _judged_spectrum(final or _as_trained(functions, eigenvalues), which, dataset, failures)

    gap = _gap(judged, which, failures) if auto else None
    modes = judged.modes or unjudged_modes(judged.spectrum.eigenvalues, dataset.schema.step)
    kept = modes[: gap.count] if gap else modes
    spectrum = judged.spectrum.subset(np.arange(len(kept)))

    warnings = [gap.explanation] if gap and not gap.found else []
    warnings += _doubts(spectrum, kept, None if auto else m, dataset, failures)
    warnings += driven.doubts if driven else []
    parts = _model_parts(spectrum, kept, judged.basins, dataset, driven, failures)
    if not judged.basins and (leak := failures.attempt("Following the sets", lambda: _leak(parts, dataset))):
        warnings.append(leak)
        parts = replace(parts, sets=None)
    return Assessment(
        parts=parts,
        warnings=warnings + failures.messages,
        gap=gap.explanation if gap else None,
        horizons=judged.horizons,
        estimation=estimation(spectrum, kept, dataset),
        unforced=dataset,
        failures=failures.messages,
    )


@dataclass(frozen=True)
class _Judged:
    """A spectrum with its ``modes``, unless judging them failed, and the held-out evidence behind those."""

    spectrum: Spectrum
    modes: list[Mode] | None
    horizons: list[Horizon]
    basins: ProvenBasins | None = None


def _as_trained(functions: Eigenfunctions, eigenvalues: ndarray) -> Spectrum:
    return Spectrum(functions, [Finding(Estimate(complex(value))) for value in eigenvalues])


def _judged_spectrum(spectrum: Spectrum, which: str, dataset: Dataset, failures: Failures) -> _Judged:
    """Judge the modes, and judge them again if some then prove to mark basins, and so have the eigenvalue 1."""
    first = _judged(*_arranged(spectrum, which, dataset, failures), dataset, failures)
    if not first.modes:
        return first
    basins = failures.attempt("Looking for basins", partial(prove_basins, first.spectrum, first.modes, dataset))
    if not basins:
        return first
    again = _judged(basins.spectrum, variance_shares(basins.spectrum.functions, dataset), dataset, failures)
    declared = again.modes and basins.declared(again.modes, dataset.schema.step)
    return replace(again, modes=declared, basins=basins)


def _gap(judged: _Judged, which: str, failures: Failures) -> Gap | None:
    if not judged.modes:
        return None
    coherent = [finding.estimate.coherent for finding in judged.spectrum.findings]
    return failures.attempt("Looking for a gap", partial(find_gap, judged.modes, which, coherent))


def _leak(parts: ModelParts, dataset: Dataset) -> str | None:
    steps = steps_to_leak(parts.sets, parts.functions, dataset.test) if parts.sets else None
    return leak_warning(parts.sets, steps, dataset.schema.step) if parts.sets and steps else None


def _arranged(spectrum: Spectrum, which: str, dataset: Dataset, failures: Failures) -> tuple[Spectrum, ndarray]:
    """Return the modes with canonical phases and in their final order, and their shares of the variance."""
    phased = failures.attempt("Choosing phases", lambda: _with_canonical_phases(spectrum, dataset.train)) or spectrum
    shares = variance_shares(phased.functions, dataset)
    if which != "share":
        return phased, shares
    order = order_by_share(phased.eigenvalues, shares)
    return phased.subset(order), shares[order]


def _doubts(
    spectrum: Spectrum, modes: list[Mode], asked: int | None, dataset: Dataset, failures: Failures
) -> list[str]:
    attempt, step = failures.attempt, dataset.schema.step
    warnings = attempt("Counting the modes", lambda: missing_modes(len(modes), asked, dataset.train)) or []
    warnings += attempt("Checking for growth and aliasing", lambda: spectral_doubts(modes, step)) or []
    warnings += data_doubts(dataset, spectrum, modes)
    warnings += attempt("Checking detailed balance", lambda: balance_doubts(spectrum, dataset)) or []
    return warnings


def _judged(spectrum: Spectrum, shares: ndarray, dataset: Dataset, failures: Failures) -> _Judged:
    """Follow the modes along held-out paths, and judge them."""
    follow = partial(horizons, spectrum.functions, spectrum.eigenvalues, dataset.paths)
    measured = failures.attempt("Following modes over time", follow) or []
    modes = failures.attempt("Judging the modes", lambda: judged_modes(spectrum, shares, dataset, measured))
    return _Judged(spectrum, modes, measured)


def _with_canonical_phases(spectrum: Spectrum, pairs: Pairs) -> Spectrum:
    """Make each mode's first clear correlation with a low-order polynomial of the state real and positive."""
    functions, (states, _) = spectrum.functions, pairs.sample(SAMPLE)
    values = functions.values(states)
    x = encoded(functions, states)[:, :PROBED_COORDINATES]
    probes = np.hstack([x, x**2, x[:, :1] * x[:, 1:], x**3, x**4])
    probes = (probes - probes.mean(axis=0)) / (probes.std(axis=0) + FLAT_SPREAD)
    overlaps = probes.T @ values
    overlaps[:, 0] = values[:, 0].mean()  # the constant is correlated with nothing
    return replace(spectrum, functions=functions.recombined(functions.coefficients * canonical_phases(overlaps)))


def _model_parts(
    spectrum: Spectrum,
    modes: list[Mode],
    basins: ProvenBasins | None,
    dataset: Dataset,
    driven: Driven | None,
    failures: Failures,
) -> ModelParts:
    """Find on the training pairs what a model needs beside its modes."""
    functions, mixing = spectrum.functions, [finding.mixing for finding in spectrum.findings]
    coordinates = encoded(functions, dataset.train.sample(SAMPLE)[0])

    lifting = Lifting.of(functions, dataset)
    duals = failures.attempt("Finding left eigenfunctions", lambda: lifting.duals(spectrum.eigenvalues, dataset))
    forecaster = (
        driven.forecaster
        if driven
        else failures.attempt("Choosing among forecasts", lambda: fit_forecaster(lifting, modes, duals, dataset))
    )
    sets = failures.attempt("Finding basins", lambda: find_sets(modes, mixing, functions, dataset, basins))
    samples, _ = dataset.train.sample(kept_count(dataset.train.dimension, len(modes)))
    parts = ModelParts(
        modes=tuple(modes),
        schema=dataset.schema,
        functions=functions,
        forecaster=forecaster or Forecaster.of(lifting.regressed(spectrum.eigenvalues)),
        duals=duals,
        samples=samples,
        bounds=np.array([coordinates.min(axis=0), coordinates.max(axis=0)]),
        sets=sets,
    )
    return without_recorded_rows(parts)
