"""Closed loops, whose cost is held against the least that the true equations allow."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.optimize
from numpy import ndarray
from numpy.random import Generator

from benchmarks.scoreboard import rivals
from benchmarks.scoreboard.plants import ROWS, Record, random_levels, spring
from benchmarks.scoreboard.scoring import WORST_ERROR, Answer, Figures, Fit
from koopower import Controller

STEPS = 60
INPUT_COST = 0.01

Step = Callable[[ndarray, float], ndarray]


@dataclass(frozen=True)
class ClosedLoop:
    """Steer from ``start`` to ``target`` with |u| ≤ 1, at the least Σ |x − target|² + INPUT_COST u².

    ``noise`` is what the sensors add at each of the steps.
    """

    step: Step
    train: Record
    start: ndarray
    target: ndarray
    noise: ndarray

    def by_koopower(self, fit: Fit) -> Answer:
        model = fit(self.train.outputs, self.train.inputs)
        controller = Controller(model, target=self.target, state_cost=1, input_cost=INPUT_COST, bounds=(-1, 1))
        return Answer(values=self._inputs(controller.act, round(model.step)))

    def by_rival(self) -> Answer:
        return Answer(values=self._inputs(rivals.lqr(self.train.outputs, self.train.inputs, self.target, INPUT_COST)))

    def score(self, answer: Answer) -> Figures:
        """``excess_cost`` is the share by which the cost exceeds that of the best plan for the true equations."""
        if answer.values is None:
            return {"excess_cost": WORST_ERROR}
        plans = [
            scipy.optimize.least_squares(self._misses, np.full(STEPS, guess), bounds=(-1, 1), ftol=1e-4)
            for guess in (-0.5, 0.5)
        ]
        least = min(np.sum(plan.fun**2) for plan in plans)
        return {"excess_cost": np.fmin(np.sum(self._misses(answer.values) ** 2) / least - 1, WORST_ERROR)}

    def _inputs(self, act: Callable[[list[ndarray]], ndarray], stride: int = 1) -> ndarray:
        """Close the loop. The plant has rested at its start, so a model with delays has a history from the first."""
        state, inputs = self.start, []
        history = list(state + self.noise[:-STEPS])
        for row, noise in enumerate(self.noise[-STEPS:]):
            inputs.append(inputs[-1] if row % stride else np.clip(act(history)[0], -1, 1))
            state = self.step(state, inputs[-1])
            history.append(state + noise)
        return np.array(inputs)

    def _misses(self, inputs: ndarray) -> ndarray:
        path = [self.start]
        for applied in inputs:
            path.append(self.step(path[-1], applied))
        return np.append(np.array(path[1:]) - self.target, np.sqrt(INPUT_COST) * inputs)


def unstable(rng: Generator) -> ClosedLoop:
    """Move a linear plant that falls away from its rest, like an upright pendulum, and hold it there."""
    dt, falling = 0.1, rng.uniform(0.5, 1.5)
    a, b = np.array([[1, dt], [dt * falling, 1]]), np.array([0, dt * rng.uniform(1.5, 3)])
    return _from_pairs(rng, lambda state, applied: a @ state + b * applied, 0, rng.uniform(0.3, 0.6))


def crossing(rng: Generator) -> ClosedLoop:
    """Take a mass from one well of a double well to the other."""
    dt, damping = 0.15, rng.uniform(0.3, 0.7)

    def step(state: ndarray, applied: float) -> ndarray:
        position, velocity = state
        velocity += dt * (applied + position - position**3 - damping * velocity)
        return np.array([position + dt * velocity, velocity])

    return _from_pairs(rng, step, -1, 1)


def holding(rng: Generator, noise: float = 0.02) -> ClosedLoop:
    """Hold a stiffening spring away from its rest, after one recording and through noisy sensors."""
    plant, inputs = spring(rng), random_levels(rng, ROWS)
    states = plant.states(inputs)
    level = noise * states.std(axis=0)
    train = Record((states + level * rng.standard_normal(states.shape))[None], inputs[None, :, None])
    target = np.array([rng.uniform(0.3, 0.5), 0])
    return ClosedLoop(plant.step, train, np.zeros(2), target, level * rng.standard_normal((5 * STEPS, 2)))


def _from_pairs(rng: Generator, step: Step, start: float, target: float) -> ClosedLoop:
    states, inputs = rng.uniform(-2, 2, (ROWS, 2)), rng.uniform(-1, 1, ROWS)
    pairs = np.stack([states, list(map(step, states, inputs))], axis=1)
    train = Record(pairs, np.tile(inputs[:, None, None], (1, 2, 1)))
    return ClosedLoop(step, train, np.array([start, 0.0]), np.array([target, 0.0]), np.zeros((1 + STEPS, 2)))


FAMILIES = {"control_unstable": unstable, "control_crossing": crossing, "control_holding": holding}
