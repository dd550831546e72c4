"""The standard examples of multistability. The method was developed on these."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from benchmarks.multistable.problem import Problem, flow


def duffing() -> Problem:
    """Two wells, whose basins wind around each other."""
    step = flow(lambda t, x: [x[1], x[0] - x[0] * x[0] * x[0] - 0.5 * x[1]], 1, 50)
    return Problem(step, [[-4, 4]] * 2, ["point"] * 2, lambda tail: tail[-1, :, 0] > 0, 10)


def generator() -> Problem:
    """The swing equation of a generator on an infinite grid, which locks or runs away (Menck et al., 2014)."""
    step = flow(lambda t, x: [x[1], 0.5 - 0.1 * x[1] - np.sin(x[0])], 1, 20)
    box = [[-np.pi, np.pi], [-10, 10]]
    return Problem(step, box, ["point", "cycle"], lambda tail: tail[-1, :, 1] > 2, 150, angles=[0])


def memory() -> Problem:
    """A Hopfield network of ten neurons, which holds two patterns and their negatives."""
    patterns = np.array([[1, 1, 1, 1, 1, -1, -1, -1, -1, -1], [1, -1, 1, -1, 1, 1, -1, 1, -1, 1]])
    weights, stored = patterns.T @ patterns / 10, np.vstack([patterns, -patterns])
    step = flow(lambda t, x: weights @ np.tanh(3 * x) - x, 0.5, 5)
    return Problem(step, [[-1.5, 1.5]] * 10, ["point"] * 4, lambda tail: (tail[-1] @ stored.T).argmax(axis=1), 50, 0.5)


def henon() -> Problem:
    """The map of Hénon (1976), whose orbits reach a strange attractor or leave for infinity."""

    def step(states: ndarray) -> ndarray:
        x, y = states.T
        return np.column_stack([1 - 1.4 * x * x + y, 0.3 * x])

    return Problem(step, [[-2, 2]] * 2, ["chaos", "escape"], lambda tail: ~(np.abs(tail[-1, :, 0]) < 10), 50)


def forced_spring() -> Problem:
    """Ueda's cubic spring, seen once in each period of its forcing. Its five cycles take 1, 1, 2, 2 and 3 of those."""
    step = flow(lambda t, x: [x[1], 0.2 * np.cos(t) - 0.08 * x[1] - x[0] * x[0] * x[0]], 2 * np.pi, 50)

    def label(tail: ndarray) -> ndarray:
        x, v = tail[-6:].transpose(2, 0, 1)
        moves, halves = np.ptp(x, axis=0) > 0.01, np.abs(x[0] - x[2]) < 0.01
        return np.select([~moves, halves], [x[0] > 0.5, 2 + (v.max(axis=0) > 0.2)], 4)

    return Problem(step, [[-1, 1], [-0.5, 1]], ["point"] * 2 + ["cycle"] * 3, label, 100, 2 * np.pi)


PROBLEMS = {
    "duffing": duffing(),
    "noisy_duffing": replace(duffing(), noise=0.01),
    "generator": generator(),
    "memory": memory(),
    "henon": henon(),
    "forced_spring": forced_spring(),
}
