"""A user's own map, vector field, or drift and diffusion: how it is called, and how its steps are chosen or checked."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.checks import one_of, positive_number
from koopower.errors import InputError
from koopower.imports import import_callable
from koopower.linalg.bases import least_squares, standardized, with_constant
from koopower.linalg.moments import significant
from koopower.systems.integrators import (
    AdaptiveFlow,
    DrivenField,
    Normal,
    OutsideDomain,
    heun_steps,
    runge_kutta_steps,
    substeps,
)
from koopower.systems.system import CHUNK_STATES, Check, Draw, Step, System, checked_box, distribution, number_array

TRIAL_STATES = 1021  # a prime, so unlike any likely dimension: a function that mixes up its axes is exposed
MAP_BATCHES = (16, 1024)  # states, for a map of one state at a time and for a vectorised one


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
    step: Step
    if given == ["map"]:
        step, check, forced, batch = _map(config, *trial), None, False, MAP_BATCHES[bool(config["vectorized"])]
    else:
        equation = _equation(config, given[0], *trial)
        step, check = _integrated(equation, config["integration_step"])
        forced, batch = equation.longest_step < equation.dt, CHUNK_STATES

    def advance(states: ndarray, rng: Generator) -> ndarray:
        return step(states, np.empty((len(states), 0)), rng)

    angles = _angles(config.get("periodic"), columns)
    system = System(columns, draw, advance, config["dt"], angles=angles, check=check, forced=forced, batch=batch)
    return system.driven(step, config) if driven else system


def _map(config: dict[str, Any], states: ndarray, inputs: ndarray) -> Step:
    function = UserFunction.of(config, "map")
    function.longest_step(positive_number("system.dt", config["dt"] or 1), states, inputs)
    return partial(function, 0.0)


def _integrated(equation: "Equation", integration_step: Any) -> tuple[Step, Check | None]:
    """Return the step of a differential equation, and the check of the user's ``integration_step`` if there is one."""
    if integration_step not in ("auto", None):
        count = substeps(equation.dt, integration_step)
        return partial(equation.advance, count), partial(equation.require_enough_steps, count)
    equation.require_repeatable()
    if equation.diffusion:
        return partial(equation.advance, equation.enough_steps()), None
    center, spread = equation.states.mean(axis=0), _spread(equation.states)
    flow = AdaptiveFlow(equation.drift, equation.dt, center[:, None], spread[:, None], equation.longest_step)
    return lambda states, inputs, rng: flow(states, inputs), None


def _equation(config: dict[str, Any], key: str, states: ndarray, inputs: ndarray) -> "Equation":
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


# The user's functions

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
            fault = OutsideDomain if isinstance(error, ArithmeticError | ValueError) else InputError
            raise fault(f"system.{self.key} raised {error!r} on states of shape {states.shape}. {self.hint}") from error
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


# The steps of an equation

RATE_ERROR = 0.01  # the share of the slowest decay by which a user's step may be off
LEAST_DECAY = 0.01  # in a step; no integrator could be held to a share of none
MARGIN = 10  # by which a step that is chosen here does better than that
FINER = 8  # steps for each of the user's, in its check; at two, both might damp a fast oscillation away
MOST_STEPS = 2**14  # of a stochastic equation; a run then takes minutes to sample
MOST_DOUBT = 4e-3  # of the error that chooses a step; an eigenvalue from a million noisy pairs is as uncertain
MOST_COLUMNS = 32  # whose moments are compared


@dataclass(frozen=True)
class StepError:
    """An error, against the spread, is at least ``size`` and may be larger by ``doubt``. So much is ``allowed``."""

    size: float
    doubt: float = 0.0
    allowed: float = 0.0

    def __str__(self) -> str:
        if math.isinf(self.size):
            return "successors that are not finite"
        return f"successors that are off by {self.size + self.doubt:.2g} of their spread"


