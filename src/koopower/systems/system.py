"""A simulator, which draws (n, d) states and advances them, and the distributions that its keys describe."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.data.pairs import reach
from koopower.errors import InputError
from koopower.systems.integrators import Field, shown

Draw = Callable[[int, Generator], ndarray]
Step = Callable[[ndarray, ndarray, Generator], ndarray]  # from (n, d) states and (n, p) inputs to successors
Advance = Callable[[ndarray, Generator], ndarray]
Check = Callable[[], None]  # raises an InputError, or returns

LARGEST_GROWTH = 1e12  # in one step
CHUNK_STATES = 8192
BLOW_UP_REMEDY = "Shrink system.box, or lower system.dt or system.integration_step."
UNDEFINED = (
    "The simulator gives NaN for {which}. Shrink system.box to where it is defined. If it blew up there, "
    "lower system.dt or system.integration_step, or have it return infinity, which counts as escape."
)


@dataclass(frozen=True)
class System:
    """``draw`` gives n states and ``advance`` their successors, a time ``dt`` later, or one step if that is None.

    The solver sees ``observe(states)``. It never sees the known ``attractors``, which are stable points, or the
    dominant ``eigenvalues`` beside the constant's. Those serve only to compare a finished model with.
    A system with ``inputs`` has them as the last columns of each state, and ``advance`` holds them over its step.
    ``angles`` numbers the columns that are in radians. A ``check`` is due before a new run, but not a resumed one.
    It is ``forced`` if ``dt`` is the period of a forcing. A user's own is given a ``batch`` of states at a time, which
    is all that is lost if it raises.
    """

    columns: list[str]
    draw: Draw
    advance: Advance
    dt: float | None = None
    observe: Field | None = None
    attractors: ndarray | None = None
    settle: Field | None = None
    eigenvalues: ndarray | None = None
    inputs: tuple[str, ...] = ()
    input_box: ndarray | None = None
    angles: tuple[int, ...] = ()
    check: Check | None = None
    forced: bool = False
    batch: int | None = None
    may_escape: bool = False

    def driven(self, step: Step, config: dict[str, Any]) -> "System":
        """Return this system with inputs from ``input_box``. ``step`` advances it under them."""
        box = checked_box("input_box", config["input_box"], "each input")
        names = config.get("inputs") or (["u"] if len(box) == 1 else [f"u{i}" for i in range(len(box))])
        names = [names] if isinstance(names, str) else [*map(str, names)]
        if len(names) != len(box):
            raise InputError(f"system.inputs has {len(names)} names for {len(box)} inputs. Give one for each.")

        def draw(count: int, rng: Generator) -> ndarray:
            return np.hstack([self.draw(count, rng), rng.uniform(box[:, 0], box[:, 1], (count, len(box)))])

        def advance(both: ndarray, rng: Generator) -> ndarray:
            states, inputs = np.split(both, [-len(box)], axis=1)
            return np.hstack([step(states, inputs, rng), inputs])

        return replace(self, draw=draw, advance=advance, inputs=tuple(names), input_box=box)

    def with_new_inputs(self, states: ndarray, rng: Generator, chance: float = 1.0) -> ndarray:
        """Return the states, each with that ``chance`` of having its inputs drawn anew."""
        if self.input_box is None:
            return states
        renewed, chosen = states.copy(), rng.random(len(states)) < chance
        low, high = self.input_box.T
        renewed[chosen, -len(self.inputs) :] = rng.uniform(low, high, (chosen.sum(), len(self.inputs)))
        return renewed

    def observed(self, states: ndarray) -> ndarray:
        """Observe (..., n, d) states, a few at a time, since each may become many values."""
        if self.observe is None:
            return states
        chunks = np.array_split(states, 1 + states.shape[-2] // CHUNK_STATES, axis=-2)
        return np.concatenate([*map(self.observe, chunks)], axis=-2)

    def checked_advance(self, states: ndarray, rng: Generator) -> ndarray:
        """Return the successors. If states ``may_escape``, those that blow up give NaN; otherwise they are refused.

        Overflow also makes NaN. But where no successor runs away, that is a fault of the simulator.
        """
        with np.errstate(all="ignore"):
            successors = self.advance(states, rng)
            lost, undefined = _blown_up(states, successors), np.isnan(successors).any(axis=1)
            if not lost.any():
                return successors
            low, high = reach(states, np.where(lost[:, None], states, successors))
            runs_away = ((successors < low) | (successors > high)).any()
        which = _which(states, lost)
        if undefined.any() and not runs_away:
            raise InputError(UNDEFINED.format(which=which))
        if not self.may_escape:
            raise InputError(
                f"The simulation blew up: {which}, have a successor that is huge or not finite. {BLOW_UP_REMEDY}"
            )
        return np.where(lost[:, None], np.nan, successors)

    def advance_anywhere(self, states: ndarray, rng: Generator, defined: ndarray | bool = False) -> ndarray:
        """The same for states that the user did not draw. Whatever has no finite successor has then escaped.

        But NaN is refused for the states at which the simulator should be ``defined``.
        """
        if not self.may_escape:
            return self.checked_advance(states, rng)
        with np.errstate(all="ignore"):
            successors = self.advance(states, rng)
            lost = _blown_up(states, successors)
        undefined = np.asarray(np.isnan(successors).any(axis=1) & defined)
        if undefined.any():
            raise InputError(UNDEFINED.format(which=_which(states, undefined)))
        return np.where(lost[:, None], np.nan, successors)

    def basins(self, states: ndarray) -> ndarray:
        """Return the index of the attractor that each state reaches in simulation."""
        if self.attractors is None or self.settle is None:
            raise ValueError("This system has no known attractors.")
        return np.linalg.norm(self.settle(states)[:, None] - self.attractors, axis=2).argmin(axis=1)


def _which(states: ndarray, chosen: ndarray) -> str:
    return f"{chosen.sum()} of {len(states)} states, such as {shown(states[chosen][0])}"


def _blown_up(states: ndarray, successors: ndarray) -> ndarray:
    return ~(np.abs(successors) <= LARGEST_GROWTH * max(1.0, np.abs(states).max())).all(axis=1)


# Where states and inputs are drawn from


def number_array(name: str, value: Any, example: str, fits: Callable[[ndarray], bool]) -> ndarray:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not array.size or not np.isfinite(array).all() or not fits(array):
        raise InputError(f"system.{name}={value} cannot be used. Give {example}.")
    return array


def checked_box(name: str, value: Any, what: str, dimension: int | None = None) -> ndarray:
    return number_array(
        name,
        value,
        f"[low,high] for {what}, as in 'system.{name}=[[-1,1],[0,2]]'",
        lambda a: a.shape[1:] == (2,) and dimension in (None, len(a)) and bool((a[:, 0] < a[:, 1]).all()),
    )


def distribution(config: dict[str, Any], dimension: int | None = None) -> tuple[Draw, int]:
    """Return the sampler for a ``box``, or else for a normal distribution of ``mean`` and ``std``, and its d."""
    if config.get("box") is not None or config.get("mean") is None:
        count = f"each of the {dimension} coordinates" if dimension else "each coordinate"
        box = checked_box("box", config.get("box"), count, dimension)
        return lambda n, rng: rng.uniform(box[:, 0], box[:, 1], (n, len(box))), len(box)
    mean = number_array(
        "mean", config["mean"], "a list, one for each coordinate", lambda a: a.ndim == 1 and dimension in (None, len(a))
    )
    std = number_array(
        "std",
        config["std"],
        "a number above 0, or a list like mean",
        lambda a: a.shape in ((), mean.shape) and bool((a > 0).all()),
    )
    return lambda n, rng: rng.normal(mean, std, (n, len(mean))), len(mean)
