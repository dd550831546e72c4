"""Pairs as a problem of regression, and the two ways to solve it: a ridge, and Levenberg–Marquardt."""

from collections.abc import Callable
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

WORK = 5e8  # multiplications in one Gram matrix, which take about 20 ms; a larger problem gets fewer pairs
DAMPING_FACTOR, TRIES = 6, 8


def namespace(values: Array) -> ModuleType:
    return torch if isinstance(values, torch.Tensor) else np


@dataclass(frozen=True)
class Examples:
    """n pairs in standardised coordinates. Each of the ``points`` is [1, state, inputs], with rows oldest first.

    ``targets`` are the last columns of the ``successors``: the rows that are new. ``ages`` says of each column of
    the points after the first how many newer rows its window has.
    """

    points: ndarray
    successors: ndarray
    targets: ndarray
    ages: ndarray

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, chosen: ndarray) -> "Examples":
        return Examples(self.points[chosen], self.successors[chosen], self.targets[chosen], self.ages)

    def thinned(self, most: float) -> "Examples":
        """Keep so many at random, in their order. A fixed stride would alias with a periodic signal."""
        if len(self) <= most:
            return self
        return self[np.sort(np.random.default_rng(0).permutation(len(self))[: int(most)])]


def ridge(gram: ndarray, cross: ndarray, penalties: ndarray) -> ndarray:
    """Solve (gram + diag(penalties)) w = cross. A system that rounding has left singular gives zero."""
    try:
        return np.linalg.solve(gram + np.diag(penalties), cross)
    except np.linalg.LinAlgError:
        return np.zeros_like(cross)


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
