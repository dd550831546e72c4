"""A controller's arguments, checked, as the objective that its planner takes."""

from typing import Any

import numpy as np
from numpy import ndarray

from koopower.control.planning import Objective
from koopower.errors import InputError
from koopower.model.plant import Plant
from koopower.phrases import counted, listed

INPUT_COST = 0.005  # of an input at its bound, against an error of half a column's range
STIFFNESS = 30.0  # a breach of a bound costs as much as missing the target by so many times more, each in its range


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
