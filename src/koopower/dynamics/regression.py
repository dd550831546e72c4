"""Pairs as a problem of regression, and the ways to solve it: a ridge, a stable solution, and Levenberg–Marquardt."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
from numpy import ndarray

# A step is written once, in what NumPy and torch have in common. TorchScript reads the annotations of what it compiles.
if TYPE_CHECKING:
    Array = Any
else:
    Array = torch.Tensor
Model = TypeVar("Model")
Features = Callable[[ndarray], ndarray]

WORK = 5e8  # multiplications in one Gram matrix, which take about 20 ms; a larger problem gets fewer pairs
FEATURE_WORK = 100  # of those take as long as it does to read a value, or to compute a feature
PAIRS_PER_WEIGHT = 10  # the fewest that settle one
LEAST_RIDGE = 1e-13  # directions with less variance are rounding, and must not get weights to match
LARGEST_STABLE = 1 + 1e-6  # rounding splits the double eigenvalue 1 of an integrator by about that much
DAMPING_FACTOR, TRIES = 6, 8  # together they span six decades


def namespace(values: Array) -> ModuleType:
    return torch if isinstance(values, torch.Tensor) else np


@dataclass(frozen=True)
class Examples:
    """n pairs in standardised coordinates. Each of the ``points`` is [1, state, inputs], with rows oldest first.

    ``targets`` are the last columns of the ``successors``: the rows that are new. ``ages`` says of each column of
    the points after the first how many newer rows its window has. Each row ends with the cosines and the sines of so
    many ``angles``.
    """

    points: ndarray
    successors: ndarray
    targets: ndarray
    ages: ndarray
    angles: int = 0

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, chosen: ndarray) -> "Examples":
        return Examples(self.points[chosen], self.successors[chosen], self.targets[chosen], self.ages, self.angles)

    def thinned(self, most: float) -> "Examples":
        """Keep so many at random, in their order. A fixed stride would alias with a periodic signal."""
        if len(self) <= most:
            return self
        return self[np.sort(np.random.default_rng(0).permutation(len(self))[: int(most)])]

    @property
    def state_size(self) -> int:
        return self.successors.shape[1]

    @property
    def states(self) -> ndarray:
        return self.points[:, 1 : 1 + self.state_size]

    @property
    def change(self) -> float:
        """The root-mean-square change of the new rows in a step."""
        return float(np.sqrt(np.mean((self.targets - self.states[:, -self.targets.shape[1] :]) ** 2)))

    def jittered(self, spread: float) -> "Examples":
        """Return each pair twice, with its state moved at random and as far the other way."""
        moves = np.random.default_rng(0).normal(0, spread, self.states.shape)
        twice = self[np.tile(np.arange(len(self)), 2)]
        twice.states[:] += np.vstack([moves, -moves])
        return twice

    def regressors(self, terms: Sequence[Features]) -> ndarray:
        return np.hstack([self.points, *(term(self.points) for term in terms)])

    def moments(self, terms: Sequence[Features] = ()) -> "Moments":
        size = self[np.arange(1)].regressors(terms).shape[1]
        sample = self.thinned(max(WORK / size**2, PAIRS_PER_WEIGHT * size))
        known, count = sample.regressors(terms), len(sample)
        return Moments(known.T @ known / count, known.T @ sample.targets / count, np.mean(sample.targets**2, axis=0))


@dataclass(frozen=True)
class Moments:
    """With regressors r and targets y: ``gram`` = E rrᵀ, ``cross`` = E ryᵀ and ``squares`` = E y²."""

    gram: ndarray
    cross: ndarray
    squares: ndarray

    def solved(self, penalties: ndarray | float) -> ndarray:
        return ridge(self.gram, self.cross, np.maximum(penalties, LEAST_RIDGE * np.ones(len(self.gram))))

    def errors(self, weights: ndarray) -> ndarray:
        """Return the mean square miss of each target."""
        return np.abs(self.squares + (weights * (self.gram @ weights - 2 * self.cross)).sum(axis=0))


def ridge(gram: ndarray, cross: ndarray, penalties: ndarray) -> ndarray:
    """Solve (gram + diag(penalties)) w = cross. A system that rounding has left singular gives zero."""
    try:
        return np.linalg.solve(gram + np.diag(penalties), cross)
    except np.linalg.LinAlgError:
        return np.zeros_like(cross)


def stabilized(weights: ndarray, moments: Moments, penalties: ndarray, size: int) -> ndarray:
    """Reflect the growing eigenvalues of a linear step of ``size`` coordinates into the unit circle.

    Newton's method does so by the change of the weights that adds least to the error of a step. Should it fail, the
    weights shrink.
    """
    targets, given = weights.shape[1], weights
    for _ in range(TRIES):
        values, right = np.linalg.eig(np.vstack([np.eye(size)[targets:], weights[1 : 1 + size].T]))
        growing = (np.abs(values) > LARGEST_STABLE) & (values.imag >= 0)
        if not growing.any():
            return weights
        values, right, left = values[growing], right[:, growing], np.linalg.pinv(right)[growing, -targets:]
        slopes = np.zeros((len(values), *weights.shape))  # of ln |λ|
        slopes[:, 1 : 1 + size] = np.einsum("j,ij,jt->jit", 1 / values, right, left).real
        moves = ridge(moments.gram, slopes, penalties)
        amounts = np.linalg.lstsq(np.einsum("jit,kit->jk", slopes, moves), -2 * np.log(np.abs(values)))[0]
        weights = weights + np.tensordot(amounts, moves, 1)
        if not np.isfinite(weights).all():
            break
    return stabilized(given / 2, moments, penalties, size)


@dataclass
class Marquardt:
    """The damping of a Gauss–Newton iteration, which falls after a step that succeeds and rises until one does."""

    damping: float
    most: float = np.inf

    def step(self, move: Callable[[float], Model], cost: Callable[[Model], float], present: float) -> Model | None:
        """Return the first ``move`` whose ``cost`` is below the ``present`` one, or None."""
        for _ in range(TRIES):
            moved = move(self.damping)
            if cost(moved) < present:
                self.damping /= DAMPING_FACTOR
                return moved
            self.damping = min(self.damping * DAMPING_FACTOR, self.most)
        return None
