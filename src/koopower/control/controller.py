"""``koopower.Controller``: its checked arguments, its plans, and its loop with a simulator."""

import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.checks import whole_number
from koopower.control.planning import Objective, Plan, Planner
from koopower.data.schema import wrapped
from koopower.dynamics.backtests import HISTORY
from koopower.errors import InputError, KoopowerWarning
from koopower.model.koopman import KoopmanModel, parts_of
from koopower.model.parts import outside
from koopower.model.prediction import INPUT_MARGIN, History, Plant
from koopower.model.states import as_inputs
from koopower.networks.features import torch_threads
from koopower.phrases import counted, listed
from koopower.systems.system import System

INPUT_COST = 0.005  # of an input at its bound, against an error of half a column's range
STIFFNESS = 30.0  # a breach of a bound costs as much as missing the target by so many times more, each in its range
MOST_UNKNOWNS = 1000  # horizon × inputs
SURPRISE = 0.2  # of a column's range; a plan that expected a state so far away is no start for the next
STATE_MARGIN = 0.1  # of a column's range in training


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

    def _plan(self, state: ndarray) -> Plan:
        planner, plant = self._planner, self._plant
        if self._last is not None:
            surprise = plant.difference(state, self._last.states[1])[plant.newest] / plant.ranges
            if np.abs(surprise).max() < SURPRISE:
                return planner.improved(state, self._target, planner.shifted(self._last), self._rng)
        return planner.plan_anew(state, self._target, self._guess, self._rng)

    def _checked_plan(self, state: ndarray) -> Plan | None:
        try:
            with np.errstate(all="ignore"):
                plan = self._plan(state)
        except (ValueError, np.linalg.LinAlgError):
            plan = None
        if plan is None or not np.isfinite(plan.cost):
            _warn("No plan could be found, so the input follows the last plan and then the reference. Check the state.")
            return None
        if names := self._beyond_the_data(plan):
            _warn(f"The plan leaves the training data ({listed(names)}), where the model only extrapolates.")
        return plan

    def _beyond_the_data(self, plan: Plan) -> list[str]:
        schema, inputs = self._parts.schema, self._parts.schema.inputs
        assert inputs is not None
        rows = outside(plan.states[:, self._plant.newest], self._plant.extent, STATE_MARGIN).any(axis=0)
        applied = outside(plan.inputs, np.array([inputs.low, inputs.high]), INPUT_MARGIN).any(axis=0)
        far = np.append(rows & np.logical_not(schema.periods), applied)
        return np.array([*schema.columns, *inputs.names])[far].tolist()


def _warn(message: str) -> None:
    warnings.warn(message, KoopowerWarning, stacklevel=4)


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


def default_costs(plant: Plant, state_cost: Any, input_cost: Any) -> tuple[Any, Any]:
    """Fill in a cost that is None. Each column and each input then counts in units of half its range."""
    inputs, halves = plant.schema.inputs, plant.ranges / 2
    assert inputs is not None
    state_cost = halves**-2 if state_cost is None else state_cost
    root = _root("state_cost", state_cost, plant.schema.columns)
    if input_cost is None:
        largest = ((halves[:, None] * root) ** 2).sum(axis=1).max()
        input_cost = INPUT_COST * (largest or 1) / inputs.scale**2
    return state_cost, input_cost


def objective_of(plant: Plant, state_cost: Any, input_cost: Any, bounds: Any, state_bounds: Any) -> Objective:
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
    values, count = _numbers("target", _in_order(target, columns)), len(columns)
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


def _numbers(name: str, given: Any) -> ndarray:
    try:
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name}={given!r} is not an array of numbers. Give one.") from None


def _root(name: str, cost: Any, names: list[str]) -> ndarray:
    """Return L with LLᵀ the matrix of a cost."""
    values, count = _numbers(name, _in_order(cost, names)), len(names)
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
    usage = f"Give (low, high), each a number or {counted(len(names), 'number')} for {listed(names)}, with low ≤ high."
    try:
        ends = [np.array(_in_order(end, names), dtype=object) for end in given]
        filled = [np.where(np.equal(end, None), far, end) for end, far in zip(ends, (-np.inf, np.inf), strict=True)]  # type: ignore[call-overload]
        bounds = np.array([np.broadcast_to(end.astype(float), len(names)) for end in filled])
    except (TypeError, ValueError):
        raise InputError(f"{name}={given} cannot be used. {usage}") from None
    if not (bounds[0] <= bounds[1]).all():
        raise InputError(f"{name}={given} cannot be used. {usage}")
    if isinstance(given, list) and all(isinstance(end, tuple) for end in given) and _could_be_turned(bounds):
        raise InputError(f"{name}={given} may be a pair for each variable. Give (lows, highs) as a tuple of two lists.")
    return bounds


def _could_be_turned(bounds: ndarray) -> bool:
    return bounds.shape == (2, 2) and bool((bounds[:, 0] < bounds[:, 1]).all())
