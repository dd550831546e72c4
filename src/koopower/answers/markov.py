"""Jumps among metastable sets, as a Markov process in continuous time."""

import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

NEARLY_SURE = 0.9
UNSEEN = math.log(10)  # the mean number of exits at which seeing none has a chance of a tenth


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


def leading_to(rates: ndarray, targets: list[int]) -> ndarray:
    """Return whether some chain of jumps leads from each set to one of the ``targets``."""
    found = np.isin(np.arange(len(rates)), targets)
    for _ in range(len(rates)):
        found |= (rates[:, found] > 0).any(axis=1)
    return found
