"""A user's map, vector field, drift or diffusion, called on copies of (n, d) states and with its result checked."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.errors import InputError
from koopower.imports import import_callable

PHASES = 4096  # times within a step at which a forcing is looked at; a pulse between two of them goes unseen
FORCED_STATES = 4  # at which it is followed through them all
LATER_PERIODS = [4**k for k in range(9)]  # from each up to the next; a forcing may set in late, or drift slowly
SAME_PHASE = 1e-3  # of the swing of a forcing, in each period; it admits a period that is rounded to five digits
ROUNDING = 1e-9  # of a function's values, at the latest of those times
TIME_RULE = "To get the time, the first parameter must be named t, and no other may be."
SEEN = 0.9  # the share of a forcing's total variation that the steps must see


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
        if len(names) > 1 or takes_time:
            hint = f"{hint} {TIME_RULE}"
        if config.get("input_box") is not None:
            hint = f"With system.input_box it is given the inputs too. {hint}"
        return cls(key, function, vectorized, takes_time, takes_rng=key == "map" and "rng" in names, hint=hint)

    def __call__(
        self, times: ndarray | float, states: ndarray, inputs: ndarray, rng: Generator | None = None
    ) -> ndarray:
        """``times`` are those since the step began, and ``inputs`` are (n, p), where p may be 0."""
        given = (states, inputs) if inputs.size else (states,)
        copies = [values.copy(order="K" if self.vectorized else "C") for values in given]
        try:
            result = self._evaluated(times, copies, {"rng": rng} if self.takes_rng else {})
        except Exception as error:
            raise InputError(
                f"system.{self.key} raised {error!r} on states of shape {states.shape}. {self.hint}"
            ) from error
        return self._checked(result, states.shape)

    def longest_step(self, dt: float, states: ndarray, inputs: ndarray) -> float:
        """Return the longest step that misses nothing of a forcing. Refuse one of which ``dt`` is not a period."""
        if not self.takes_time:
            self._require_timeless(dt, states, inputs)
            return dt
        times = dt * (np.arange(PHASES) + 0.5) / PHASES
        which = np.arange(PHASES) % len(states)

        def values(periods_later: ndarray | int, chosen: ndarray = which) -> ndarray:
            with np.errstate(all="ignore"):
                found = self(times + periods_later * dt, states[chosen], inputs[chosen], np.random.default_rng(0))
            return np.nan_to_num(found.reshape(PHASES, -1))

        first = values(0)
        unforced = _distance(first, values(0)) * 2 + ROUNDING * _distance(first, 0.0)  # a map may draw its own noise
        cycles = [values(0, np.full(PHASES, state)) for state in range(FORCED_STATES)]
        swing = np.mean([_distance(cycle, cycle.mean(axis=0)) for cycle in cycles], axis=0)
        for least in LATER_PERIODS:
            periods = np.random.default_rng(0).integers(least, 4 * least, PHASES)
            if (_distance(first, values(periods)) > periods.mean() * SAME_PHASE * swing + unforced).any():
                raise InputError(
                    f"system.{self.key} depends on t, and the step of {dt} is not a period of it: it has other values "
                    f"{least} to {4 * least} steps later. No one map then takes a state to its successor. "
                    "Set system.dt to a period of the forcing, to six digits, or make time a coordinate of the state."
                )
        return dt * _narrowest_share(np.hstack(cycles))

    def _require_timeless(self, dt: float, states: ndarray, inputs: ndarray) -> None:
        """A parameter t that is not the first would silently keep its default."""
        if "t" not in _parameters(self.function):
            return
        calls = (self, self, replace(self, function=partial(self.function, t=dt / np.pi)))
        first, again, later = (call(0.0, states, inputs, np.random.default_rng(0)) for call in calls)
        if np.array_equal(first, again, equal_nan=True) and not np.array_equal(first, later, equal_nan=True):
            raise InputError(f"system.{self.key} depends on a parameter t, which it would never be given. {TIME_RULE}")

    def _evaluated(self, times: ndarray | float, arrays: list[ndarray], keywords: dict[str, Any]) -> ndarray:
        """Each result is copied at once, since the function may write the next into the same array."""
        if self.vectorized:
            return np.asarray(self.function(*arrays, **keywords)).copy(order="K")
        time = [np.broadcast_to(times, len(arrays[0])).tolist()] if self.takes_time else []
        rows = zip(*time, *arrays, strict=True)
        return np.array([np.array(self.function(*row, **keywords), ndmin=1) for row in rows])

    def _checked(self, result: ndarray, shape: tuple[int, ...]) -> ndarray:
        count, dimension = shape
        if result.dtype.kind not in "biuf":
            raise InputError(f"system.{self.key} returned values of type {result.dtype}. It must return real numbers.")
        if 1 in shape and result.shape == np.empty(shape).squeeze().shape:
            result = result.reshape(shape)
        scales_noise = result.shape in ((), (dimension,), (count, 1)) or result.shape[:-1] == shape
        if result.shape != shape and not (self.key == "diffusion" and scales_noise):
            raise InputError(
                f"system.{self.key} returned shape {result.shape} for states of shape {shape}. "
                f"It must return one row for each state and one column for each coordinate. {self.hint}"
            )
        return result.astype(float, copy=False)


def _distance(first: ndarray, second: ndarray | float) -> ndarray:
    return np.abs(first - second).mean(axis=0)


def _narrowest_share(cycles: ndarray) -> float:
    """Return the share of their period at which the (PHASES, k) cycles can be sampled without losing a pulse."""
    variation = _distance(cycles, np.roll(cycles, 1, axis=0))
    variation[variation < ROUNDING * _distance(cycles, 0.0)] = 0
    stride = 1
    while stride < PHASES:
        wider = 2 * stride
        if (_distance(cycles, np.roll(cycles, wider, axis=0)) < SEEN * wider * variation).any():
            break
        stride = wider
    return stride / PHASES


def _parameters(function: Callable[..., Any]) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # a compiled function may have no signature
        return []
