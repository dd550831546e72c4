"""The rates among metastable sets: their sizes from the eigenvalues, and which there are from the jumps seen."""

import numpy as np
import scipy.linalg
from numpy import ndarray

from koopower.answers.partitions import Partition
from koopower.answers.records import StayingCheck
from koopower.answers.sets import Kinetics, Sets, barycentric, coordinates, leading_to
from koopower.data.pairs import THINNING
from koopower.linalg.bases import with_constant
from koopower.linalg.moments import mean_and_error
from koopower.spectrum.diagnostics import FEWEST_HELD_OUT, PATH_SAMPLE
from koopower.spectrum.eigenpairs import Spectrum
from koopower.spectrum.modes import STANDARD_ERRORS, timescale

MULTIPLES = (1, 2, 3, 5, 8, 12, 20, 32, 50, 80, 128)  # of the step
RELAXATIONS = 2  # of the slowest set, that the check goes on for


def kinetics(crisp: Partition, spectrum: Spectrum) -> Kinetics:
    sets, labels, values = crisp.sets, crisp.transitions.before, spectrum.series.values.usable
    step = spectrum.series.dataset.schema.step
    times = np.bincount(labels) * step / max(values.shift, 1)
    now, later = (coordinates(side, sets.parts) for side in values.take(np.arange(len(values))))
    logarithm = _logarithm(sets, spectrum.eigenvalues, len(now))
    centres = np.array([now[labels == i].mean(axis=0) for i in range(len(times))])
    vectors = with_constant(centres - _equilibrium(now, later, logarithm))
    spectral = vectors @ scipy.linalg.block_diag(0, logarithm / step) @ np.linalg.inv(vectors)
    rates = _borne_out(spectral, _jumps(crisp, followed=bool(values.ahead(2))), times)
    return Kinetics(rates.tolist(), times.tolist(), _populations(rates, np.linalg.inv(vectors)[0]))


def _logarithm(sets: Sets, eigenvalues: ndarray, pairs: int) -> ndarray:
    """Return the L for which a step takes the expected point p to p eᴸ. So many ``pairs`` show no slower decay."""
    logs = np.log(eigenvalues[sets.modes])
    matrix = np.diag(logs.real.clip(max=-1 / pairs))
    for second in np.flatnonzero([imaginary for _, imaginary in sets.parts]):  # a conjugate pair turns as well
        matrix[second - 1, second], matrix[second, second - 1] = logs[second].imag, -logs[second].imag
    return matrix


def _equilibrium(now: ndarray, later: ndarray, logarithm: ndarray) -> ndarray:
    """Return the point that the modes relax to, which is not the mean of runs that start elsewhere."""
    change = scipy.linalg.expm(logarithm) - np.eye(len(logarithm))
    return now.mean(axis=0) - np.linalg.solve(change.T, (later - now).mean(axis=0))


def _borne_out(rates: ndarray, jumps: ndarray, times: ndarray) -> ndarray:
    """Keep a rate only between sets that the data pass between, out of one that they leave, and if it is positive."""
    possible = (jumps + jumps.T > 0) & (jumps.sum(axis=1, keepdims=True) > 0)
    kept = np.where(possible & (rates > 0), rates, jumps / times[:, None])
    return kept - np.diag(kept.sum(axis=1))


def _populations(rates: ndarray, spectral: ndarray) -> list[float] | None:
    if not all(leading_to(rates, [target]).all() for target in range(len(rates))):
        return None
    shares = spectral if (spectral > 0).all() else scipy.linalg.null_space(rates.T)[:, 0]
    return (shares / shares.sum()).tolist()


def _jumps(crisp: Partition, followed: bool) -> ndarray:
    """Return the (k, k) numbers of passages between sets; or of changes of label, unless pairs are ``followed``."""
    moves, count = crisp.transitions, len(crisp.sets.corners)
    before, after = (
        (moves.before[moves.leaving], moves.before[moves.entering]) if followed else (moves.before, moves.after)
    )
    jumps = np.bincount(count * before + after, minlength=count**2).reshape(count, count)
    return jumps - np.diag(np.diag(jumps))


def chapman_kolmogorov(sets: Sets | None, spectrum: Spectrum) -> list[StayingCheck]:
    """Compare the membership that held-out states still have in their set, at ever later times, with the rates."""
    if sets is None or sets.kinetics is None or not any(sets.residence_times):
        return []
    rates, corners = np.array(sets.kinetics.rates), np.array(sets.corners)
    paths, step = spectrum.series.values.paths, spectrum.series.dataset.schema.step
    checks: list[StayingCheck] = []
    slowest = max(timescale(abs(spectrum.eigenvalues[j]), step) or np.inf for j in sets.modes)
    for steps in MULTIPLES:
        pairs, time = paths.ahead(steps), steps * step
        if THINNING * len(pairs) < len(paths) or (time > RELAXATIONS * slowest and len(checks) > 2):
            break
        sides = pairs.sample(len(corners) * PATH_SAMPLE)
        now, later = (barycentric(coordinates(side, sets.parts), corners) for side in sides)
        predicted = now @ scipy.linalg.expm(rates * time)
        by_set = [_staying(now.argmax(axis=1) == i, predicted[:, i], later[:, i]) for i in range(len(corners))]
        checks.append(StayingCheck(time, *map(list, zip(*by_set, strict=True))))
    return checks


def _staying(members: ndarray, predicted: ndarray, measured: ndarray) -> tuple[float, float, float]:
    if members.sum() < FEWEST_HELD_OUT:
        return np.nan, np.nan, np.nan
    mean, error = mean_and_error(measured[members, None])
    return float(predicted[members].mean()), float(mean[0]), STANDARD_ERRORS * float(error[0])
