"""The basins or metastable sets that the modes near 1 pick out."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from numpy import ndarray

from koopower.answers.markov import Kinetics
from koopower.linalg.bases import with_constant

CORE = 0.75  # the membership from which a state is within a set, and no longer on its way


class SetKind(StrEnum):
    """States never leave a basin, and seldom leave a metastable set."""

    BASINS = "basins"
    METASTABLE = "metastable sets"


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
