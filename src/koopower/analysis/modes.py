"""The record of each mode: its residuals, intervals and verdict."""

import math

import numpy as np
from numpy import ndarray

from koopower.analysis.evidence import SAMPLE, Horizon, mode_moments
from koopower.analysis.intervals import intervals
from koopower.analysis.tempering import tempered
from koopower.analysis.verdicts import verdicts
from koopower.data.dataset import Dataset
from koopower.estimation.records import Finding, Spectrum
from koopower.linalg.moments import Moments, misfits, quadratic, residuals
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.spectrum.modes import INTERVAL_NAMES, Mode, Verdict, periods, timescale

# One or two held-out states have no spread to speak of, so quotients by it are kept finite.
LARGEST_RESIDUAL = 1e12
LEAST_NORM = 1e-12
PHASE_SAMPLE = 1000
REAL = 0.9  # |mean g²| / mean |g|² is 1 for a real function, and 0 for one whose phase turns evenly


def judged_modes(spectrum: Spectrum, shares: ndarray, dataset: Dataset, horizons: list[Horizon]) -> list[Mode]:
    """Return a Mode for each of the m eigenpairs, the constant first."""
    functions, eigenvalues, step = spectrum.functions, spectrum.eigenvalues, dataset.schema.step
    train = mode_moments(functions, [dataset.train.sample(SAMPLE)])
    test = mode_moments(functions, dataset.test.chunks())
    trained = _residuals(train, eigenvalues)
    held_out = _residuals(test, eigenvalues)
    rms = _rms_residuals(test, eigenvalues)

    judgements = verdicts(spectrum, held_out, dataset, horizons)
    turn_times = periods(eigenvalues, np.where(_are_real(functions, dataset), np.inf, held_out), step)

    modes, most = [], 1.0 if spectrum.reversible else math.inf
    for j, finding in enumerate(spectrum.findings):
        eigenvalue = finding.estimate.value
        judgement = tempered(judgements[j], finding, held_out[j], dataset.incomplete) if j else judgements[j]
        mode = Mode(
            eigenvalue=eigenvalue,
            period=turn_times[j],
            timescale=timescale(abs(eigenvalue), step) if j else None,
            residual=float(held_out[j]),
            train_residual=float(trained[j]),
            rms_residual=float(rms[j]),
            verdict=judgement.verdict,
            reason=judgement.reason,
            intervals=intervals(eigenvalue, finding.estimate.error, step, _hidden_damping(finding, dataset), most),
            share=float(shares[j]),
        )
        modes.append(mode)
    return modes


def unjudged_modes(eigenvalues: ndarray, step: float) -> list[Mode]:
    """Return what the eigenvalues alone say, for a model whose modes could not be checked."""
    turn_times = periods(eigenvalues, np.full(len(eigenvalues), np.nan), step)
    return [
        Mode(
            eigenvalue=eigenvalue,
            period=turn_times[j],
            timescale=timescale(abs(eigenvalue), step) if j else None,
            residual=math.nan,
            train_residual=math.nan,
            rms_residual=math.nan,
            verdict=Verdict.UNRESOLVED,
            reason="It could not be checked on held-out pairs: see the warnings.",
            intervals=dict.fromkeys(INTERVAL_NAMES, (None, None)),
        )
        for j, eigenvalue in enumerate(map(complex, eigenvalues))
    ]


def _hidden_damping(finding: Finding, dataset: Dataset) -> float:
    """Ready-made pairs cannot be followed further, so all of their noise may be that of a sensor.

    A share s of it in the variance shrinks the eigenvalue by 1 − s, and adds at least s to the square of the misfit.
    """
    if dataset.whole is None or dataset.whole.shift:
        return 0.0
    modulus = abs(finding.estimate.value)
    largest = modulus / max(1 - finding.noise**2, LEAST_NORM)
    return max(min(largest, 1) - modulus, 0.0)


def _are_real(functions: Eigenfunctions, dataset: Dataset) -> ndarray:
    """Return whether each mode is all but real, up to a constant factor. Such a function has no phase to turn."""
    values = functions.values(dataset.train.sample(PHASE_SAMPLE)[0])
    return np.abs(np.mean(values**2, axis=0)) > REAL * np.mean(np.abs(values) ** 2, axis=0)


def _each_mode(count: int) -> ndarray:
    """Return the (1 + m, m) coefficients that pick each g out of [1, g₀, g₁, …]."""
    return np.eye(count + 1)[:, 1:]


def _residuals(moments: Moments, eigenvalues: ndarray) -> ndarray:
    found = residuals(moments, eigenvalues, _each_mode(len(eigenvalues)))
    return found.clip(max=LARGEST_RESIDUAL)


def _rms_residuals(moments: Moments, eigenvalues: ndarray) -> ndarray:
    """Return ‖g∘F − λg‖ / ‖λg‖ for each mode: the paper's residual, which does not take out the mean of g."""
    each = _each_mode(len(eigenvalues))
    norms = np.abs(eigenvalues) * np.sqrt(quadratic(moments.xx, each).real)
    return misfits(moments, eigenvalues, each) / np.maximum(norms, LEAST_NORM)
