"""Systems in discrete time."""

from typing import Any

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.systems.distributions import distribution, number_array
from koopower.systems.system import System


def tanh(config: dict[str, Any]) -> System:
    """x⁺ = 0.9 tanh x. The eigenvalues are 0.9ᵏ, for the powers of φ(x) = lim Fⁿ(x) / 0.9ⁿ."""
    return System(["x"], distribution(config, 1)[0], lambda x, rng: 0.9 * np.tanh(x))


def linear(config: dict[str, Any]) -> System:
    """x⁺ = Ax. The eigenvalues are the products of those of A."""
    matrix = number_array(
        "matrix", config["matrix"], "a square matrix, as a list of rows", lambda a: a.ndim == 2 and len(a) == len(a.T)
    )
    draw, _ = distribution({"mean": [0] * len(matrix), "std": config["std"]})
    return System([f"x{i}" for i in range(len(matrix))], draw, lambda x, rng: x @ matrix.T)


def slow_manifold(config: dict[str, Any]) -> System:
    """x⁺ = 0.9x, y⁺ = 0.8y − 0.01x². The leading eigenpairs are (0.9, x), (0.81, x²) and (0.8, y + x²)."""

    def advance(states: ndarray, rng: Generator) -> ndarray:
        x, y = states.T
        return np.column_stack([0.9 * x, 0.8 * y - 0.01 * x * x])

    return System(["x", "y"], distribution(config, 2)[0], advance)


def noisy_logistic(config: dict[str, Any]) -> System:
    """x⁺ = (4x(1 − x) + ξ) mod 1, with ξ of density ∝ cos²⁰(πξ). The leading pair is −0.193338 ± 0.190943i."""

    def advance(x: ndarray, rng: Generator) -> ndarray:
        # sin(πξ) has density ∝ (1 − s²)^9.5, which is a Beta distribution stretched over [−1, 1].
        noise = np.arcsin(2 * rng.beta(10.5, 10.5, x.shape) - 1) / np.pi
        return (4 * x * (1 - x) + noise) % 1

    def draw(count: int, rng: Generator) -> ndarray:
        x = rng.uniform(size=(count, 1))
        for _ in range(10):  # each step takes the distribution four times nearer to the stationary one
            x = advance(x, rng)
        return x

    return System(["x"], draw, advance)
