"""A system whose attractors are known, and the long simulation that gives each state its true label."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

Map = Callable[[ndarray], ndarray]  # from (n, d) states to their successors
TAIL = 64  # states at the end of an orbit, from which its attractor is told


@dataclass(frozen=True)
class Problem:
    """States are drawn evenly from the ``box``, and ``step`` advances them by ``dt``. Some columns are ``angles``.

    After so many ``steps`` all orbits have settled. ``label`` then takes their next (TAIL, n, d) states to (n,)
    positions in ``kinds``, each of which is "point", "cycle", "torus", "chaos" or "escape". Both ends of each recorded
    pair have sensor ``noise``, as a share of the spread.
    """

    step: Map
    box: Sequence[Sequence[float]]
    kinds: Sequence[str]
    label: Callable[[ndarray], ndarray] = lambda tail: np.zeros(tail.shape[1], dtype=int)
    steps: int = 0
    dt: float = 1.0
    angles: Sequence[int] = ()
    noise: float = 0.0

    def draw(self, count: int, rng: np.random.Generator) -> ndarray:
        low, high = np.array(self.box, dtype=float).T
        return rng.uniform(low, high, (count, len(low)))

    @np.errstate(all="ignore")  # an orbit that escapes may overflow
    def truth(self, states: ndarray) -> ndarray:
        for _ in range(self.steps):
            states = self.step(states)
        tail = [states]
        while len(tail) < TAIL:
            tail.append(self.step(tail[-1]))
        return np.asarray(self.label(np.array(tail)), dtype=int)


def flow(field: Callable[[float, ndarray], Sequence[ndarray]], dt: float, substeps: int = 10) -> Map:
    """Return the map over ``dt``, by the classical Runge–Kutta method. ``field(t, x)`` takes states as columns."""
    h = dt / substeps

    def step(states: ndarray) -> ndarray:
        x = states.T
        for t in h * np.arange(substeps):
            first = np.asarray(field(t, x))
            second = np.asarray(field(t + h / 2, x + h / 2 * first))
            third = np.asarray(field(t + h / 2, x + h / 2 * second))
            x = x + h / 6 * (first + 2 * (second + third) + np.asarray(field(t + h, x + h * third)))
        return x.T

    return step
