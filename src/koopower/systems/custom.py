"""A user's own map, vector field, or drift and diffusion."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.checks import one_of, positive_number
from koopower.errors import InputError
from koopower.imports import import_callable
from koopower.systems.adaptive import DrivenField
from koopower.systems.distributions import Draw, checked_box, distribution, number_array
from koopower.systems.equations import Equation
from koopower.systems.integrators import substeps
from koopower.systems.system import Check, System
from koopower.systems.user_function import UserFunction

Step = Callable[[ndarray, ndarray, Generator], ndarray]  # from (n, d) states and (n, p) inputs to successors

TRIAL_STATES = 1021  # a prime, so unlike any likely dimension: a function that mixes up its axes is exposed


def custom(config: dict[str, Any]) -> System:
    given = [key for key in ("map", "vector_field", "drift") if config[key]]
    if len(given) != 1 or (config["diffusion"] is not None) != (given == ["drift"]):
        raise InputError(
            "system=custom needs exactly one of system.map, system.vector_field, or system.drift with "
            "system.diffusion, each as file.py:function or package.module:function."
        )
    draw, dimension = _sampler(config) if config["sampler"] else distribution(config)
    columns = [str(name) for name in config["columns"] or [f"x{i}" for i in range(dimension)]]
    if len(columns) != dimension:
        raise InputError(f"system.columns has {len(columns)} names for {dimension} coordinates. Give one for each.")
    driven = config.get("input_box") is not None
    if not driven and (config.get("inputs") or config.get("reference_input") is not None):
        raise InputError("A simulator's inputs need bounds to be drawn from, as in 'system.input_box=[[-1,1]]'.")
    box = checked_box("input_box", config["input_box"], "each input") if driven else np.empty((0, 2))
    rng = np.random.default_rng(0)
    trial = draw(TRIAL_STATES, rng), rng.uniform(box[:, 0], box[:, 1], (TRIAL_STATES, len(box)))
    step, check = _map(config, *trial) if given == ["map"] else _integrated(config, given[0], *trial)

    def advance(states: ndarray, rng: Generator) -> ndarray:
        return step(states, np.empty((len(states), 0)), rng)

    system = System(columns, draw, advance, config["dt"], angles=_angles(config.get("periodic"), columns), check=check)
    return system.driven(lambda inputs: lambda x, rng: step(x, inputs, rng), config) if driven else system


def _map(config: dict[str, Any], states: ndarray, inputs: ndarray) -> tuple[Step, Check | None]:
    function = UserFunction.of(config, "map")
    function.longest_step(positive_number("system.dt", config["dt"] or 1), states, inputs)
    return partial(function, 0.0), None


def _integrated(config: dict[str, Any], key: str, states: ndarray, inputs: ndarray) -> tuple[Step, Check | None]:
    """Return the step of a differential equation, and the check of the user's ``integration_step`` if there is one."""
    equation = _equation(config, key, states, inputs)
    if config["integration_step"] not in ("auto", None):
        count = substeps(equation.dt, config["integration_step"])
        return partial(equation.advance, count), partial(equation.require_enough_steps, count)
    equation.require_repeatable()
    if equation.diffusion:
        return partial(equation.advance, equation.enough_steps()), None
    flow = equation.adaptive_flow()
    return lambda states, inputs, rng: flow(states, inputs), None


def _equation(config: dict[str, Any], key: str, states: ndarray, inputs: ndarray) -> Equation:
    if config["dt"] is None:
        raise InputError("A differential equation needs the time between a state and its successor. Set system.dt.")
    dt = positive_number("system.dt", config["dt"])
    drift = UserFunction.of(config, key)
    diffusion = _diffusion(config, states.shape[1]) if key == "drift" else None
    functions = [function for function in (drift, diffusion) if isinstance(function, UserFunction)]
    with np.errstate(all="ignore"):
        for function in functions:  # what it raises at these states is its own fault, and not that of a step
            function(0.0, states, inputs)
    longest_step = min(function.longest_step(dt, states, inputs) for function in functions)
    return Equation(drift, diffusion, dt, longest_step, states, inputs)


def _diffusion(config: dict[str, Any], dimension: int) -> DrivenField:
    if isinstance(config["diffusion"], str):
        return UserFunction.of(config, "diffusion")
    scale = number_array(
        "diffusion",
        config["diffusion"],
        "a function, a number, or one for each coordinate",
        lambda a: a.shape in ((), (dimension,)),
    )
    return lambda times, states, inputs: scale


def _angles(periodic: Any, columns: list[str]) -> tuple[int, ...]:
    if periodic is None:
        return ()
    keys = periodic if isinstance(periodic, list) else [periodic]
    names = [columns[key] if key in range(len(columns)) else one_of("system.periodic", key, columns) for key in keys]
    return tuple(map(columns.index, names))


def _sampler(config: dict[str, Any]) -> tuple[Draw, int]:
    function = import_callable("system.sampler", config["sampler"])

    def draw(count: int, rng: Generator) -> ndarray:
        try:
            states = np.asarray(function(count, rng), dtype=float).copy()  # it may reuse its array
        except Exception as error:
            raise InputError(f"system.sampler raised {error!r}. It is called as sampler(n, rng).") from error
        if states.ndim != 2 or len(states) != count:
            raise InputError(f"system.sampler returned shape {states.shape} for n={count}. It must return (n, d).")
        return states

    return draw, draw(7, np.random.default_rng(0)).shape[1]
