"""The seam of the samplers: where a simulator is called."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.systems.system import System

CHUNK_STATES = 8192


class Sampler(Protocol):
    def __call__(self, system: System, count: int, rng: Generator) -> ndarray:
        """Return ``count`` states and their successors, as observed and stacked: (2, count, d)."""


@dataclass(frozen=True)
class FixedSampler:
    """Draw from the system's own distribution, and follow each state for ``rollout`` steps, each of which is a pair.

    With several ``successors``, each state is advanced that many times, and the result has as many more layers.
    """

    rollout: int = 1
    successors: int = 1

    def __call__(self, system: System, count: int, rng: Generator) -> ndarray:
        parts = []
        most = CHUNK_STATES * self.rollout
        for done in range(0, count, most):
            states = system.draw(math.ceil(min(most, count - done) / self.rollout), rng)
            for _ in range(self.rollout):
                later = [system.checked_advance(states, rng) for _ in range(self.successors)]
                parts.append(np.array([system.observed(side) for side in (states, *later)]))
                states = system.with_new_inputs(later[0], rng)
        return np.concatenate(parts, axis=1)[:, :count]
