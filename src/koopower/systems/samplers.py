"""The seam of the samplers: where a simulator is called."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.systems.system import System

CHUNK_STATES = 8192
CANDIDATES = 8  # fresh states that the model is asked about, for each that is simulated
MOST_CANDIDATES = 2**16
NUDGE = 0.02  # of each coordinate's spread
FRONTIER_SHARE = 1 / 3  # the most of a round that goes to successors outside the sampled range
EVEN_SHARE = 0.1  # of the chance of a candidate, whatever the model says, since the model may be wrong


class Sampler(Protocol):
    def __call__(self, system: System, count: int, rng: Generator) -> ndarray:
        """Return ``count`` states and their successors, stacked as (2, count, d), before they are observed."""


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
                parts.append(np.array([states, *later]))
                states = system.with_new_inputs(later[0], rng)
        return np.concatenate(parts, axis=1)[:, :count]


@dataclass(frozen=True)
class AdaptiveSampler:
    """Call the simulator where the (2, n, d) ``known`` pairs teach least about the ``eigenfunctions`` found on them.

    That is at successors beyond the range of the known states, about which a model only guesses, and at fresh
    states where the eigenfunctions are steep, as they are at the edge of a basin.
    """

    known: ndarray
    eigenfunctions: Callable[[ndarray], ndarray]

    def __call__(self, system: System, count: int, rng: Generator) -> ndarray:
        frontier = rng.permutation(self._frontier())[: int(FRONTIER_SHARE * count)]
        states = np.vstack([frontier, self._steep_states(system, count - len(frontier), rng)])
        chunks = np.array_split(states, math.ceil(count / CHUNK_STATES))
        return np.array([states, np.vstack([system.checked_advance(chunk, rng) for chunk in chunks])])

    def _frontier(self) -> ndarray:
        states, successors = self.known
        outside = (successors < states.min(axis=0)) | (successors > states.max(axis=0))
        return successors[outside.any(axis=1)]

    def _steep_states(self, system: System, count: int, rng: Generator) -> ndarray:
        """Draw from the system's own distribution, weighted by the square of the change over a small nudge."""
        candidates = system.draw(max(min(CANDIDATES * count, MOST_CANDIDATES), 2 * count), rng)
        nudged = candidates + NUDGE * candidates.std(axis=0) * rng.standard_normal(candidates.shape)
        here, there = (self.eigenfunctions(system.observed(states)) for states in (candidates, nudged))
        steepness = np.nan_to_num((np.abs(there - here) ** 2).sum(axis=1)) + np.finfo(float).tiny
        chances = (1 - EVEN_SHARE) * steepness / steepness.sum() + EVEN_SHARE / len(candidates)
        return candidates[rng.choice(len(candidates), count, replace=False, p=chances)]
