"""Integrators with a fixed step, for ordinary and stochastic differential equations. Both work on (n, d) states."""

import math
from collections.abc import Callable

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.checks import positive_number
from koopower.errors import InputError

Advance = Callable[[ndarray, Generator], ndarray]
Field = Callable[[ndarray], ndarray]
TimedField = Callable[[float, ndarray], ndarray]  # of the time since the step began, and the states
Normal = Callable[[tuple[int, ...]], ndarray]  # standard normal numbers of a shape


def substeps(dt: float, step: float) -> int:
    """Return into how many equal parts ``dt`` is cut, so that none is longer than ``step``."""
    count = math.ceil(positive_number("system.dt", dt) / positive_number("system.integration_step", step) - 1e-9)
    if count > 10**6:
        raise InputError(f"system.dt={dt} takes {count:,} integration steps; the limit is a million. Lower system.dt.")
    return max(count, 1)


def runge_kutta(field: Field, dt: float, step: float) -> Field:
    """Return the flow of an autonomous ``field`` over ``dt``."""
    count = substeps(dt, step)
    return lambda states: runge_kutta_steps(lambda t, x: field(x), states, dt, count)


def runge_kutta_steps(field: TimedField, states: ndarray, dt: float, count: int) -> ndarray:
    """Advance the states by ``dt``, in ``count`` steps of the classical fourth-order method."""
    h = dt / count
    x = np.asfortranarray(states)  # fields work column by column
    for k in range(count):
        t = k * h
        a = field(t, x)
        b = field(t + h / 2, x + h / 2 * a)
        c = field(t + h / 2, x + h / 2 * b)
        x = x + h / 6 * (a + 2 * (b + c) + field(t + h, x + h * c))
    return np.ascontiguousarray(x)


def heun(drift: Field, diffusion: Field, dt: float, step: float) -> Advance:
    """Return a step over ``dt`` of an autonomous Itô equation."""
    count = substeps(dt, step)
    return lambda states, rng: heun_steps(
        lambda t, x: drift(x), lambda t, x: diffusion(x), states, dt, count, rng.standard_normal
    )


def heun_steps(drift: TimedField, diffusion: TimedField, x: ndarray, dt: float, count: int, normal: Normal) -> ndarray:
    """Advance dX = drift dt + diffusion dW in ``count`` steps; of weak order two if the noise is additive and steady.

    ``diffusion`` gives a scale for each coordinate, or an (n, d, k) matrix for each state.
    """
    h = dt / count
    for k in range(count):
        t = k * h
        scale = diffusion(t + h / 2, x) * math.sqrt(h)
        if np.ndim(scale) == 3:
            kick = np.einsum("ndk,nk->nd", scale, normal((len(x), scale.shape[2])))
        else:
            kick = scale * normal(x.shape)
        pull = drift(t, x)
        x = x + kick + h / 2 * (pull + drift(t + h, x + h * pull + kick))
        if not np.isfinite(x).all():  # the caller refuses the batch, however it would go on
            break
    return x
