"""A user's own map, vector field, or drift and diffusion."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.errors import InputError, one_of
from koopower.imports import import_callable
from koopower.systems.system import Advance, Draw, System, distribution, heun, number_array, runge_kutta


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
    function, dt, step = _on_states(config, key), config["dt"], config["integration_step"]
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
        return _on_states(config, "diffusion")
    scale = number_array(
        "diffusion",
        config["diffusion"],
        "a function, a number, or one for each coordinate",
        lambda a: a.shape in ((), (dimension,)),
    )
    return lambda states, inputs: scale


def _angles(periodic: Any, columns: list[str]) -> tuple[int, ...]:
    keys = [] if periodic is None else periodic if isinstance(periodic, list) else [periodic]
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
    hint = "With system.input_box it is given the inputs too. " * (config.get("input_box") is not None) + hint

    def call(states: ndarray, inputs: tuple[ndarray, ...], rng: Generator | None = None) -> ndarray:
        extra = {"rng": rng} if key == "map" and "rng" in names else {}
        copies = [values.copy(order="K" if vectorized else "C") for values in (states, *inputs)]
        try:
            if vectorized:
                result = np.asarray(function(*copies, **extra))
            else:
                result = np.array(
                    [np.atleast_1d(function(*before, *one, **extra)) for one in zip(*copies, strict=True)]
                )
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
