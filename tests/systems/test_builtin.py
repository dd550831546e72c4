"""The built-in systems, against SciPy and their stated densities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp

from koopower.defaults import defaults
from koopower.systems.sampling import build_system


def system(name, **keys):
    return build_system(defaults("system", name) | keys)


@pytest.mark.parametrize(
    ("name", "field"),
    [
        ("duffing", lambda x, v: [v, -0.5 * v + x - x**3]),
        ("van_der_pol", lambda x, v: [v, (1 - x**2) * v - x]),
        ("lorenz", lambda x, y, z: [10 * (y - x), 28 * x - y - x * z, x * y - 8 * z / 3]),
    ],
)
def test_flows_agree_with_scipy(name, field):
    flow, rng = system(name), np.random.default_rng(0)
    states = flow.draw(3, rng)
    expected = [solve_ivp(lambda t, x: field(*x), (0, flow.dt), x, rtol=1e-10, atol=1e-10).y[:, -1] for x in states]
    assert_allclose(flow.advance(states, rng), expected, atol=2e-3)


def test_logistic_noise_has_the_stated_density():
    noise = system("noisy_logistic").advance(np.full((200_000, 1), 0.5 - 0.125**0.5), np.random.default_rng(0)) - 0.5
    mass, moment = (quad(lambda x, k=k: x**k * np.cos(np.pi * x) ** 20, -0.5, 0.5)[0] for k in (0, 2))
    assert noise.var() == pytest.approx(moment / mass, rel=0.01)
