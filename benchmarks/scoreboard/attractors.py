"""Systems with several attractors, which are scored by the labels of fresh states."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg
from numpy import ndarray
from numpy.random import Generator
from scipy.optimize import linear_sum_assignment
from sklearn.metrics.cluster import contingency_matrix

from benchmarks.scoreboard import rivals
from benchmarks.scoreboard.scoring import Answer, Figures, Fit

PAIRS = 5000
FRESH = 1000

Map = Callable[[ndarray], ndarray]


@dataclass(frozen=True)
class Labelling:
    """Learn from ``pairs``, and say which attractor each of the ``fresh`` states goes to."""

    pairs: ndarray
    fresh: ndarray
    labels: ndarray

    @property
    def count(self) -> int:
        return len(np.unique(self.labels))

    def by_koopower(self, fit: Fit) -> Answer:
        model = fit(self.pairs, modes=self.count)
        return Answer.of_model(model, model.basins(self.fresh) if model.n_basins > 1 else np.zeros(len(self.fresh)))

    def by_rival(self) -> Answer:
        labels = rivals.iterated_network(self.pairs, self.fresh)
        return Answer(values=labels, n_basins=labels.max() + 1)

    def score(self, answer: Answer) -> Figures:
        """``mislabelled`` is the share of wrong labels under the best one-to-one renaming."""
        if answer.values is None:
            return {"mislabelled": 1, "miscounted": 1}
        counts = contingency_matrix(self.labels, answer.values)
        right = counts[linear_sum_assignment(counts, maximize=True)].sum()
        return {"mislabelled": 1 - right / len(self.labels), "miscounted": answer.n_basins != self.count}


def two_points(rng: Generator, noise: float = 0) -> Labelling:
    """Duffing's two wells, whose basins wind around each other."""
    damping = rng.uniform(0.4, 0.7)
    step = _flow(lambda x: np.array([x[1], x[0] - x[0] ** 3 - damping * x[1]]), 0.5)
    return _labelling(rng, step, [2.5, 2.5], lambda x: _after(step, 100, x)[0] > 0, noise=noise)


def memory(rng: Generator) -> Labelling:
    """A Hopfield network of eight neurons. It holds two orthogonal patterns and their negatives."""
    patterns = rng.permutation(scipy.linalg.hadamard(8)[1:])[:2] * rng.choice([-1, 1], 8)
    weights, gain = patterns.T @ patterns / 8, rng.uniform(2.5, 3.5)
    step = _flow(lambda x: weights @ np.tanh(gain * x) - x, 0.5)

    def label(states: ndarray) -> ndarray:
        return (np.vstack([patterns, -patterns]) @ _after(step, 60, states)).argmax(axis=0)

    return _labelling(rng, step, [1.5] * 8, label)


def point_and_cycle(rng: Generator) -> Labelling:
    """A stable focus inside a stable cycle, with an unstable cycle between them, seen through a shear."""
    edge, speed, bend = rng.uniform(0.8, 1.1), rng.uniform(0.7, 2), rng.uniform(0.2, 0.5)

    def field(x: ndarray) -> ndarray:
        radius = np.hypot(*x)
        return (radius - edge) * (1.5 - radius) * x + speed * np.array([-x[1], x[0]])

    def sheared(x: ndarray) -> ndarray:
        return np.array([x[0] + bend * np.sin(2 * x[1]), x[1]])

    return _labelling(rng, _flow(field, 0.5), [1.6, 1.6], lambda x: np.hypot(*x) > edge, sheared)


def rest_and_rotation(rng: Generator) -> Labelling:
    """A pendulum under a steady torque, which stops or turns for ever. Its angle is read as a cosine and a sine."""
    damping, torque = rng.uniform(0.15, 0.25), rng.uniform(0.45, 0.6)
    step = _flow(lambda x: np.array([x[1], torque - np.sin(x[0]) - damping * x[1]]), 1)

    def on_the_cylinder(x: ndarray) -> ndarray:
        return np.array([np.cos(x[0]), np.sin(x[0]), x[1]])

    return _labelling(rng, step, [np.pi, 5], lambda x: _after(step, 100, x)[1] > 0.5, on_the_cylinder)


def point_cycle_and_chaos(rng: Generator) -> Labelling:
    """A logistic map whose parameter settles at one of three levels: for a point, for a 2-cycle and for chaos."""
    coupling = rng.uniform(0.05, 0.15)

    def step(state: ndarray) -> ndarray:
        x, level = state[0] + 0.5, state[1]
        growth = 3.3 + 0.6 * np.sin(np.pi * level / 2)
        pull = coupling * np.sin(5 * state[0]) * np.sin(np.pi * level) ** 2 - 0.12 * np.sin(2 * np.pi * level)
        return np.array([growth * x * (1 - x) - 0.5, level + pull])

    return _labelling(rng, step, [0.49, 1.3], lambda x: _after(step, 100, x)[1].round())


def slow_passage(rng: Generator) -> Labelling:
    """One attractor, and the ghost of another, which every state leaves in the end."""
    leak = 10 ** rng.uniform(-3, -1.5)
    step = _flow(lambda x: np.array([-(x[0] + 1) * ((x[0] - 1) ** 2 + leak), -x[1]]), 0.1)
    return _labelling(rng, step, [2, 2], lambda x: np.zeros(x.shape[1]))


def _labelling(
    rng: Generator, step: Map, box: list[float], label: Map, sensors: Map = np.asarray, noise: float = 0
) -> Labelling:
    """Draw states evenly from ±``box``, and record them in random units. The maps take states as columns."""
    states, fresh = (rng.uniform(-1, 1, (len(box), count)) * np.c_[box] for count in (PAIRS, FRESH))
    pairs = np.stack([sensors(states).T, sensors(step(states)).T], axis=1)
    pairs += noise * pairs.std(axis=(0, 1)) * rng.standard_normal(pairs.shape)
    origins, units = rng.normal(0, 3, pairs.shape[2]), 10 ** rng.uniform(-2, 2, pairs.shape[2])
    return Labelling((pairs + origins) * units, (sensors(fresh).T + origins) * units, label(fresh))


def _flow(field: Map, duration: float) -> Map:
    """Return the map of a flow over ``duration``, by ten steps of the classical Runge–Kutta method."""
    dt = duration / 10

    def runge_kutta(x: ndarray) -> ndarray:
        first = field(x)
        second = field(x + dt / 2 * first)
        third = field(x + dt / 2 * second)
        fourth = field(x + dt * third)
        return x + dt / 6 * (first + 2 * second + 2 * third + fourth)

    return partial(_after, runge_kutta, 10)


def _after(step: Map, count: int, states: ndarray) -> ndarray:
    for _ in range(count):
        states = step(states)
    return states


FAMILIES: dict[str, Callable[[Generator], Labelling]] = {
    "two_points": two_points,
    "noisy_two_points": partial(two_points, noise=0.01),
    "memory": memory,
    "point_and_cycle": point_and_cycle,
    "rest_and_rotation": rest_and_rotation,
    "point_cycle_and_chaos": point_cycle_and_chaos,
    "slow_passage": slow_passage,
}
