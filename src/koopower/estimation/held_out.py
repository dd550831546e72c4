"""What held-out pairs say about the functions of a pool: their misses, and what those consist of."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.spatial import KDTree

from koopower.data.dataset import NEARLY_NEAREST
from koopower.data.pairs import THINNING, Pairs
from koopower.linalg.bases import compressed
from koopower.linalg.moments import TINY, mean_and_error
from koopower.networks.eigenfunctions import Eigenfunctions, encoded

SAMPLE = 10_000
NEIGHBOUR_SAMPLE = 3000
NEIGHBOUR_COORDINATES = 8
HORIZONS = (2, 4, 16, 64)  # steps
EARLY = 0.5  # of a mode, that is left
MOSTLY = 0.8  # sensor noise, half of whose variance the state determines, gives up to 0.71
GOOD_PART = 0.6
OUTGROWN = 2
NORMAL_MEDIAN = 0.6745  # of the size of a standard normal value
SIGNIFICANT = 2.5  # standard errors


@dataclass(frozen=True)
class Misses:
    """How far k functions of unit variance miss over some steps: g∘Fᵏ less its regression on g. The arrays are (k,).

    ``total`` is the root mean square, and ``typical`` the same as the median suggests it, without rare large misses.
    ``systematic`` is the part that neighbouring states have in common. It is error of the function, and not noise.
    It is 0 where chance could have given it.
    """

    total: ndarray
    typical: ndarray
    systematic: ndarray

    @property
    def noise(self) -> ndarray:
        return np.sqrt((self.typical**2 - self.systematic**2).clip(min=0))

    @classmethod
    def of(cls, functions: Eigenfunctions, held_out: Pairs, train: Pairs) -> "Misses":
        """Neighbours are looked for among the training states, which lie at other times and have other noise."""
        own, others = held_out.sample(NEIGHBOUR_SAMPLE), train.sample(SAMPLE)
        states, successors = (np.vstack(sides) for sides in zip(own, others, strict=True))
        every_miss = _less_regression(_centered(functions.values(successors)), _centered(functions.values(states)))
        misses, other_misses = np.split(every_miss, [len(own[0])])
        points, other_points = np.split(compressed(encoded(functions, states), NEIGHBOUR_COORDINATES), [len(misses)])

        total = np.sqrt(_mean_square(misses))
        typical = np.minimum(total, np.median(np.abs(misses), axis=0) / NORMAL_MEDIAN)
        neighbours = KDTree(other_points).query(points, eps=NEARLY_NEAREST)[1]
        shared, error = mean_and_error((misses * other_misses[neighbours].conj()).real)
        return cls(total, typical, np.sqrt(np.where(shared > SIGNIFICANT * error, np.minimum(shared, total**2), 0)))


@dataclass(frozen=True)
class Growth:
    """How the misses of k modes grow early in their decay, beyond the ``first`` step. The arrays are (k,).

    ``mixing`` is what each step adds to them: kicks and chaos do, and the noise of a sensor does not. A mode looks
    ``chaotic`` if most of a step's misses are systematic, or a good part of those that have outgrown them.
    """

    first: Misses
    mixing: ndarray
    chaotic: ndarray

    @classmethod
    def of(cls, functions: Eigenfunctions, values: ndarray, held_out: Pairs, train: Pairs) -> "Growth":
        first = Misses.of(functions, held_out, train)
        mixing, chaotic = first.total, first.systematic > MOSTLY * first.total
        moduli = np.abs(values).clip(max=1)
        for steps in HORIZONS:
            early, parts = moduli**steps > EARLY, (held_out.ahead(steps), train.ahead(steps))
            if not early.any() or THINNING * len(parts[0]) < len(held_out) or not len(parts[1]):
                break
            later = Misses.of(functions, *parts)
            kept = (moduli[:, None] ** (2 * np.arange(1, steps))).sum(axis=1) + TINY  # of the kicks before the last
            mixing = np.where(early, np.sqrt((later.total**2 - first.total**2).clip(min=0) / kept), mixing)
            chaotic |= early & (later.total > OUTGROWN * first.total) & (later.systematic > GOOD_PART * later.total)
        return cls(first, mixing, chaotic)


def signals(left: Eigenfunctions, unbiased: Eigenfunctions, overlap: ndarray, pairs: Pairs) -> ndarray:
    """Return the (k,) standard errors by which each mode correlates with itself in the first state that is all new."""
    beyond = pairs.ahead(pairs.window_steps)
    if len(beyond) < 2:
        return np.zeros(len(overlap))
    states, successors = beyond.sample(SAMPLE)
    past, future = _centered(left.values(states)), _centered(unbiased.values(successors))
    correlation, error = mean_and_error(past.conj() * future / np.sqrt(_mean_square(past) * _mean_square(future)))
    return np.abs(correlation) / np.maximum(error, np.sqrt(overlap / len(states)))


def refutation(rival: Eigenfunctions, own: Eigenfunctions, gap: int, pairs: Pairs) -> float:
    """Return the standard errors by which one ``rival`` function foretells the misses of a mode.

    ``own`` gives the mode's right and unbiased functions. The misses of an eigenfunction are noise, which nothing
    foretells that was known ``gap`` steps before.
    """
    ends = pairs.ahead(gap + 1)
    if len(ends) < 2:
        return 0.0
    indices = ends.spread(SAMPLE)
    states, later = ends.take(indices)
    now = ends.shifted(gap * pairs.shift).take(indices)[1] if gap else states
    known = _centered(own.values(states))[:, :1]
    before, after = (_centered(own.values(side))[:, [1 if gap else 0]] for side in (now, later))
    misses = after - before * np.vdot(known, after) / (np.vdot(known, before) + TINY)
    novelty = _less_regression(_centered(rival.values(states)), known)
    covariance, error = mean_and_error(novelty.conj() * misses)
    return float(abs(covariance[0]) / (error[0] + TINY))


def _centered(values: ndarray) -> ndarray:
    return values - values.mean(axis=0)


def _mean_square(values: ndarray) -> ndarray:
    return np.mean(np.abs(values) ** 2, axis=0) + 1e-100


def _less_regression(values: ndarray, known: ndarray) -> ndarray:
    return values - known * np.mean(known.conj() * values, axis=0) / _mean_square(known)
