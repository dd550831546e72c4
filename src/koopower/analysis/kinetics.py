"""The rates among metastable sets: their sizes from the eigenvalues, and which there are from the jumps seen."""

import numpy as np
import scipy.linalg
from numpy import ndarray

from koopower.analysis.evidence import MIN_HELD_OUT, PATH_SAMPLE
from koopower.analysis.intervals import STANDARD_ERRORS
from koopower.analysis.records import StayingCheck
from koopower.data.pairs import Pairs
from koopower.estimation.tracks import Track
from koopower.linalg.moments import TINY, mean_and_error
from koopower.model.kinetics import Kinetics, leading_to
from koopower.model.parts import ModelParts
from koopower.model.sets import barycentric, coordinates, with_constant

CORE = 0.75  # the membership from which a state is within a set, and no longer on its way
MULTIPLES = (1, 2, 3, 5, 8, 12, 20, 32, 50, 80, 128)  # of the step
RELAXATIONS = 2  # of the slowest set, that the check goes on for
THINNING = 5


def kinetics(track: Track, points: ndarray, corners: ndarray, eigenvalues: ndarray, step: float, dt: float) -> Kinetics:
    """``points`` are the track's values of k − 1 modes, which have these ``eigenvalues``. A pair lasts ``dt``."""
    memberships = barycentric(points, corners)
    labels, now, later = memberships.argmax(axis=1), track.starts, track.starts + track.shift
    counts = np.bincount(labels[now], minlength=len(corners))
    centres = np.array([points[now][labels[now] == i].mean(axis=0) for i in range(len(corners))])

    # A mode relaxes towards its mean at equilibrium, which is not that of runs that start elsewhere.
    moduli = np.abs(eigenvalues).clip(TINY, 1)
    drift = (points[later] - points[now]).mean(axis=0)
    equilibrium = points[now].mean(axis=0) + drift / (1 - moduli).clip(min=1 / len(now))
    vectors = with_constant(centres - equilibrium)
    inverse = np.linalg.inv(vectors)

    jumps = _jumps(track, memberships)
    possible = (jumps + jumps.T > 0) & (jumps.sum(axis=1, keepdims=True) > 0)
    rates = (vectors * np.append(0, np.log(moduli) / step)) @ inverse
    rates = np.where(possible & (rates > 0), rates, jumps / (counts[:, None] * dt))
    connected = all(leading_to(rates, [target]).all() for target in range(len(rates)))
    rates -= np.diag(rates.sum(axis=1))
    populations = inverse[0] if (inverse[0] > 0).all() else scipy.linalg.null_space(rates.T)[:, 0]
    return Kinetics(
        rates.tolist(), (counts * dt).tolist(), (populations / populations.sum()).tolist() if connected else None
    )


def _jumps(track: Track, memberships: ndarray) -> ndarray:
    """Return the (k, k) numbers of passages from set to set. A visit that is shorter than a step is an outlier."""
    labels, count = memberships.argmax(axis=1), memberships.shape[1]
    before, after = labels[track.starts], labels[track.starts + track.shift]
    if track.room.max() > 1:
        settled = (before == after) & (memberships[track.starts].max(axis=1) > CORE)
        runs, visited = np.cumsum(np.diff(track.starts, prepend=0) != 1)[settled], before[settled]
        before, after = visited[:-1][np.diff(runs) == 0], visited[1:][np.diff(runs) == 0]
    jumps = np.bincount(count * before + after, minlength=count**2).reshape(count, count)
    return jumps - np.diag(np.diag(jumps))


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
