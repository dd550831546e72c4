"""The basins or metastable sets that the modes near 1 pick out, and the jumps among them as a Markov process."""

import math
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from numpy import ndarray
from scipy.sparse.csgraph import shortest_path

from koopower.linalg.bases import with_constant

CORE = 0.75  # the membership from which a state is within a set, and no longer on its way
NEARLY_SURE = 0.9
UNSEEN = math.log(10)  # the mean number of exits at which seeing none has a chance of a tenth


class SetKind(StrEnum):
    """States never leave a basin, and seldom leave a metastable set."""

    BASINS = "basins"
    METASTABLE = "metastable sets"


@dataclass(frozen=True)
class Kinetics:
    """``rates[i][j]`` is that of jumps from set i to set j, and is 0 where none was seen. Each row sums to 0.

    The data spend ``observed_times`` in the sets. ``populations`` are their shares at equilibrium, which cannot be
    known unless the sets all lead to each other.
    """

    rates: list[list[float]]
    observed_times: list[float]
    populations: list[float] | None

    @property
    def residence_times(self) -> list[float | None]:
        """The mean stay in each set, and None where no exit was seen."""
        return [float(-1 / rate) if rate else None for rate in np.diag(self.rates)]

    @property
    def least_residence_times(self) -> list[float | None]:
        """Where no exit was seen, what the mean stay exceeds with a confidence of 90%."""
        return [
            None if stay else time / UNSEEN
            for stay, time in zip(self.residence_times, self.observed_times, strict=True)
        ]

    def passage_times(self) -> ndarray:
        """Return the (k, k) mean times from each set until another is first reached; infinite if it may well not be.

        A brief visit can fall between two rows, so a small chance of passing a set by is left out of account.
        """
        rates = np.array(self.rates)
        times = np.where(np.eye(len(rates)), 0.0, np.inf)
        for target in range(len(rates)):
            free = np.setdiff1d(np.flatnonzero(leading_to(rates, [target])), target)
            leaving = -rates[np.ix_(free, free)]
            chances = np.linalg.solve(leaving, rates[free, target])
            times[free, target] = np.where(chances > NEARLY_SURE, np.linalg.solve(leaving, chances) / chances, np.inf)
        return times

    def committors(self, source: int, target: int) -> ndarray:
        """Return, for each set, the chance of reaching ``target`` before ``source``."""
        rates = np.array(self.rates)
        free = leading_to(rates, [target])
        free[[source, target]] = False
        chances = np.eye(len(rates))[target]
        chances[free] = np.linalg.solve(-rates[np.ix_(free, free)], rates[free, target])
        return chances


@dataclass(frozen=True)
class Sets:
    """k sets, as the k corners of a simplex in the values of k − 1 modes near 1.

    ``parts`` says which real numbers make a point: (mode, 0) is a mode's real part, and (mode, 1) its imaginary part.
    ``shares`` is the part of the states in each set. A state with no membership of at least ``sure_membership`` lies
    in the uncertain band. A simulator without noise gives no ``kinetics``, and nor does the first release.
    """

    kind: SetKind
    parts: list[tuple[int, int]]
    corners: list[list[float]]
    shares: list[float]
    residence_times: list[float | None]
    kinetics: Kinetics | None = None
    sure_membership: float = CORE

    @property
    def modes(self) -> list[int]:
        """The numbers of the modes that tell the sets apart, the slowest first."""
        return [mode for mode, _ in self.parts]

    def memberships(self, values: ndarray) -> ndarray:
        """Return (n, k) barycentric coordinates, clipped to be a probability, from (n, m) eigenfunction values."""
        points = coordinates(values, self.parts)
        weights = barycentric(points, np.array(self.corners)).clip(min=0)
        return weights / weights.sum(axis=1, keepdims=True)

    def labels(self, values: ndarray) -> ndarray:
        """Return the (n,) number of the set in which each state has its largest membership."""
        return self.memberships(values).argmax(axis=1)

    def uncertain(self, values: ndarray) -> ndarray:
        """Return (n,) booleans: whether each state lies in the band between the sets."""
        return self.memberships(values).max(axis=1) < self.sure_membership

    def blended(self, values: ndarray, of_sets: ndarray) -> ndarray:
        """Return the (n,) combination of the constant and the modes that has these (k,) values at the corners."""
        return barycentric(coordinates(values, self.parts), np.array(self.corners)) @ of_sets


def coordinates(values: ndarray, parts: list[tuple[int, int]]) -> ndarray:
    """Return the (n, k − 1) real points that ``parts`` picks from (n, m) eigenfunction values."""
    return np.column_stack([values[:, mode].imag if imaginary else values[:, mode].real for mode, imaginary in parts])


def barycentric(points: ndarray, corners: ndarray) -> ndarray:
    """Return the (n, k) weights w with Σ wᵢ = 1 and Σ wᵢ cornerᵢ = point, for (k, k − 1) corners."""
    return with_constant(points) @ np.linalg.inv(with_constant(corners))


def leading_to(rates: ndarray, targets: list[int]) -> ndarray:
    """Return whether some chain of jumps leads from each set to one of the ``targets``."""
    return np.isfinite(shortest_path(rates > 0)[:, targets]).any(axis=1)
