"""Where states and inputs are drawn from: a box or a normal distribution, from the keys of a system."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.errors import InputError

Draw = Callable[[int, Generator], ndarray]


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
