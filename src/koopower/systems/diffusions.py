"""Stochastic differential equations, sampled from their stationary distributions."""

import math
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.checks import positive_number
from koopower.systems.integrators import heun
from koopower.systems.system import System

_BUMPS = ((0.8, 80, 0.0), (0.2, 80, 0.5), (0.5, 40, -0.5))  # height, sharpness, place


def ornstein_uhlenbeck(config: dict[str, Any]) -> System:
    """dX = −X dt + √0.5 dW, stepped exactly. The eigenpairs are exp(−n dt) and the Hermite polynomials Heₙ(2x)."""
    decay = math.exp(-positive_number("system.dt", config["dt"]))
    return System(
        ["x"],
        lambda count, rng: rng.normal(0, 0.5, (count, 1)),
        lambda x, rng: rng.normal(decay * x, 0.5 * math.sqrt(1 - decay**2)),
        config["dt"],
    )


def prinz(config: dict[str, Any]) -> System:
    """dX = −V′dt + √2 dW in the four wells of Prinz et al. The timescales are 0.8340, 0.12677 and 0.06510."""
    grid = np.linspace(-1.6, 1.6, 2**17 + 1)
    potential = 4 * (grid**8 + sum(h * np.exp(-s * (grid - at) ** 2) for h, s, at in _BUMPS))
    # Looking the force up on a fine grid is several times as fast as three exponentials, and as good as exact.
    force, spacing = -np.gradient(potential, grid), grid[1] - grid[0]
    weights = np.cumsum(np.exp(-potential))

    def drift(x: ndarray) -> ndarray:
        return force.take(((x - grid[0]) / spacing + 0.5).astype(np.intp), mode="clip")

    def draw(count: int, rng: Generator) -> ndarray:
        return np.interp(rng.uniform(0, weights[-1], (count, 1)), weights, grid)

    return System(
        ["x"], draw, heun(drift, lambda x: np.sqrt(2.0), config["dt"], config["integration_step"]), config["dt"]
    )
