"""The built-in systems, each with what is known about it. Their keys are in ``conf/system/``."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.checks import MAX_COLUMNS, MAX_MODES, positive_number, whole_number
from koopower.errors import InputError
from koopower.linalg.ritz import NEAR_TIE, products
from koopower.systems.integrators import Field, heun_steps, runge_kutta, substeps
from koopower.systems.system import System, distribution, number_array

Rates = Callable[..., list[ndarray]]  # from each coordinate, and then any input, to the derivative of each coordinate

# Maps


def tanh(config: dict[str, Any]) -> System:
    """x⁺ = 0.9 tanh x. The eigenvalues are 0.9ᵏ, for the powers of φ(x) = lim Fⁿ(x) / 0.9ⁿ."""
    draw, _ = distribution(config, 1)
    return System(["x"], draw, lambda x, rng: 0.9 * np.tanh(x), eigenvalues=products(np.array([0.9])))


def linear(config: dict[str, Any]) -> System:
    """x⁺ = Ax. The eigenvalues are the products of those of A."""
    matrix = number_array(
        "matrix", config["matrix"], "a square matrix, as a list of rows", lambda a: a.ndim == 2 and len(a) == len(a.T)
    )
    draw, _ = distribution({"mean": [0] * len(matrix), "std": config["std"]})
    principal = np.linalg.eigvals(matrix)
    exact = products(principal) if np.abs(principal).max() < 1 - NEAR_TIE else None  # or no few of them dominate
    return System([f"x{i}" for i in range(len(matrix))], draw, lambda x, rng: x @ matrix.T, eigenvalues=exact)


def slow_manifold(config: dict[str, Any]) -> System:
    """x⁺ = 0.9x, y⁺ = 0.8y − 0.01x². The leading eigenpairs are (0.9, x), (0.81, x²) and (0.8, y + x²)."""

    def advance(states: ndarray, rng: Generator) -> ndarray:
        x, y = states.T
        return np.column_stack([0.9 * x, 0.8 * y - 0.01 * x * x])

    return System(["x", "y"], distribution(config, 2)[0], advance, eigenvalues=products(np.array([0.9, 0.8])))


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

    exact = np.array([-0.193338 + 0.190943j, -0.193338 - 0.190943j, -0.026655, 0.022119])
    return System(["x"], draw, advance, eigenvalues=exact)


# Flows


def _field(rates: Rates, *inputs: ndarray) -> Field:
    return lambda states: np.array(rates(*states.T, *inputs)).T


def _flow(config: dict[str, Any], columns: list[str], rates: Rates) -> System:
    flow = runge_kutta(_field(rates), config["dt"], config["integration_step"])
    return System(columns, distribution(config, len(columns))[0], lambda x, rng: flow(x), config["dt"])


def _multistable(config: dict[str, Any], columns: list[str], rates: Rates, wells: ndarray, jacobian: ndarray) -> System:
    """The ``wells`` are alike, so each has the eigenvalue 1 and those of the same ``jacobian``."""
    system = _flow(config, columns, rates)
    in_a_well = np.append(1, products(np.exp(config["dt"] * np.linalg.eigvals(jacobian))))
    exact = in_a_well.repeat(len(wells))[1:]
    return replace(system, attractors=wells, settle=runge_kutta(_field(rates), 40, 0.04), eigenvalues=exact)


def duffing(config: dict[str, Any]) -> System:
    """ẍ = −0.5ẋ + x − x³. The eigenvalue 1 is double, for the basins of (±1, 0); the spirals have −0.25 ± 1.3919i."""
    wells, jacobian = np.array([[-1.0, 0.0], [1.0, 0.0]]), np.array([[0, 1], [-2, -0.5]])
    return _multistable(config, ["x", "v"], lambda x, v: [v, x - x * x * x - 0.5 * v], wells, jacobian)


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

    def rates(x: ndarray, y: ndarray) -> list[ndarray]:
        radius = x * x + y * y
        u, v = x * x - y * y - radius * x, -2 * x * y - radius * y
        return [u - 0.5 * v, v + 0.5 * u]

    angles = 2 * np.pi * np.arange(3) / 3
    wells, jacobian = np.column_stack([np.cos(angles), np.sin(angles)]), np.array([[-1, 1.5], [-0.5, -3]])
    return _multistable(config, ["x", "y"], rates, wells, jacobian)


def van_der_pol(config: dict[str, Any]) -> System:
    """ẍ = (1 − x²)ẋ − x. Its limit cycle has ω = 0.942956 and the Floquet exponent −1.059377."""
    system = _flow(config, ["x", "v"], lambda x, v: [v, (1 - x * x) * v - x])
    turn = 0.942956 * config["dt"]
    harmonics = np.exp(1j * np.arange(turn, max(np.pi, 1.5 * turn), turn)[:MAX_MODES])  # higher ones are aliased
    return replace(system, eigenvalues=np.append(harmonics, harmonics.conj()))


def lorenz(config: dict[str, Any]) -> System:
    """The Lorenz equations with σ = 10, ρ = 28 and β = 8/3, on the attractor. It mixes, so no mode is sharp."""

    def rates(x: ndarray, y: ndarray, z: ndarray) -> list[ndarray]:
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    system, transient = _flow(config, ["x", "y", "z"], rates), runge_kutta(_field(rates), 10, 0.02)
    return replace(system, draw=lambda count, rng: transient(system.draw(count, rng)))


# Flows with one input, which is held over each step


def _forced(config: dict[str, Any], columns: list[str], rates: Rates) -> System:
    def step(states: ndarray, inputs: ndarray, rng: Generator) -> ndarray:
        return runge_kutta(_field(rates, *inputs.T), config["dt"], config["integration_step"])(states)

    system = _flow(config, columns, rates).driven(step, config)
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


# Diffusions, sampled from their stationary distributions

_BUMPS = ((0.8, 80, 0.0), (0.2, 80, 0.5), (0.5, 40, -0.5))  # height, sharpness, place


def ornstein_uhlenbeck(config: dict[str, Any]) -> System:
    """dX = −X dt + √0.5 dW, stepped exactly. The eigenpairs are exp(−n dt) and the Hermite polynomials Heₙ(2x)."""
    decay = math.exp(-positive_number("system.dt", config["dt"]))
    return System(
        ["x"],
        lambda count, rng: rng.normal(0, 0.5, (count, 1)),
        lambda x, rng: rng.normal(decay * x, 0.5 * math.sqrt(1 - decay**2)),
        config["dt"],
        eigenvalues=products(np.array([decay])),
    )


def prinz(config: dict[str, Any]) -> System:
    """dX = −V′dt + √2 dW in the four wells of Prinz et al. The timescales are 0.8340, 0.12677 and 0.06510."""
    grid = np.linspace(-1.6, 1.6, 2**17 + 1)
    potential = 4 * (grid**8 + sum(h * np.exp(-s * (grid - at) ** 2) for h, s, at in _BUMPS))
    # Looking the force up on a fine grid is several times as fast as three exponentials, and as good as exact.
    force, spacing = -np.gradient(potential, grid), grid[1] - grid[0]
    weights = np.cumsum(np.exp(-potential))
    dt, steps = config["dt"], substeps(config["dt"], config["integration_step"])

    def drift(t: float, x: ndarray) -> ndarray:
        return force.take(((x - grid[0]) / spacing + 0.5).astype(np.intp), mode="clip")

    def draw(count: int, rng: Generator) -> ndarray:
        return np.interp(rng.uniform(0, weights[-1], (count, 1)), weights, grid)

    def advance(states: ndarray, rng: Generator) -> ndarray:
        return heun_steps(drift, lambda t, x: np.sqrt(2.0), states, dt, steps, rng.standard_normal)

    return System(["x"], draw, advance, dt, eigenvalues=np.exp(-dt / np.array([0.8340, 0.12677, 0.06510])) + 0j)


BUILT_IN: dict[str, Callable[[dict[str, Any]], System]] = {
    builder.__name__: builder
    for builder in (
        *(tanh, linear, slow_manifold, noisy_logistic),
        *(duffing, duffing_sines, three_wells, van_der_pol, lorenz),
        *(forced_van_der_pol, forced_duffing, pendulum),
        *(ornstein_uhlenbeck, prinz),
    )
}
