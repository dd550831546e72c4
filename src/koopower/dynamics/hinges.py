"""The hinge term: each input acts through a broken line, as it does through an actuator that saturates.

A polynomial would turn back near the ends of an input's range, and a controller would get stuck there.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from numpy.random import Generator

from koopower.dynamics.regression import PAIRS_PER_WEIGHT, Array, Examples

KNOTS = 12  # evenly within the range of an input; an even number leaves its middle smooth
MOST_BENT = 12  # of the values of a pair's inputs, the newest


@dataclass(frozen=True, eq=False)
class Hinges:
    """The distance of each of some ``columns`` of a point from its knot."""

    reach: ClassVar[float] = 0.0
    columns: Array
    knots: Array

    def __call__(self, points: Array) -> Array:
        return abs(points[:, self.columns] - self.knots)

    @classmethod
    def proposals(cls, train: Examples, rng: Generator) -> Iterator[list[Self]]:
        inputs = np.arange(1 + train.state_size, train.points.shape[1])
        columns = inputs[::-1][: min(MOST_BENT, len(train) // (PAIRS_PER_WEIGHT * KNOTS))]
        knots = [_knots(train.points[:, column]) for column in columns]
        if any(map(len, knots)):
            yield [cls(np.repeat(columns, [*map(len, knots)]), np.concatenate(knots))]


def _knots(values: np.ndarray) -> np.ndarray:
    """Each lies at an inner level that the input takes, since nothing shows a bend between two levels."""
    levels = np.unique(values.round(2))  # so that no recorded value shows
    even = np.linspace(levels[0], levels[-1], KNOTS + 2)
    return np.unique(levels[np.abs(levels - even[:, None]).argmin(axis=1)])[1:-1]
