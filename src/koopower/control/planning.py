"""Model predictive control by Gauss–Newton shooting, with SciPy's bounded least squares for each iteration."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.linalg
import scipy.optimize
from numpy import ndarray

from koopower.data.schema import wrapped

COLD_ITERATIONS = 2
STEP_LENGTHS = np.array([1.0, 0.7, 0.45, 0.25, 0.12, 0.05, 0.015, 0.0])
RESTARTS = 24
TINY = 1e-100
MOST_SWITCHES = 4
DAMPING = 1e-6  # against the largest effect of an input, so that a plan is unique even where inputs cost nothing


class Plant(Protocol):
    """A learned step in state-space form, or the true equations."""

    @property
    def newest(self) -> slice:
        """Where the row that has a cost lies within a state."""

    def step(self, states: ndarray, inputs: ndarray) -> ndarray:
        """Return the successors of (n, s) states under (n, p) inputs."""

    def difference(self, state: ndarray, other: ndarray) -> ndarray:
        """Return ``state`` − ``other``, with angles the short way round."""

    def jacobians(self, states: ndarray, inputs: ndarray) -> tuple[ndarray, ndarray]:
        """Return the (n, s, s) and (n, s, p) derivatives of ``step``."""


@dataclass(frozen=True)
class Objective:
    """Σ ‖(x − target) Q‖² + ‖(u − rest) R‖² + ‖stiffness × (x beyond ``state_bounds``)‖², for u within ``bounds``.

    Q and R are the ``state_root`` and the ``input_root`` of the costs. Bounds are (2, ·), and may be infinite for x.
    """

    periods: list[float]
    state_root: ndarray
    input_root: ndarray
    rest: ndarray
    bounds: ndarray
    state_bounds: ndarray
    stiffness: ndarray

    def tracking(self, rows: ndarray, target: ndarray) -> ndarray:
        return wrapped(rows - target, self.periods) @ self.state_root

    def effort(self, inputs: ndarray) -> ndarray:
        return (inputs - self.rest) @ self.input_root

    def placed(self, rows: ndarray) -> ndarray:
        """Return the rows with each angle within half a turn of the middle of its bounds."""
        finite = np.isfinite(self.state_bounds).all(axis=0)
        middle = np.where(finite, self.state_bounds, 0).mean(axis=0)
        return middle + wrapped(rows - middle, self.periods)

    def stage_costs(self, rows: ndarray, inputs: ndarray, target: ndarray) -> ndarray:
        """Return the cost of each of (..., d) rows with the (..., p) inputs that led to it."""
        placed = self.placed(rows)
        terms = (
            self.tracking(rows, target),
            self.effort(inputs),
            self.stiffness * (placed - placed.clip(*self.state_bounds)),
        )
        return np.sum([(term**2).sum(axis=-1) for term in terms], axis=0)


@dataclass(frozen=True)
class Plan:
    """(horizon, p) ``inputs``, the horizon + 1 ``states`` that they lead through, and their ``cost``."""

    inputs: ndarray
    states: ndarray
    cost: float


@dataclass(frozen=True)
class _BoundedProblem:
    """Minimise ‖matrix @ z − wanted‖ for z within the (2, ·) ``limits``."""

    matrix: ndarray
    wanted: ndarray
    limits: ndarray

    def solved(self) -> ndarray:
        """Scale the problem, since the solver's tolerance is absolute, and reduce it to a square one."""
        sizes = np.linalg.norm(self.matrix, axis=0).clip(min=TINY)
        size = max(float(np.linalg.norm(self.wanted)), TINY)
        triangle = scipy.linalg.qr(np.column_stack([self.matrix / sizes, self.wanted / size]), mode="r")[0]
        square, (low, high) = triangle[: len(sizes)], self.limits * sizes / size
        apart = low, np.maximum(high, np.nextafter(low, np.inf))  # the solver refuses bounds that are equal
        return scipy.optimize.lsq_linear(square[:, :-1], square[:, -1], apart, "bvls").x * size / sizes


