"""A user's own map, vector field, or drift and diffusion."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.checks import one_of
from koopower.errors import InputError
from koopower.imports import import_callable
from koopower.systems.distributions import Draw, distribution, number_array
from koopower.systems.integrators import Advance, heun, runge_kutta
from koopower.systems.system import System
from koopower.systems.user_function import UserFunction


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
    advance_under = _advance(config, given[0], dimension)
    system = System(columns, draw, advance_under(), config["dt"], angles=_angles(config.get("periodic"), columns))
    if config.get("input_box") is not None:
        return system.driven(advance_under, config)
    if config.get("inputs") or config.get("reference_input") is not None:
        raise InputError("A simulator's inputs need bounds to be drawn from, as in 'system.input_box=[[-1,1]]'.")
    return system


def _advance(config: dict[str, Any], key: str, dimension: int) -> Callable[..., Advance]:
    """Return a function of the (n, p) inputs, if the system has any, that gives its step under them."""
    function, dt, step = UserFunction.of(config, key), config["dt"], config["integration_step"]
    if key == "map":
        return lambda *inputs: lambda states, rng: function(states, inputs, rng)
    if dt is None:
        raise InputError("A differential equation needs the time between a state and its successor. Set system.dt.")
    diffusion = _diffusion(config, dimension) if key == "drift" else None

    def advance_under(*inputs: ndarray) -> Advance:
        field = partial(function, inputs=inputs)
        if diffusion is not None:
            return heun(field, partial(diffusion, inputs=inputs), dt, step)
        flow = runge_kutta(field, dt, step)
        return lambda states, rng: flow(states)

    return advance_under


def _diffusion(config: dict[str, Any], dimension: int) -> Callable[..., ndarray]:
    if isinstance(config["diffusion"], str):
        return UserFunction.of(config, "diffusion")
    scale = number_array(
        "diffusion",
        config["diffusion"],
        "a function, a number, or one for each coordinate",
        lambda a: a.shape in ((), (dimension,)),
    )
    return lambda states, inputs: scale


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
            states = np.asarray(function(count, rng), dtype=float)
        except Exception as error:
            raise InputError(f"system.sampler raised {error!r}. It is called as sampler(n, rng).") from error
        if states.ndim != 2 or len(states) != count:
            raise InputError(f"system.sampler returned shape {states.shape} for n={count}. It must return (n, d).")
        return states

    return draw, draw(7, np.random.default_rng(0)).shape[1]
