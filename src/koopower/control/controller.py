"""``koopower.Controller``."""

import warnings
from collections import deque
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.control.costs import checked_target, objective_of
from koopower.control.planning import Plan, Planner
from koopower.errors import InputError, KoopowerWarning, counted, listed, whole_number
from koopower.model.histories import History, as_inputs
from koopower.model.koopman import KoopmanModel, parts_of
from koopower.model.plant import Plant
from koopower.model.prediction import INPUT_MARGIN, outside
from koopower.model.predictors import HISTORY
from koopower.networks.threads import torch_threads

MOST_UNKNOWNS = 1000  # horizon × inputs
SURPRISE = 0.2  # of a column's range; a plan that expected a state so far away is no start for the next
STATE_MARGIN = 0.1  # of a column's range in training


class Controller:
    """Model predictive control on a model that was trained with inputs.

    Each ``act`` plans ``horizon`` steps of the model to minimise Σ (x − target)ᵀ Q (x − target) + (u − r)ᵀ R (u − r),
    where r is the model's ``reference_input``, and returns the first input. ``state_cost`` and ``input_cost`` give Q
    and R as a number, a diagonal or a matrix; by default each variable counts by its range in training. ``target``
    is (d,), or (horizon, d) for the coming steps, which each ``act`` must then renew. Angles count the short way round.

    ``bounds`` is (low, high) on the inputs, and always holds; by default it is their range in training.
    ``state_bounds`` is (low, high) on the state, with None for no bound, and a breach has a steep cost.

    >>> controller = koopower.Controller(model, target=[0, 0], state_cost=[1, 0.1], bounds=(-2, 2))
    >>> torque = controller.act(state)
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
        """Return the (p,) input to hold for the next ``step``, given the (T, d) rows so far, or the (d,) newest.

        ``past_inputs`` is (T − 1, p), what was applied between those rows. By default it is what this controller
        returned, and before that the reference. A ``target`` replaces the controller's own from now on.
        If no plan can be found, this warns, and goes on with the last one and then the reference.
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
