"""Integrators for ordinary and stochastic differential equations. Both work on (n, d) states."""

import math
from collections.abc import Callable

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.checks import positive_number
from koopower.errors import InputError

Advance = Callable[[ndarray, Generator], ndarray]
Field = Callable[[ndarray], ndarray]


def _substeps(dt: float, step: float) -> tuple[int, float]:
    count = math.ceil(positive_number("system.dt", dt) / positive_number("system.integration_step", step) - 1e-9)
    if count > 10**6:
        raise InputError(f"system.dt={dt} takes {count:,} integration steps; the limit is a million. Lower system.dt.")
    return max(count, 1), dt / max(count, 1)


def runge_kutta(field: Field, dt: float, step: float) -> Field:
    """Return the flow of ``field`` over ``dt``, by the classical fourth-order method."""
    count, h = _substeps(dt, step)

    def flow(states: ndarray) -> ndarray:
        x = np.asfortranarray(states)  # fields work column by column
        for _ in range(count):
            a = field(x)
            b = field(x + h / 2 * a)
            c = field(x + h / 2 * b)
            x = x + h / 6 * (a + 2 * (b + c) + field(x + h * c))
        return np.ascontiguousarray(x)

    return flow


def heun(drift: Field, diffusion: Field, dt: float, step: float) -> Advance:
    """Return a step of the Itô equation dX = drift dt + diffusion dW; of weak order two if the noise is additive.

    ``diffusion`` gives a scale for each coordinate, or an (n, d, k) matrix for each state.
    """
    count, h = _substeps(dt, step)

    def advance(x: ndarray, rng: Generator) -> ndarray:
        for _ in range(count):
            scale = diffusion(x) * math.sqrt(h)
            if np.ndim(scale) == 3:
                kick = np.einsum("ndk,nk->nd", scale, rng.standard_normal((len(x), scale.shape[2])))
            else:
                kick = scale * rng.standard_normal(x.shape)
            pull = drift(x)
            x = x + kick + h / 2 * (pull + drift(x + h * pull + kick))
        return x

    return advance
