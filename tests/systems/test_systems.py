from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp

from koopower import InputError
from koopower.defaults import defaults
from koopower.systems.sampling import build_system, simulate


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


def test_seeds_repeat_and_held_out_pairs_are_fresh():
    first, again, other = (simulate(system("ornstein_uhlenbeck"), 100, seed) for seed in (0, 0, 1))
    assert np.array_equal(first.train, again.train) and not np.isin(first.train, other.train).any()
    assert not np.isin(first.train, first.test).any() and not np.isin(first.validation, first.test).any()
    assert first.dataset().noisy and not simulate(system("tanh"), 100, 0).dataset().noisy


def custom(code, **keys):
    Path("mine.py").write_text(f"import numpy as np\n{code}\n")
    return simulate(system("custom", box=[[-1, 1], [-1, 1]], **keys), 4000, 0).train


def test_custom_maps_fields_and_diffusions_follow_their_exact_solutions():
    states, successors = custom("def f(x):\n    x *= 0.5\n    return x", map="mine.py:f")
    assert_allclose(successors, states / 2)
    states, successors = custom("def field(t, x): return [-x[0], -x[1]]", vector_field="mine.py:field", dt=0.01)
    assert_allclose(successors, states * np.exp(-0.01))
    states, successors = custom("def drift(x): return -x", drift="mine.py:drift", diffusion=2.0, dt=0.5)
    assert np.var(successors - states * np.exp(-0.5)) == pytest.approx(2 * (1 - np.exp(-1)), rel=0.05)


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("def f(x): return np.array([x[1], -x[0]])", r"returned shape \(2, 2\).*vectorized=false"),
        ("def f(x): return np.exp(1e4 * x)", "blew up"),
        ("def f(x): raise KeyError('k')", "raised KeyError"),
        ("def g(x): return x", "no function 'f'.*: g"),
        ("def f(x:", "cannot be imported"),
    ],
)
def test_a_faulty_simulator_gets_a_clear_message(code, words):
    with pytest.raises(InputError, match=words):
        custom(code, map="mine.py:f")