@dataclass(frozen=True)
class Planner:
    plant: Plant
    objective: Objective

    def plan_anew(self, state: ndarray, target: ndarray, guess: ndarray, rng: np.random.Generator) -> Plan:
        """Start from a ``guess`` of the inputs, or from ones that swing between their bounds if those do better."""
        plan = self._best(state, target, np.concatenate([guess[None], *(self._restarts(guess, rng) for _ in range(4))]))
        for _ in range(COLD_ITERATIONS):
            plan = self.improved(state, target, plan, rng)
        return plan

    def shifted(self, plan: Plan) -> Plan:
        """Return a plan one step later, with its last input held."""
        last = self.plant.step(plan.states[-1:], plan.inputs[-1:])
        return Plan(np.vstack([plan.inputs[1:], plan.inputs[-1]]), np.vstack([plan.states[1:], last]), plan.cost)

    def improved(self, state: ndarray, target: ndarray, plan: Plan, rng: np.random.Generator) -> Plan:
        """Make one iteration on a plan that starts near ``state``: the real-time iteration of Diehl et al. (2002).

        Stepping through the horizon takes most of the time, so the line search and the restarts share one pass.
        """
        along = plan.inputs + STEP_LENGTHS[:, None, None] * self._gauss_newton(state, target, plan)
        return self._best(state, target, np.concatenate([along, self._restarts(plan.inputs, rng)]))

    def _restarts(self, guess: ndarray, rng: np.random.Generator) -> ndarray:
        """Where a system must swing or cross a barrier, no small change of a plan is any better."""
        (horizon, count), (low, high) = guess.shape, self.objective.bounds
        switches = rng.uniform(-0.25 * horizon, 1.25 * horizon, (RESTARTS, MOST_SWITCHES, 1, count))
        flips = (np.arange(horizon)[:, None] >= switches).sum(axis=1) + rng.integers(2, size=(RESTARTS, 1, count))
        return low + (high - low) * (flips % 2)

    def _best(self, state: ndarray, target: ndarray, plans: ndarray) -> Plan:
        plans = plans.clip(*self.objective.bounds)
        states = [np.tile(state, (len(plans), 1))]
        with np.errstate(all="ignore"):
            for inputs in plans.swapaxes(0, 1):
                states.append(self.plant.step(states[-1], inputs))
            paths = np.stack(states, axis=1)
            costs = self.objective.stage_costs(paths[:, 1:, self.plant.newest], plans, target).sum(axis=1)
        best = int(np.where(np.isfinite(costs), costs, np.inf).argmin())
        return Plan(plans[best], paths[best], float(costs[best]))

    def _gauss_newton(self, state: ndarray, target: ndarray, plan: Plan) -> ndarray:
        """Return the best move of the inputs if the dynamics were linear along the plan."""
        rows, effects = self._along(state, plan)
        problem = self._linearized(plan.inputs, rows, effects, target)
        move = self._with_soft_bounds(problem, rows, effects).solved()
        return move[: plan.inputs.size].reshape(plan.inputs.shape)

    def _linearized(self, inputs: ndarray, rows: ndarray, effects: ndarray, target: ndarray) -> _BoundedProblem:
        objective, (horizon, count) = self.objective, inputs.shape
        tracking = np.einsum("tdk,de->tek", effects, objective.state_root).reshape(-1, inputs.size)
        effort = np.kron(np.eye(horizon), objective.input_root.T)
        damping = np.diag(DAMPING * np.tile(np.abs(tracking).reshape(-1, count).max(axis=0), horizon))
        misses = objective.tracking(rows, target), objective.effort(inputs), np.zeros(len(damping))
        limits = (objective.bounds[:, None] - inputs).reshape(2, -1)
        return _BoundedProblem(
            np.vstack([tracking, effort, damping]), -np.concatenate([*map(np.ravel, misses)]), limits
        )

    def _with_soft_bounds(self, problem: _BoundedProblem, rows: ndarray, effects: ndarray) -> _BoundedProblem:
        """Give each value that could breach its bounds a slack variable within them, and a cost for their distance."""
        bounds, placed = self.objective.state_bounds, self.objective.placed(rows)
        reach = np.abs(effects) @ np.abs(problem.limits).max(axis=0)
        steps, columns = np.nonzero((placed - reach < bounds[0]) | (placed + reach > bounds[1]))
        distances = self.objective.stiffness[columns, None] * np.hstack([effects[steps, columns], -np.eye(len(steps))])
        return _BoundedProblem(
            matrix=np.vstack([np.pad(problem.matrix, ((0, 0), (0, len(steps)))), distances]),
            wanted=np.pad(problem.wanted, (0, len(steps))),
            limits=np.hstack([problem.limits, bounds[:, columns] - placed[steps, columns]]),
        )

    def _along(self, state: ndarray, plan: Plan) -> tuple[ndarray, ndarray]:
        """Return the plan's (horizon, d) rows from ``state``, to first order, and their derivatives by all inputs."""
        by_state, by_inputs = self.plant.jacobians(plan.states[:-1], plan.inputs)
        horizon, size, count = by_inputs.shape
        moves = np.zeros((horizon + 1, size, horizon * count + 1))  # the last column is the move of the start
        moves[0, :, -1] = self.plant.difference(state, plan.states[0])
        for step in range(horizon):
            moves[step + 1] = by_state[step] @ moves[step]
            moves[step + 1, :, step * count : (step + 1) * count] = by_inputs[step]
        newest = moves[1:, self.plant.newest]
        return plan.states[1:, self.plant.newest] + newest[..., -1], newest[..., :-1]
