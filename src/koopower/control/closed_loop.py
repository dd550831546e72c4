"""A controller in a loop with a simulator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from koopower.data.angles import wrapped
from koopower.systems.system import System


@dataclass(frozen=True)
class ClosedLoop:
    """The (steps + 1, d) ``states`` of a simulator, under the (steps, p) ``inputs`` that a policy chose."""

    states: ndarray
    inputs: ndarray
    periods: list[float]

    @classmethod
    def of(cls, system: System, act: Callable[[ndarray], ndarray], start: ndarray, steps: int) -> "ClosedLoop":
        """``act`` is given all the states so far."""
        states = np.tile(start, (steps + 1, 1))
        inputs = np.empty((steps, len(system.inputs)))
        rng = np.random.default_rng(0)
        for step in range(steps):
            inputs[step] = act(states[: step + 1])
            states[step + 1] = system.checked_advance(np.append(states[step], inputs[step])[None], rng)[0, : len(start)]
        return cls(states, inputs, [2 * np.pi * (j in system.angles) for j in range(len(start))])

    def errors(self, target: ndarray) -> ndarray:
        """Return the (steps + 1, d) distances from a target, with angles the short way round."""
        return wrapped(self.states - target, self.periods)

    def costs(self, target: ndarray, state_cost: ndarray, input_cost: ndarray, rest: ndarray) -> ndarray:
        """Return the cost of each step, for a weight on each column and on each input's distance from its ``rest``."""
        return self.errors(target)[1:] ** 2 @ state_cost + (self.inputs - rest) ** 2 @ input_cost
