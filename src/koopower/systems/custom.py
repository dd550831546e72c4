"""A user's own map, vector field, or drift and diffusion."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.errors import InputError
from koopower.imports import import_callable
from koopower.systems.system import Draw, System, distribution, heun, number_array, runge_kutta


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
    function, dt, step = _on_states(config, given[0]), config["dt"], config["integration_step"]
    if given == ["map"]:
        return System(columns, draw, function, dt)
    if dt is None:
        raise InputError("A differential equation needs the time between a state and its successor. Set system.dt.")
    if given == ["vector_field"]:
        flow = runge_kutta(function, dt, step)
        return System(columns, draw, lambda x, rng: flow(x), dt)
    if isinstance(config["diffusion"], str):
        return System(columns, draw, heun(function, _on_states(config, "diffusion"), dt, step), dt)
    scale = number_array(
        "diffusion",
        config["diffusion"],
        "a function, a number, or one for each coordinate",
        lambda a: a.shape in ((), (dimension,)),
    )
    return System(columns, draw, heun(function, lambda x: scale, dt, step), dt)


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


def _on_states(config: dict[str, Any], key: str) -> Callable[..., ndarray]:
    """Wrap a user's function so that it takes (n, d) states, cannot alter them, and has its result checked."""
    function = import_callable(f"system.{key}", config[key])
    try:
        names = list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        names = []
    before = (0.0,) if names[:1] == ["t"] else ()  # the signature of SciPy's solve_ivp
    vectorized = config["vectorized"] and not before
    hint = "If it takes one state at a time, set system.vectorized=false." if vectorized else "Check its code."

    def call(states: ndarray, rng: Generator | None = None) -> ndarray:
        extra = {"rng": rng} if key == "map" and "rng" in names else {}
        try:
            if vectorized:
                result = np.asarray(function(states.copy(order="K"), **extra))
            else:
                result = np.array([np.atleast_1d(function(*before, state, **extra)) for state in states.copy()])
        except Exception as error:
            raise InputError(f"system.{key} raised {error!r} on states of shape {states.shape}. {hint}") from error
        if result.dtype.kind not in "biuf":
            raise InputError(f"system.{key} returned values of type {result.dtype}. It must return real numbers.")
        if states.shape[1] == 1 and result.shape == (len(states),):
            result = result[:, None]
        scales = key == "diffusion" and (
            result.shape in ((), states.shape[1:], (len(states), 1)) or result.shape[:-1] == states.shape
        )
        if result.shape != states.shape and not scales:
            raise InputError(
                f"system.{key} returned shape {result.shape} for states of shape {states.shape}. "
                f"It must return one row for each state and one column for each coordinate. {hint}"
            )
        return result.astype(float, copy=False)

    return call
