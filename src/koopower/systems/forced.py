"""Differential equations with one input, which is held over each step."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.errors import InputError
from koopower.systems.distributions import distribution
from koopower.systems.integrators import Advance, runge_kutta
from koopower.systems.system import System

ForcedField = Callable[[ndarray, ndarray, ndarray], list[ndarray]]  # from the two coordinates and the input


def _forced(config: dict[str, Any], columns: list[str], field: ForcedField) -> System:
    def advance_under(inputs: ndarray) -> Advance:
        def held(states: ndarray) -> ndarray:
            return np.array(field(states[:, 0], states[:, 1], inputs[:, 0])).T

        flow = runge_kutta(held, config["dt"], config["integration_step"])
        return lambda states, rng: flow(states)

    unforced = System(columns, distribution(config, 2)[0], advance_under(np.zeros((1, 1))), config["dt"])
    system = unforced.driven(advance_under, config)
    if len(system.inputs) != 1:
        raise InputError(f"{config['name']} has one input. Give one range, as in 'system.input_box=[[-1,1]]'.")
    return system


def forced_van_der_pol(config: dict[str, Any]) -> System:
    """ẋ = 2y, ẏ = −0.8x + 2y − 10x²y − u, the example of Korda and Mezić (2018)."""
    return _forced(config, ["x", "y"], lambda x, y, u: [2 * y, -0.8 * x + 2 * y - 10 * x * x * y - u])


def forced_duffing(config: dict[str, Any]) -> System:
    """ẍ = −0.5ẋ + x − x³ + u. Without input it has wells at ±1, and a saddle between them."""
    return _forced(config, ["x", "v"], lambda x, v, u: [v, x - x * x * x - 0.5 * v + u])


def pendulum(config: dict[str, Any]) -> System:
    """θ̈ = 15 sin θ + 3u, upright at θ = 0. A torque of at most 2 cannot lift it without swinging."""
    system = _forced(config, ["theta", "omega"], lambda theta, omega, u: [omega, 15 * np.sin(theta) + 3 * u])
    return replace(system, angles=(0,))
