"""Model predictive control: ``koopower.Controller``, its planner, and its loop with a simulator."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
from numpy import ndarray

from koopower.checks import whole_number
from koopower.data.schema import wrapped
from koopower.dynamics.backtests import HISTORY
from koopower.errors import InputError
from koopower.model.koopman import KoopmanModel, parts_of
from koopower.model.parts import outside
from koopower.model.prediction import PLANNED_MARGIN, History, Plant, untried, warn
from koopower.model.states import as_inputs
from koopower.networks.features import torch_threads
from koopower.phrases import counted, listed
from koopower.systems.system import System

INPUT_COST = 0.005  # of an input at its bound, against an error of half a column's range
STIFFNESS = 30.0  # a breach of a bound costs as much as missing the target by so many times more, each in its range
MOST_UNKNOWNS = 1000  # horizon × inputs
SURPRISE = 0.2  # of a column's range; a plan that expected a state so far away is no start for the next


class Controller:
    """Model predictive control on a model that was trained with inputs.

    Each ``act`` plans ``horizon`` steps of the model to minimise

        Σ (x − target)ᵀ Q (x − target) + (u − r)ᵀ R (u − r),

    where r is the model's ``reference_input``, and returns the first input u of that plan. Angles count the short way
    round. A controller remembers its last plan and its inputs, so make a new one for each episode.

    Parameters
    ----------
    model : KoopmanModel
        A model with d columns and p inputs.
    target : array_like of shape (d,) or (horizon, d)
        The state to reach. A target that moves has a row for each coming step, and each ``act`` must renew it.
    horizon : int, default 40
        The number of steps to plan; at most 1,000 / p.
    state_cost : float, or array_like of shape (d,) or (d, d), optional
        Q, as a number, a diagonal or a matrix. By default each column counts in units of half its range in training.
    input_cost : float, or array_like of shape (p,) or (p, p), optional
        R, likewise. By default it is small against Q, and each input counts by its range in training.
    bounds : (low, high), optional
        Finite limits on the inputs, each a number or of shape (p,), which always hold. By default they are the range
        of the inputs in training.
    state_bounds : (low, high), optional
        Limits on the state, each a number or of shape (d,), with None for no limit. A breach has a steep cost.

    Raises
    ------
    InputError
        If an argument cannot be used, or the model has no inputs or cannot be linearised.

    Examples
    --------
    Bring the tank's level to 1. Its equation stands in for the real plant.

    >>> controller = koopower.Controller(tank, target=[1], horizon=10, bounds=(-0.5, 0.5))
    >>> level = np.zeros(1)
    >>> for _ in range(20):
    ...     level = 0.9 * level + 0.5 * controller.act(level)
    >>> level.round(1)
    array([1.])
    """

    def __init__(
        self,
        model: KoopmanModel,
        target: Any,
        horizon: int = 40,
        state_cost: Any = None,
        input_cost: Any = None,
        bounds: Any = None,
        state_bounds: Any = None,
    ) -> None:
        if not isinstance(model, KoopmanModel):
            raise InputError(f"A Controller needs a model, not a {type(model).__name__}. Give estimator.model_.")
        if not model.inputs:
            raise InputError("This model has no inputs to control it by. Train it with them, as in fit(X, inputs=U).")
        self._parts = parts_of(model)
        self._plant = Plant.of(self._parts)
        horizon = whole_number("horizon", horizon, most=MOST_UNKNOWNS // len(model.inputs))
        self._target = checked_target(target, model.columns, horizon)
        self._planner = Planner(self._plant, objective_of(self._plant, state_cost, input_cost, bounds, state_bounds))
        self._resting = model.reference_input.clip(*self._planner.objective.bounds)
        self._guess = np.tile(self._resting, (horizon, 1))
        schema = self._parts.schema
        self._applied: deque[ndarray] = deque(maxlen=schema.span + HISTORY * schema.rows_per_step)
        self._last: Plan | None = None
        self._rng = np.random.default_rng(0)

    def act(self, history: Any, past_inputs: Any = None, target: Any = None) -> ndarray:
        """Plan from the newest state, and return the input to hold for the next ``step`` of the model.

        Parameters
        ----------
        history : array_like or DataFrame of shape (T, d) or (d,)
            The rows so far. A model without delays also takes the newest row alone, but cannot then filter noise.
        past_inputs : array_like of shape (T − 1, p), optional
            What was applied between those rows. By default it is what this controller returned, and before that the
            reference input.
        target : array_like of shape (d,) or (horizon, d), optional
            Replaces the controller's own target from now on.

        Returns
        -------
        ndarray of shape (p,)
            The input, within ``bounds``.

        Warns
        -----
        KoopowerWarning
            If the plan leaves the training data, or if none can be found. In that case the controller goes on with
            its last plan, and then with the reference input.

        Examples
        --------
        Far below its target, the pump runs at its bound.

        >>> controller = koopower.Controller(tank, target=[1], horizon=10, bounds=(-0.5, 0.5))
        >>> controller.act([0.0]).round(2)
        array([0.5])
        """
        schema = self._parts.schema
        if target is not None:
            self._target = checked_target(target, schema.columns, len(self._guess))
        past = History.of(history, self._parts)
        with torch_threads(1):  # the matrices are tiny, and a second thread only adds to their time
            plan = self._last = self._checked_plan(self._plant.state(past, self._inputs_along(past, past_inputs)))
        inputs = self._guess if plan is None else plan.inputs
        self._guess = np.vstack([inputs[1:], self._resting if plan is None else inputs[-1]])
        self._applied.extend([inputs[0]] * schema.rows_per_step)
        return inputs[0].copy()

    def _inputs_along(self, history: History, given: Any) -> ndarray:
        """Return a row for each of the history. The last is still to be chosen."""
        inputs, needed = self._parts.schema.inputs, history.rows - 1
        assert inputs is not None
        if given is None:
            known = np.array([*self._applied]).reshape(-1, len(self._resting))[max(0, len(self._applied) - needed) :]
            known = np.vstack([np.tile(inputs.reference, (needed - len(known), 1)), known])
        elif len(known := as_inputs(given, inputs, "past_inputs", history.rows - self._parts.schema.span)) != needed:
            raise InputError(
                f"past_inputs has {counted(len(known), 'row')}, but needs {needed}: "
                "one between each two rows of the history."
            )
        return np.vstack([known, self._guess[0]])

    def _plan(self, state: ndarray) -> "Plan":
        planner, plant = self._planner, self._plant
        if self._last is not None:
            surprise = plant.difference(state, self._last.states[1])[plant.newest] / plant.ranges
            if np.abs(surprise).max() < SURPRISE:
                return planner.improved(state, self._target, planner.shifted(self._last), self._rng)
        return planner.plan_anew(state, self._target, self._guess, self._rng)

    def _checked_plan(self, state: ndarray) -> "Plan | None":
        plan, plant, schema = None, self._plant, self._parts.schema
        with suppress(ValueError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            plan = self._plan(state)
        if plan is None or not np.isfinite(plan.cost):
            warn("No plan could be found, so the input follows the last plan and then the reference. Check the state.")
            return None
        far = outside(plan.states[:, plant.newest], plant.extent, PLANNED_MARGIN).any(axis=0)
        if names := [*compress(schema.columns, far & np.logical_not(schema.periods)), *untried(plan.inputs, schema)]:
            warn(f"The plan leaves the training data ({listed(names)}), where the model only extrapolates.")
        return plan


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


# The arguments of a controller


def default_costs(plant: Plant, state_cost: Any, input_cost: Any) -> tuple[Any, Any]:
    """Fill in a cost that is None. Each column and each input then counts in units of half its range."""
    inputs, halves = plant.schema.inputs, plant.ranges / 2
    assert inputs is not None
    state_cost = halves**-2 if state_cost is None else state_cost
    if input_cost is None:
        root = _root("state_cost", state_cost, plant.schema.columns)
        largest = ((halves[:, None] * root) ** 2).sum(axis=1).max()
        input_cost = INPUT_COST * (largest or 1) / inputs.scale**2
    return state_cost, input_cost


def objective_of(plant: Plant, state_cost: Any, input_cost: Any, bounds: Any, state_bounds: Any) -> "Objective":
    schema, inputs = plant.schema, plant.schema.inputs
    assert inputs is not None
    state_cost, input_cost = default_costs(plant, state_cost, input_cost)
    state_root = _root("state_cost", state_cost, schema.columns)
    input_root = _root("input_cost", input_cost, inputs.names)
    hard = np.array([inputs.low, inputs.high]) if bounds is None else _bounds("bounds", bounds, inputs.names)
    if not np.isfinite(hard).all():
        raise InputError(f"bounds={bounds} must be finite. Leave them out to have the range of the training data.")
    soft = _bounds("state_bounds", (None, None) if state_bounds is None else state_bounds, schema.columns)

    ranges = plant.ranges
    usual_cost = ((ranges[:, None] * state_root) ** 2).sum() + ((inputs.scale[:, None] * input_root) ** 2).sum()
    stiffness = STIFFNESS * np.sqrt(usual_cost or 1) / ranges
    return Objective(schema.periods, state_root, input_root, np.array(inputs.reference), hard, soft, stiffness)


def checked_target(target: Any, columns: list[str], horizon: int) -> ndarray:
    """Return (horizon, d)."""
    values, count = _numbers("target", target, columns), len(columns)
    shapes: list[tuple[int, ...]] = [(count,), (horizon, count)]
    if count == 1:
        shapes += [(), (horizon,)]
    if values.shape not in shapes or not np.isfinite(values).all():
        raise InputError(
            f"target has shape {values.shape} and must be finite, with shape ({count},) or ({horizon}, {count}): "
            f"a value for each of {listed(columns)}, once or for each step of the horizon."
        )
    return np.broadcast_to(values.reshape(-1, count), (horizon, count)).copy()


def _in_order(given: Any, names: list[str]) -> Any:
    """Return a dict, a Series or a frame that has these labels in their order, and anything else as it is."""
    if not hasattr(given, "keys") or not set(names) <= set(given.keys()):
        return given
    return np.array([given[name] for name in names]).T


def _numbers(name: str, given: Any, names: list[str]) -> ndarray:
    try:
        return np.asarray(_in_order(given, names), dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name}={given!r} is not an array of numbers. Give one.") from None


def _root(name: str, cost: Any, names: list[str]) -> ndarray:
    """Return L with LLᵀ the matrix of a cost."""
    values, count = _numbers(name, cost, names), len(names)
    if values.shape in ((), (1,), (count,), (count, count)) and np.isfinite(values).all():
        matrix = (values + values.T) / 2 if values.ndim == 2 else np.diag(np.broadcast_to(values, count))
        sizes, directions = np.linalg.eigh(matrix)
        if sizes[0] >= -1e-12 * sizes[-1]:
            return directions * np.sqrt(sizes.clip(min=0))
    raise InputError(
        f"{name}={cost} cannot be used. Give a number of 0 or more, one for each of {listed(names)}, "
        "or a positive semidefinite matrix."
    )


def _bounds(name: str, given: Any, names: list[str]) -> ndarray:
    """Return (2, ·). None stands for no bound."""
    try:
        ends = [np.array(_in_order(end, names), dtype=object) for end in given]
        filled = [np.where(np.equal(end, None), far, end) for end, far in zip(ends, (-np.inf, np.inf), strict=True)]  # type: ignore[call-overload]
        bounds = np.array([np.broadcast_to(end.astype(float), len(names)) for end in filled])
    except (TypeError, ValueError):
        bounds = np.full(2, np.nan)
    if not (bounds[0] <= bounds[1]).all():
        raise InputError(
            f"{name}={given} cannot be used. Give (low, high), each a number or {counted(len(names), 'number')} "
            f"for {listed(names)}, with low ≤ high."
        )
    could_be_turned = bounds.shape == (2, 2) and (bounds[:, 0] < bounds[:, 1]).all()
    if could_be_turned and isinstance(given, list) and all(isinstance(end, tuple) for end in given):
        raise InputError(f"{name}={given} may be a pair for each variable. Give (lows, highs) as a tuple of two lists.")
    return bounds


# Plans, by Gauss–Newton shooting with SciPy's bounded least squares for each iteration

COLD_ITERATIONS = 2
STEP_LENGTHS = np.array([1.0, 0.7, 0.45, 0.25, 0.12, 0.05, 0.015, 0.0])
RESTARTS = 24
TINY = 1e-100
MOST_SWITCHES = 4
DAMPING = 1e-6  # against the largest effect of an input, so that a plan is unique even where inputs cost nothing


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

    def costs(self, rows: ndarray, inputs: ndarray, target: ndarray) -> ndarray:
        """Return the cost of each of n plans, from its (n, horizon, d) rows and the inputs that led to them."""
        placed = self.placed(rows)
        breaches = self.stiffness * (placed - placed.clip(*self.state_bounds))
        return (np.dstack([self.tracking(rows, target), self.effort(inputs), breaches]) ** 2).sum(axis=(1, 2))


@dataclass(frozen=True)
class Plan:
    """(horizon, p) ``inputs``, the horizon + 1 ``states`` that they lead through, and their ``cost``."""

    inputs: ndarray
    states: ndarray
    cost: float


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
        for inputs in plans.swapaxes(0, 1):
            states.append(self.plant.step(states[-1], inputs))
        paths = np.stack(states, axis=1)
        costs = self.objective.costs(paths[:, 1:, self.plant.newest], plans, target)
        best = int(np.where(np.isfinite(costs), costs, np.inf).argmin())
        return Plan(plans[best], paths[best], float(costs[best]))

    def _gauss_newton(self, state: ndarray, target: ndarray, plan: Plan) -> ndarray:
        """Return the best move of the inputs if the dynamics were linear along the plan.

        Each value that could breach its bounds gets a slack variable within them, and a cost for their distance.
        """
        objective, inputs, (horizon, count) = self.objective, plan.inputs, plan.inputs.shape
        rows, effects = self._along(state, plan)
        tracking = np.einsum("tdk,de->tek", effects, objective.state_root).reshape(-1, inputs.size)
        effort = np.kron(np.eye(horizon), objective.input_root.T)
        damping = np.diag(DAMPING * np.tile(np.abs(tracking).reshape(-1, count).max(axis=0), horizon))
        misses = np.append(objective.tracking(rows, target), objective.effort(inputs))
        limits = (objective.bounds[:, None] - inputs).reshape(2, -1)

        rooms = objective.state_bounds[:, None] - objective.placed(rows)
        reach = np.abs(effects) @ np.abs(limits).max(axis=0)
        steps, columns = np.nonzero((-reach < rooms[0]) | (reach > rooms[1]))
        distances = objective.stiffness[columns, None] * np.hstack([effects[steps, columns], -np.eye(len(steps))])

        matrix = np.vstack([np.pad(np.vstack([tracking, effort, damping]), ((0, 0), (0, len(steps)))), distances])
        wanted = np.pad(-misses, (0, len(matrix) - len(misses)))
        move = _bounded_least_squares(matrix, wanted, np.hstack([limits, rooms[:, steps, columns]]))
        return move[: inputs.size].reshape(inputs.shape)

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


def _bounded_least_squares(matrix: ndarray, wanted: ndarray, limits: ndarray) -> ndarray:
    """Minimise ‖matrix @ z − wanted‖ for z within the (2, ·) ``limits``.

    The problem is scaled, since the solver's tolerance is absolute, and reduced to a square one.
    """
    sizes = np.linalg.norm(matrix, axis=0).clip(min=TINY)
    size = max(float(np.linalg.norm(wanted)), TINY)
    triangle = scipy.linalg.qr(np.column_stack([matrix / sizes, wanted / size]), mode="r")[0]
    square, (low, high) = triangle[: len(sizes)], limits * sizes / size
    apart = low, np.maximum(high, np.nextafter(low, np.inf))  # the solver refuses bounds that are equal
    return scipy.optimize.lsq_linear(square[:, :-1], square[:, -1], apart, "bvls").x * size / sizes
