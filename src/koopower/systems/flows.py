"""Ordinary differential equations, sampled at a fixed step."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.checks import whole_number
from koopower.limits import MAX_COLUMNS
from koopower.systems.distributions import distribution
from koopower.systems.integrators import Field, runge_kutta
from koopower.systems.system import System


def _flow(config: dict[str, Any], columns: list[str], field: Field, **known: Any) -> System:
    flow = runge_kutta(field, config["dt"], config["integration_step"])
    return System(columns, distribution(config, len(columns))[0], lambda x, rng: flow(x), config["dt"], **known)


def duffing(config: dict[str, Any]) -> System:
    """ẍ = −0.5ẋ + x − x³. The eigenvalue 1 is double, for the basins of (±1, 0); the spirals have −0.25 ± 1.3919i."""

    def field(states: ndarray) -> ndarray:
        x, v = states.T
        return np.array([v, x - x * x * x - 0.5 * v]).T

    attractors = np.array([[-1.0, 0.0], [1.0, 0.0]])
    return _flow(config, ["x", "v"], field, attractors=attractors, settle=runge_kutta(field, 40, 0.04))


def duffing_sines(config: dict[str, Any]) -> System:
    """The Duffing oscillator, seen only through sin(w·x + b) for fixed random w ~ N(0, I) and b ~ U(0, 2π)."""
    count = whole_number("system.features", config["features"], 3, MAX_COLUMNS)
    rng = np.random.default_rng(0)
    weights, phases = rng.standard_normal((2, count)), rng.uniform(0, 2 * np.pi, count)
    return replace(
        duffing(config),
        columns=[f"s{i}" for i in range(count)],
        observe=lambda x: np.sin((x @ weights + phases).astype(np.float32)),
    )


def three_wells(config: dict[str, Any]) -> System:
    """ż = (1 + 0.5i)(z̄² − |z|²z) for z = x + iy: descent into three wells, with a swirl. The eigenvalue 1 is triple."""

    def field(states: ndarray) -> ndarray:
        x, y = states.T
        radius = x * x + y * y
        u, v = x * x - y * y - radius * x, -2 * x * y - radius * y
        return np.array([u - 0.5 * v, v + 0.5 * u]).T

    angles = 2 * np.pi * np.arange(3) / 3
    attractors = np.column_stack([np.cos(angles), np.sin(angles)])
    return _flow(config, ["x", "y"], field, attractors=attractors, settle=runge_kutta(field, 40, 0.04))


def van_der_pol(config: dict[str, Any]) -> System:
    """ẍ = (1 − x²)ẋ − x. Its limit cycle has ω = 0.942956 and the Floquet exponent −1.059377."""

    def field(states: ndarray) -> ndarray:
        x, v = states.T
        return np.array([v, (1 - x * x) * v - x]).T

    return _flow(config, ["x", "v"], field)


def lorenz(config: dict[str, Any]) -> System:
    """The Lorenz equations with σ = 10, ρ = 28 and β = 8/3, on the attractor. It mixes, so no mode is sharp."""

    def field(states: ndarray) -> ndarray:
        x, y, z = states.T
        return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]).T

    system, transient = _flow(config, ["x", "y", "z"], field), runge_kutta(field, 10, 0.02)
    return replace(system, draw=lambda count, rng: transient(system.draw(count, rng)))
