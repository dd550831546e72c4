"""The polynomial term: all monomials up to some degree, in as many factors as the pairs can settle."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import combinations_with_replacement
from math import comb
from operator import mul
from typing import ClassVar, Self

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.dynamics.regression import PAIRS_PER_WEIGHT, Array, Examples
from koopower.linalg.bases import leading_directions

DEGREES = (2, 3, 5, 7, 10, 14)  # the last two give the slope at a curved sink in three and in two variables
MOST_MONOMIALS = 330  # a quadratic in 24 factors, a cubic in 10, or degree 7 in 4


@dataclass(frozen=True, eq=False)
class Polynomial:
    """The factors are points @ ``projection``, of which the first is 1. Each column of ``monomials`` numbers some."""

    reach: ClassVar[float] = 0.0
    projection: Array
    monomials: Array

    def __call__(self, points: Array) -> Array:
        factors = self.projection.T @ points.T
        return reduce(mul, (factors[numbers] for numbers in self.monomials)).T

    @classmethod
    def proposals(cls, train: Examples, rng: Generator) -> Iterator[list[Self]]:
        """The factors of a round's rivals are the newest coordinates of the state, the principal components of the
        points, and their newest coordinates. With the first, the inputs act linearly.
        """
        values = train.thinned(PAIRS_PER_WEIGHT * MOST_MONOMIALS).points[:, 1:]
        size, most = values.shape[1], len(values) / PAIRS_PER_WEIGHT
        order = np.argsort(train.ages, kind="stable")
        newest, of_state = np.eye(size)[:, order], order < train.state_size
        principal = leading_directions(values, _factors(size, DEGREES[0], most))
        for degree in DEGREES:
            if count := _factors(size, degree, most):
                views = [] if of_state.all() else [newest[:, of_state]]
                views += [principal, newest] if count < size or train.ages.any() else [newest]
                yield [cls._of(values, view[:, :count], degree) for view in views]

    @classmethod
    def quadratic(cls, train: Examples) -> Self:
        """Return that of the principal components."""
        values = train.points[:, 1:]
        count = _factors(values.shape[1], 2, min(MOST_MONOMIALS, len(values) / PAIRS_PER_WEIGHT))
        return cls._of(values, leading_directions(values, max(count, 1)), 2)

    @classmethod
    def _of(cls, values: ndarray, directions: ndarray, degree: int) -> Self:
        """The factors lie within ±1, so that one ridge weighs more on a higher degree."""
        count = directions.shape[1]
        projection = np.zeros((len(directions) + 1, count + 1))
        projection[0, 0] = 1
        projection[1:, 1:] = directions / np.ceil(np.abs(values @ directions).max(initial=1))
        monomials = [*combinations_with_replacement(range(count + 1), degree)]
        return cls(projection, np.array(monomials[count + 1 :]).T.copy())  # without the constant and the linear ones


def _factors(size: int, degree: int, most: float) -> int:
    """Return how many of ``size`` factors give at ``most`` so many monomials."""
    return sum(comb(count + degree, degree) <= most for count in range(1, size + 1))
