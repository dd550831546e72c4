"""The rates among metastable sets: their sizes from the eigenvalues, and which there are from the jumps seen."""

import numpy as np
import scipy.linalg
from numpy import ndarray

from koopower.analysis.evidence import MIN_HELD_OUT, PATH_SAMPLE
from koopower.answers.markov import Kinetics, leading_to
from koopower.answers.records import StayingCheck
from koopower.answers.sets import CORE, Sets, barycentric, coordinates
from koopower.data.pairs import THINNING, Pairs
from koopower.estimation.records import STANDARD_ERRORS
from koopower.estimation.tracks import Track
from koopower.linalg.bases import with_constant
from koopower.linalg.moments import mean_and_error
from koopower.model.parts import ModelParts

MULTIPLES = (1, 2, 3, 5, 8, 12, 20, 32, 50, 80, 128)  # of the step
RELAXATIONS = 2  # of the slowest set, that the check goes on for


def kinetics(track: Track, sets: Sets, eigenvalues: ndarray, step: float, spacing: float) -> Kinetics:
    """``eigenvalues`` are those of all modes, over a ``step``. Successive pairs start a time ``spacing`` apart."""
    points = coordinates(track.values, sets.parts)
    memberships = barycentric(points, np.array(sets.corners))
    now, later = points[track.starts], points[track.starts + track.shift]
    labels = memberships[track.starts].argmax(axis=1)
    times = spacing * np.bincount(labels, minlength=len(sets.corners))

    logarithm = _logarithm(sets, eigenvalues, len(now))
    centres = np.array([now[labels == i].mean(axis=0) for i in range(len(times))])
    vectors = with_constant(centres - _equilibrium(now, later, logarithm))
    spectral = vectors @ scipy.linalg.block_diag(0, logarithm / step) @ np.linalg.inv(vectors)
    rates = _borne_out(spectral, _jumps(track, memberships), times)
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


def _jumps(track: Track, memberships: ndarray) -> ndarray:
    """Return the (k, k) numbers of passages from set to set. A visit that is shorter than a step is an outlier."""
    labels, count = memberships.argmax(axis=1), memberships.shape[1]
    before, after = labels[track.starts], labels[track.starts + track.shift]
    if track.room.max() > 1:
        before, after = (before[ends] for ends in passages(track, memberships))
    jumps = np.bincount(count * before + after, minlength=count**2).reshape(count, count)
    return jumps - np.diag(np.diag(jumps))


def passages(track: Track, memberships: ndarray) -> tuple[ndarray, ndarray]:
    """Return, for each passage of a trajectory, the last pair that is settled in one set and the first in the next."""
    labels = memberships.argmax(axis=1)
    before, after = labels[track.starts], labels[track.starts + track.shift]
    settled = np.flatnonzero((before == after) & (memberships[track.starts].max(axis=1) > CORE))
    runs = np.cumsum(np.diff(track.starts, prepend=0) != 1)
    passes = (np.diff(runs[settled]) == 0) & (np.diff(before[settled]) != 0)
    return settled[:-1][passes], settled[1:][passes]


def chapman_kolmogorov(parts: ModelParts, paths: Pairs) -> list[StayingCheck]:
    """Compare the membership that held-out states still have in their set, at ever later times, with the rates."""
    sets = parts.sets
    if sets is None or sets.kinetics is None or not any(sets.residence_times):
        return []
    rates, corners = np.array(sets.kinetics.rates), np.array(sets.corners)
    checks: list[StayingCheck] = []
    slowest = max(parts.modes[j].timescale or np.inf for j in sets.modes)
    for steps in MULTIPLES:
        pairs, time = paths.ahead(steps), steps * parts.schema.step
        if THINNING * len(pairs) < len(paths) or (time > RELAXATIONS * slowest and len(checks) > 2):
            break
        sides = pairs.sample(len(corners) * PATH_SAMPLE)
        now, later = (barycentric(coordinates(parts.functions.values(side), sets.parts), corners) for side in sides)
        predicted = now @ scipy.linalg.expm(rates * time)
        by_set = [_staying(now.argmax(axis=1) == i, predicted[:, i], later[:, i]) for i in range(len(corners))]
        checks.append(StayingCheck(time, *map(list, zip(*by_set, strict=True))))
    return checks


def _staying(members: ndarray, predicted: ndarray, measured: ndarray) -> tuple[float, float, float]:
    if members.sum() < MIN_HELD_OUT:
        return np.nan, np.nan, np.nan
    mean, error = mean_and_error(measured[members, None])
    return float(predicted[members].mean()), float(mean[0]), STANDARD_ERRORS * float(error[0])
