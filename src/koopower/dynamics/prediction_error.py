"""The prediction-error method (Ljung, 1999): refit a step so that it is right in a run, not just from one noisy row.

The observer has a fixed gain. With a gain of 1 this is least squares on pairs, which sensor noise biases. With a gain
of 0 it is the error of a pure simulation, which a short recording lets a model fit by resonances that cancel. So the
cost holds both.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy import ndarray

from koopower.dynamics.backtests import EXACT, Scenarios, observed
from koopower.dynamics.regression import FEATURE_WORK, PAIRS_PER_WEIGHT, WORK, Examples, Marquardt, Moments, ridge
from koopower.dynamics.step import DIFFERENCE, Step, as_points
from koopower.linalg.bases import whitening_map

STRETCH, MOST_STEPS = 128, 2**14  # of one stretch, and of all
ITERATIONS = 6  # each costs a pass along all the stretches
LEAST_FALL = 0.001  # in the logarithm of the error of the runs, for another iteration


def affordable_stretches(step: Step, examples: Examples) -> int:
    """Return how many stretches cover the examples twice, or fewer if that costs too much. Too few to help give 0."""
    (regressors, targets), size = step.weights.shape, examples.state_size
    of_sensitivities = targets * step.weights.size * (step.weights.size + 4 * size)
    work = of_sensitivities + size * regressors * (FEATURE_WORK if step.terms else 1)
    steps = min(2 * len(examples), 2 * WORK / work, MOST_STEPS)
    return int(steps // STRETCH) if 4 * steps >= PAIRS_PER_WEIGHT * regressors else 0


def refitted(
    step: Step, moments: Moments, penalties: ndarray, stretches: Scenarios, emphases: tuple[tuple[float, float], ...]
) -> Step:
    """Start from the ridge regression on some ``moments``, and minimise for each gain and weight in turn."""
    noise = np.sqrt(moments.errors(step.weights) + EXACT)
    directions = whitening_map(moments.gram + np.diag(penalties))
    move = np.zeros((directions.shape[1], len(noise)))
    for gain, weight in emphases:
        run = PredictionError(step, directions, noise, stretches, gain, weight).minimized(move)
        move = run.move
    return run.step


@dataclass(frozen=True)
class PredictionError:
    """The cost is the logarithm of the one-step error, and ``weight`` times that along ``stretches`` at this ``gain``.

    The unknown is a (regressors, targets) move, which changes the weights of the least-squares ``step`` by
    ``directions`` @ move × ``noise``. That raises each target's mean square error in one step by a factor 1 + ‖move‖².
    """

    step: Step
    directions: ndarray
    noise: ndarray
    stretches: Scenarios
    gain: float
    weight: float

    def minimized(self, start: ndarray) -> "Run":
        run, marquardt = Run(self, start), Marquardt(1e-3)
        for _ in range(ITERATIONS):
            if not run.promise(marquardt.damping) > LEAST_FALL * self.weight * len(self.noise):
                break
            if (moved := marquardt.step(run.moved, lambda one: one.cost, run.cost)) is None:
                break
            run = moved
        return run

    @cached_property
    def gains(self) -> ndarray:
        return self.stretches.gains(self.gain)

    @cached_property
    def scored(self) -> ndarray:
        """(n, h − 1): whether a state is known, and some state before it."""
        return (self.gains[:, 1:] > 0) & (self.gains[:, :-1].cumsum(axis=1) > 0)


@dataclass(frozen=True)
class Run:
    """The way of the observer along the stretches, after a ``move`` of the weights."""

    problem: PredictionError
    move: ndarray

    @cached_property
    def step(self) -> Step:
        problem = self.problem
        return replace(problem.step, weights=problem.step.weights + problem.directions @ self.move * problem.noise)

    @cached_property
    def points(self) -> ndarray:
        stretches = self.problem.stretches
        points = as_points(observed(self.step.advance, stretches, self.problem.gain), stretches.inputs)
        return points[:, :-1].reshape(-1, points.shape[2])

    @cached_property
    def predicted(self) -> ndarray:
        return self.step(self.points)

    @cached_property
    def misses(self) -> ndarray:
        seen = self.problem.stretches.states[:, 1:, -self.move.shape[1] :]
        return np.where(self.problem.scored[..., None], seen - self.predicted.reshape(seen.shape), 0)

    @cached_property
    def errors(self) -> tuple[ndarray, ndarray]:
        """Of each target: the factor on the error of one step, and the sum of the squared misses of the runs."""
        return 1 + (self.move**2).sum(axis=0), (self.misses**2).sum(axis=(0, 1)) + EXACT

    @cached_property
    def cost(self) -> float:
        single, whole = self.errors
        return float(np.log(single).sum() + self.problem.weight * np.log(whole).sum())

    def moved(self, damping: float) -> "Run":
        return Run(self.problem, self.move + self._change(damping).reshape(self.move.shape))

    def promise(self, damping: float) -> float:
        """Return the fall in the cost that a Gauss–Newton step expects."""
        return float(self._change(damping) @ self._normal_equations[1])

    def _change(self, damping: float) -> ndarray:
        curvature, descent = self._normal_equations
        return ridge(curvature, descent, damping * np.diag(curvature))

    @cached_property
    def _normal_equations(self) -> tuple[ndarray, ndarray]:
        """Carry the derivative of the estimate by the move along each stretch, as the observer carries the estimate."""
        problem, step, (count, length, targets) = self.problem, self.step, self.misses.shape
        size, (single, whole) = problem.stretches.states.shape[2], self.errors
        free = ((self.predicted > step.saturation[0]) & (self.predicted < step.saturation[1])).reshape(
            count, length, -1
        )
        regressors = (step.regressors(step.within(self.points)) @ problem.directions).reshape(count, length, -1)
        by_state = self._by_state(size).reshape(count, length, targets, size)

        by_move = np.einsum("nhr,nhi,ij->nhirj", regressors, free, np.diag(problem.noise), order="C")
        by_move = by_move.reshape(count, length, targets, -1)
        of_estimate = np.zeros((count, size, self.move.size))
        for now in range(length):
            by_move[:, now] += by_state[:, now] @ of_estimate
            of_estimate = np.concatenate([of_estimate[:, targets:], by_move[:, now]], axis=1)
            of_estimate *= 1 - problem.gains[:, now + 1, None, None]

        scales = problem.scored[..., None] * np.sqrt(problem.weight / whole)
        jacobian = (by_move * scales[..., None]).reshape(-1, self.move.size)
        curvature = jacobian.T @ jacobian + np.diag(np.tile(1 / single, len(self.move)))
        return curvature, jacobian.T @ (self.misses * scales).ravel() - (self.move / single).ravel()

    def _by_state(self, size: int) -> ndarray:
        nudges = DIFFERENCE * np.eye(self.points.shape[1])[1 : 1 + size]
        return np.stack([self.step(self.points + nudge) - self.predicted for nudge in nudges], axis=-1) / DIFFERENCE