@dataclass(frozen=True)
class Equation:
    """dx/dt = ``drift``, or with a ``diffusion`` an Itô equation, over ``dt``.

    It is tried on (n, d) ``states`` with (n, p) ``inputs``. A step above ``longest_step`` could miss its forcing.
    """

    drift: UserFunction
    diffusion: DrivenField | None
    dt: float
    longest_step: float
    states: ndarray
    inputs: ndarray

    def advance(self, count: int, states: ndarray, inputs: ndarray, rng: Generator) -> ndarray:
        """Return the successors after ``count`` equal steps."""
        return self._stepped(count, states, inputs, rng.standard_normal)

    def enough_steps(self) -> int:
        """Double the number of equal steps until that no longer changes the distribution of the successors."""
        count = math.ceil(self.dt / self.longest_step)
        while count < MOST_STEPS:
            error = self._error(count, finer=2)
            count *= 2
            if MARGIN * error.size <= error.allowed and error.doubt <= MOST_DOUBT:
                return count
        raise InputError(
            f"The stochastic equation is too stiff to integrate, or it blows up: {count:,} steps within "
            f"system.dt={self.dt} still give {error}. Lower system.dt, shrink system.box, "
            "or integrate it with a solver of your own, as system.map."
        )

    def require_enough_steps(self, count: int) -> None:
        error = self._error(count, max(FINER, math.ceil(self.dt / self.longest_step / count)))
        if error.size > error.allowed:
            raise InputError(
                f"Integration steps of {self.dt / count:.3g} give {error}, so the modes would be wrong. "
                "The equation is too fast or too stiff for them, or it blows up. "
                "Lower system.integration_step, or set it to auto to have it chosen by its error."
            )

    def require_repeatable(self) -> None:
        """Noise that is drawn anew at each stage would average out as the steps shrink."""
        with np.errstate(all="ignore"):
            first, second = (self.drift(0.0, self.states, self.inputs) for _ in range(2))
        if not np.allclose(first, second, atol=0, equal_nan=True):
            raise InputError(
                f"system.{self.drift.key} gives other values each time for the same states. "
                "Give an equation with noise as system.drift, without the noise, and system.diffusion."
            )

    def _stepped(self, count: int, states: ndarray, inputs: ndarray, normal: Normal) -> ndarray:
        drift = partial(self.drift, inputs=inputs)
        if (diffusion := self.diffusion) is None:
            return runge_kutta_steps(drift, states, self.dt, count)
        return heun_steps(drift, lambda t, x: diffusion(t, x, inputs), states, self.dt, count, normal)

    def _error(self, count: int, finer: int) -> StepError:
        """Return the error of ``count`` steps against so many times ``finer`` ones."""
        coarse = self._trial(count, merged=finer)
        fine = self._trial(count * finer, merged=1) if np.isfinite(coarse).all() else coarse
        with np.errstate(all="ignore"):
            center, spread = self.states.mean(axis=0), np.maximum(_spread(self.states), fine.std(axis=0))
            if not np.isfinite([coarse.std(axis=0), spread]).all():
                return StepError(math.inf)
        states, coarse, fine = ((values - center) / spread for values in (self.states, coarse, fine))
        columns = slice(None, None, math.ceil(len(center) / MOST_COLUMNS))
        regressors = np.hstack([states[:, columns], with_constant(standardized(self.inputs))])
        allowed = RATE_ERROR * max(_slowest_decay(regressors, fine[:, columns]), LEAST_DECAY)
        if self.diffusion:
            return StepError(*_weak_error(regressors, coarse, fine), allowed)
        return StepError(float(np.abs(coarse - fine).mean(axis=0).max()), allowed=allowed)

    def _trial(self, count: int, merged: int) -> ndarray:
        """Each kick is the sum of so many ``merged`` ones, so that coarse and fine steps follow one Brownian path."""
        rng = np.random.default_rng(0)

        def normal(shape: tuple[int, ...]) -> ndarray:
            return rng.standard_normal((merged, *shape)).sum(axis=0) / math.sqrt(merged)

        try:
            with np.errstate(all="ignore"):
                return self._stepped(count, self.states, self.inputs, normal)
        except OutsideDomain:  # too long a step may lead there
            return np.full_like(self.states, np.nan)


def _spread(states: ndarray) -> ndarray:
    """A coordinate that always starts at one value takes the least spread of the others."""
    spread = np.where(np.ptp(states, axis=0) > 0, states.std(axis=0), 0.0)
    return np.where(spread > 0, spread, min(spread[spread > 0], default=1.0))


def _weak_error(regressors: ndarray, coarse: ndarray, fine: ndarray) -> tuple[float, float]:
    """Return the largest difference beyond chance in how two sets of successors go with the regressors, and its doubt.

    Their sines and cosines stand for their means and variances, which heavy tails would leave too uncertain.
    """
    differences = np.hstack([np.sin(coarse) - np.sin(fine), np.cos(coarse) - np.cos(fine)])
    means = regressors.T @ differences / len(fine)
    variances = (regressors**2).T @ differences**2 / len(fine) - means**2
    doubts = significant(means.size) * np.sqrt(variances.clip(min=0) / len(fine))
    return float((np.abs(means) - doubts).max(initial=0)), float(doubts.max())


def _slowest_decay(regressors: ndarray, successors: ndarray) -> float:
    """Return the least change of amplitude in a step among the modes of DMD. The first regressors are the states."""
    matrix = least_squares(regressors.T @ regressors, regressors.T @ successors)[: successors.shape[1]]
    return float(np.abs(1 - np.abs(np.linalg.eigvals(matrix))).min())
