"""Learning the step itself, as a flow, by Levenberg–Marquardt with variable projection."""

from dataclasses import dataclass
from operator import itemgetter

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.networks.flow import Flow, Linearization

STARTS = ((4, 0.4), (10, 1.2))  # units for each of d + 2, and their slope: a few wide ones, or else many narrow ones
CLOSE_ENOUGH = 1e-4
FIRST_DAMPING, LEAST_DAMPING = 1e-3, 1e-12  # the latter keeps weights small enough for single precision
INNER_DAMPING = 1e5  # against the outer weights, in which the field is linear
DAMPING_FACTOR, TRIES = 6, 8
PATIENCE, PROGRESS = 5, 0.7  # a phase ends when so many steps have not cut the median miss to this share
MOST_STEPS = 40  # in a phase
ROUNDING = 1e-5  # of the states' spread; single precision leaves about that much after a step
HOPELESS = 0.02  # a median miss that the later phases, which mend the worst misses, would not bring down


@dataclass(frozen=True)
class Phase:
    """Each step is on so many ``pairs``. A miss counts fully up to ``reach`` times this ``quantile`` of them.

    The first phase takes more steps at ``least``, since little moves until the damping has come down.
    """

    pairs: int
    quantile: float
    reach: float
    least: int = PATIENCE + 1


# A state that turns far in a step could have turned either way. So the fit first follows the pairs that it explains
# best, and spreads out from those.
PHASES = (Phase(256, 0.25, 1, least=14), Phase(400, 0.5, 3), Phase(1024, 0.5, 10))


def learn_flow(train: ndarray, validation: ndarray, rng: Generator) -> tuple[Flow, float]:
    """Fit (2, n, d) standardised pairs. Return the flow, and its root-mean-square error on the validation pairs.

    The cost of every later use grows with the units, so many are taken only if few are not enough.
    """
    dimension, found = train.shape[2], []
    with np.errstate(all="ignore"):  # a flow that overflows is refused like any other bad one
        for units, slope in STARTS:
            flow = _fitted(Flow.at_rest(dimension, units * (dimension + 2), slope, rng), train[0], train[1], rng)
            error = float(np.sqrt(np.mean((flow(validation[0]) - validation[1]) ** 2)))
            found.append((flow, error if np.isfinite(error) else np.inf))
            if error < CLOSE_ENOUGH:
                break
    return min(found, key=itemgetter(1))


def _fitted(start: Flow, states: ndarray, successors: ndarray, rng: Generator) -> Flow:
    fit = _Marquardt(start)
    for phase in PHASES:
        medians: list[float] = []
        while len(medians) < phase.least or _progresses(medians):
            chosen = rng.permutation(len(states))[: phase.pairs]
            medians.append(fit.step(states[chosen], successors[chosen], phase))
        if not medians[-1] < HOPELESS:
            break
    return fit.flow


def _progresses(medians: list[float]) -> bool:
    recent, earlier = min(medians[-PATIENCE:]), min(medians[:-PATIENCE])
    return len(medians) < MOST_STEPS and ROUNDING < recent < PROGRESS * earlier


@dataclass
class _Marquardt:
    """Minimises the mean of ln(1 + (miss / scale)²), in which a pair that is far off counts little."""

    flow: Flow
    damping: float = FIRST_DAMPING

    def step(self, states: ndarray, successors: ndarray, phase: Phase) -> float:
        """Move the flow if some damping lowers the loss on these pairs. Return their median miss before that."""
        linear = self.flow.linearized(states)
        misses = np.linalg.norm(successors - linear.successors, axis=1)
        scale = max(phase.reach * float(np.quantile(misses, phase.quantile)), ROUNDING)
        problem = _LinearProblem(linear, successors, weights=1 / (1 + (misses / scale) ** 2))
        for _ in range(TRIES):
            trial = problem.solution(self.damping)
            if _loss(np.linalg.norm(successors - trial(states), axis=1), scale) < _loss(misses, scale):
                self.flow, self.damping = trial, self.damping / DAMPING_FACTOR
                break
            self.damping = min(self.damping * DAMPING_FACTOR, FIRST_DAMPING)
        return float(np.median(misses))


def _loss(misses: ndarray, scale: float) -> float:
    return float(np.log1p((misses / scale) ** 2).mean())


class _LinearProblem:
    """Weighted least squares for a change of the weights, with the states' ways held as they are."""

    def __init__(self, linear: Linearization, successors: ndarray, weights: ndarray) -> None:
        self.linear, self.flow = linear, linear.flow
        self.roots = np.repeat(np.sqrt(weights / len(weights), dtype=float), successors.shape[1])[:, None]
        self.jacobian = np.hstack([linear.by_inner(), linear.by_outer(self.flow.inner)]) * self.roots
        self.gram = self.jacobian.T @ self.jacobian
        self.gradient = self.jacobian.T @ ((successors - linear.successors).ravel() * self.roots[:, 0])

    def solution(self, damping: float) -> Flow:
        """Take the damped step, and then solve for the outer weights again, on the units as they have moved.

        Units that move along a line cancel one another along a curve. Without the second solve the steps stay
        short, and the same time gives a hundred times the error.
        """
        inner, outer = self.flow.inner, self.flow.outer.ravel()
        outer_damping = max(damping, LEAST_DAMPING)
        dampings = np.repeat([INNER_DAMPING * damping, outer_damping], [inner.size, outer.size])
        change = _solve(self.gram, dampings, self.gradient)
        moved = inner + change[: inner.size].reshape(inner.shape)

        promised = self.jacobian @ change + self.jacobian[:, inner.size :] @ outer
        by_outer, outer = self.linear.by_outer(moved) * self.roots, outer + change[inner.size :]
        shortfall = by_outer.T @ (promised - by_outer @ outer)
        outer = outer + _solve(by_outer.T @ by_outer, np.full(outer.size, outer_damping), shortfall)
        return Flow(moved, outer.reshape(self.flow.outer.shape))


def _solve(gram: ndarray, dampings: ndarray, right_side: ndarray) -> ndarray:
    try:
        return np.linalg.solve(gram + np.diag(dampings), right_side)
    except np.linalg.LinAlgError:
        return np.zeros_like(right_side)
