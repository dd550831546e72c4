"""A user's map, vector field, drift or diffusion, called on copies of (n, d) states and with its result checked."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.errors import InputError
from koopower.imports import import_callable


@dataclass(frozen=True)
class UserFunction:
    """The ``function`` that the setting ``system.key`` names. ``hint`` ends a message about its faults."""

    key: str
    function: Callable[..., Any]
    vectorized: bool
    takes_time: bool  # first, as for SciPy's solve_ivp
    takes_rng: bool
    hint: str

    @classmethod
    def of(cls, config: dict[str, Any], key: str) -> Self:
        function = import_callable(f"system.{key}", config[key])
        names = _parameters(function)
        takes_time = names[:1] == ["t"]
        vectorized = bool(config["vectorized"]) and not takes_time
        hint = "If it takes one state at a time, set system.vectorized=false." if vectorized else "Check its code."
        if config.get("input_box") is not None:
            hint = f"With system.input_box it is given the inputs too. {hint}"
        return cls(key, function, vectorized, takes_time, takes_rng=key == "map" and "rng" in names, hint=hint)

    def __call__(self, states: ndarray, inputs: tuple[ndarray, ...], rng: Generator | None = None) -> ndarray:
        copies = [values.copy(order="K" if self.vectorized else "C") for values in (states, *inputs)]
        try:
            result = self._evaluated(copies, {"rng": rng} if self.takes_rng else {})
        except Exception as error:
            raise InputError(
                f"system.{self.key} raised {error!r} on states of shape {states.shape}. {self.hint}"
            ) from error
        return self._checked(result, states.shape)

    def _evaluated(self, arrays: list[ndarray], keywords: dict[str, Any]) -> ndarray:
        if self.vectorized:
            return np.asarray(self.function(*arrays, **keywords))
        time = (0.0,) if self.takes_time else ()
        return np.array([np.atleast_1d(self.function(*time, *rows, **keywords)) for rows in zip(*arrays, strict=True)])

    def _checked(self, result: ndarray, shape: tuple[int, ...]) -> ndarray:
        count, dimension = shape
        if result.dtype.kind not in "biuf":
            raise InputError(f"system.{self.key} returned values of type {result.dtype}. It must return real numbers.")
        if dimension == 1 and result.shape == (count,):
            result = result[:, None]
        scales_noise = result.shape in ((), (dimension,), (count, 1)) or result.shape[:-1] == shape
        if result.shape != shape and not (self.key == "diffusion" and scales_noise):
            raise InputError(
                f"system.{self.key} returned shape {result.shape} for states of shape {shape}. "
                f"It must return one row for each state and one column for each coordinate. {self.hint}"
            )
        return result.astype(float, copy=False)


def _parameters(function: Callable[..., Any]) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # a compiled function may have no signature
        return []
