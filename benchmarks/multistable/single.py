"""Ten systems with one attractor each, chosen without sight of the method that they test.

Several linger somewhere on the way, so that they look as if they had a second attractor.
"""

import numpy as np
from numpy import cos, exp, ndarray, pi, sin

from .problem import Problem, flow


def reaction_ghost() -> Problem:
    """The smallest bistable reaction system (Wilhelm, 2009), with k4 raised to 2.02, just past the fold at 2."""

    def field(t: float, state: ndarray) -> list[ndarray]:
        x, y = state
        return [16 * y - x * x - x * y - 2.02 * x, x * x - 8 * y]

    return Problem(flow(field, 0.2, 10), [(0, 8), (0, 6)], ["point"], dt=0.2)


def slow_spiking() -> Problem:
    """The Morris–Lecar membrane (Rinzel and Ermentrout, 1989), type I, with a current of 40.5, just past a fold."""

    def field(t: float, state: ndarray) -> list[ndarray]:
        v, w = state
        calcium = 4 * (1 + np.tanh((v + 1.2) / 18)) / 2 * (v - 120)
        opening = np.cosh((v - 12) / 34.8) / 15 * ((1 + np.tanh((v - 12) / 17.4)) / 2 - w)
        return [(40.5 - calcium - 8 * w * (v + 84) - 2 * (v + 60)) / 20, opening]

    return Problem(flow(field, 5, 10), [(-70, 50), (0, 0.6)], ["cycle"], dt=5)


def cavity_after_crisis() -> Problem:
    """Ikeda's map (Hammel, Jones and Moloney, 1985), with the input raised to 1.02, where chaos is a transient."""

    def step(states: ndarray) -> ndarray:
        z = states[:, 0] + 1j * states[:, 1]
        z = 1.02 + 0.9 * z * exp(1j * (0.4 - 6 / (1 + np.abs(z) ** 2)))
        return np.column_stack([z.real, z.imag])

    return Problem(step, [(-2, 6), (-3, 6)], ["point"])


def weakly_damped_prey() -> Problem:
    """A predator and its prey (Rosenzweig and MacArthur, 1963), with parameters set just short of the Hopf point."""

    def field(t: float, state: ndarray) -> list[ndarray]:
        prey, predator = state
        eaten = prey * predator / (1 + prey)
        return [prey * (1 - prey / 2.85) - eaten, eaten - 0.5 * predator]

    return Problem(flow(field, 1, 10), [(0.1, 3), (0.1, 3)], ["point"])


def brusselator() -> Problem:
    """The Brusselator (Prigogine and Lefever, 1968), with the customary A = 1 and B = 3."""

    def field(t: float, state: ndarray) -> list[ndarray]:
        x, y = state
        return [1 - 4 * x + x * x * y, 3 * x - x * x * y]

    return Problem(flow(field, 0.25, 25), [(0, 4), (0, 5)], ["cycle"], dt=0.25)


def repressilator() -> Problem:
    """The repressilator (Elowitz and Leibler, 2000), with alpha = 216, a leak of 0.216 and beta = 0.2."""

    def field(t: float, state: ndarray) -> ndarray:
        messenger, protein = state[:3], state[3:]
        made = 216 / (1 + np.roll(protein, 1, axis=0) ** 2) + 0.216
        return np.vstack([made - messenger, 0.2 * (messenger - protein)])

    return Problem(flow(field, 2, 20), [(0, 150)] * 3 + [(0, 100)] * 3, ["cycle"], dt=2)


def flour_beetles() -> Problem:
    """Larvae, pupae and adults of the flour beetle (Dennis, Desharnais, Cushing and Costantino, 1995), in a 2-cycle."""

    def step(states: ndarray) -> ndarray:
        larvae, pupae, adults = states.T
        hatched = 11.6772 * adults * exp(-0.0093 * larvae - 0.011 * adults)
        return np.column_stack([hatched, 0.4871 * larvae, pupae * exp(-0.0178 * adults) + 0.8892 * adults])

    return Problem(step, [(0, 400), (0, 200), (0, 150)], ["cycle"])


def banded_chaos() -> Problem:
    """The piecewise linear map of Lozi (1978), with a and b changed to 1.3 and 0.1, where chaos has two bands."""

    def step(states: ndarray) -> ndarray:
        x, y = states.T
        return np.column_stack([1 - 1.3 * np.abs(x) + y, 0.1 * x])

    return Problem(step, [(-1.2, 1.2), (-0.2, 0.2)], ["chaos"])


def convection() -> Problem:
    """Convection in three modes (Lorenz, 1963)."""

    def field(t: float, state: ndarray) -> list[ndarray]:
        x, y, z = state
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    return Problem(flow(field, 0.1, 10), [(-20, 20), (-30, 30), (0, 50)], ["chaos"], dt=0.1)


def synchrony() -> Problem:
    """Phase oscillators coupled all to all (Kuramoto, 1975): 6 with frequencies set to lock, taken from the first."""
    frequencies = np.linspace(-0.4, 0.4, 6)[:, None]

    def field(t: float, lags: ndarray) -> ndarray:
        phases = np.pad(lags, ((1, 0), (0, 0)))
        sines, cosines = sin(phases), cos(phases)
        speeds = frequencies + sines.mean(axis=0) * cosines - cosines.mean(axis=0) * sines
        return speeds[1:] - speeds[0]

    advance = flow(field, 1, 5)
    return Problem(lambda x: (advance(x) + pi) % (2 * pi) - pi, [(-pi, pi)] * 5, ["point"], angles=range(5))


PROBLEMS: dict[str, Problem] = {
    system.__name__: system()
    for system in (
        reaction_ghost,
        slow_spiking,
        cavity_after_crisis,
        weakly_damped_prey,
        brusselator,
        repressilator,
        flour_beetles,
        banded_chaos,
        convection,
        synchrony,
    )
}
