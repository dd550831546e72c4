import pickle

import numpy as np
import pytest
import torch
from helpers import FIXTURES, configure
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import koopower
from koopower.networks.ahead import Advance
from koopower.networks.encoder import Encoder
from koopower.networks.features import torch_threads
from koopower.networks.flow import Flow
from koopower.training.lookahead import advanced_pairs
from koopower.training.stepmap import learn_flow


def random_flow(dimension, rng):
    flow = Flow.at_rest(dimension, 5, 0.4, rng)
    return Flow(flow.inner, rng.normal(0, 0.5, flow.outer.shape))


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_both_forms_of_the_flow_solve_its_equation(dimension):
    rng = np.random.default_rng(dimension)
    flow, states = random_flow(dimension, rng), rng.standard_normal((3, dimension))

    def field(time, x):
        return flow.outer @ np.r_[1 / (1 + (flow.inner @ np.r_[x, 1]) ** 2), x, 1]

    exact = [solve_ivp(field, (0, 2), state, rtol=1e-10, atol=1e-10).y[:, -1] for state in states]
    assert_allclose(flow(flow(states)), exact, rtol=1e-4, atol=1e-4)
    advance = Advance.of(flow, 2, np.ones(dimension), 0.5)
    for differentiable in (True, False):
        with torch.set_grad_enabled(differentiable):
            advanced = advance(torch.from_numpy(states))
            by_states = torch.func.vmap(lambda state: advance(state[None])[0])(torch.from_numpy(states))
        assert_allclose(advanced, 2 * (flow(flow(states)) - 1), atol=1e-12)
    assert_allclose(by_states, advanced, atol=1e-12)


def test_states_that_two_threads_share_come_back_in_their_order():
    rng = np.random.default_rng(0)
    flow, states = random_flow(2, rng), rng.standard_normal((4001, 2))
    with torch_threads(2), torch.no_grad():
        assert_allclose(Advance.of(flow, 1, np.zeros(2), 1.0)(torch.from_numpy(states)), flow(states), atol=1e-12)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_derivatives_of_the_flow_are_its_finite_differences(dimension):
    rng = np.random.default_rng(dimension)
    flow, states = random_flow(dimension, rng), rng.standard_normal((4, dimension))
    inner, outer = (1e-7 * rng.standard_normal(weights.shape) for weights in (flow.inner, flow.outer))
    linear = flow.linearized(states)
    predicted = linear.by_inner() @ inner.ravel() + linear.by_outer(flow.inner) @ outer.ravel()
    moved = Flow(flow.inner + inner, flow.outer + outer)(states) - flow(states)
    assert_allclose(predicted, moved.ravel(), rtol=1e-4, atol=1e-12)


def twisted(states):
    """Turn each state by an angle that grows with its radius, to more than half a turn."""
    points = states @ [1, 1j]
    turned = points * np.exp(1j * (1 + 2 * np.sqrt(1 + np.abs(points) ** 2) - 2))
    return np.column_stack([turned.real, turned.imag])


def test_a_flow_that_is_no_polynomial_is_learned_past_half_a_turn():
    rng = np.random.default_rng(0)
    states = rng.uniform(-1.7, 1.7, (2500, 2))
    pairs = np.array([states, twisted(states)], dtype=np.float32)
    flow, error = learn_flow(pairs[:, :2000], pairs[:, 2000:], rng)
    fresh = rng.uniform(-1.5, 1.5, (500, 2))
    assert error < 1e-3 and np.abs(flow(fresh) - twisted(fresh)).max() < 0.01


@pytest.mark.parametrize(
    "spoil", [lambda later, rng: later + rng.normal(0, 0.05, later.shape), lambda later, _: later**2]
)
def test_noisy_pairs_and_a_map_that_folds_are_not_carried_ahead(spoil):
    dataset, _ = configure("slow_manifold", N=300)
    for pairs in (dataset.train, dataset.validation):
        successors = pairs.sources[0].successors
        successors[:] = spoil(successors, np.random.default_rng(0))
    assert advanced_pairs(dataset, Encoder(dataset.schema).calibrate(dataset.train), 16, seed=0) == []


def test_a_model_that_looks_ahead_is_stored_pickled_and_differentiated():
    model = koopower.load(FIXTURES / "ahead_v2")
    states = np.random.default_rng(0).uniform(-4, 4, (50, 2))
    model.save("model.safetensors")
    for copy in (koopower.load("model.safetensors"), pickle.loads(pickle.dumps(model))):
        assert np.array_equal(copy.eigenfunctions(states), model.eigenfunctions(states))
        assert np.array_equal(copy.predict(states[:1], 3), model.predict(states[:1], 3))
    near_saddle = torch.tensor([[1e-6, 0.0]], dtype=torch.float64, requires_grad=True)
    model.to_torch()(near_saddle)[0, 1].real.backward()
    low, high = model.eigenfunctions([[0.999e-6, 0], [1.001e-6, 0]])[:, 1].real
    assert near_saddle.grad[0, 0].item() == pytest.approx((high - low) / 2e-9, rel=1e-3, abs=1e-3)


def test_a_model_of_version_2_keeps_its_flow():
    """The labels are those of a simulation of the Duffing oscillator."""
    states = [[1, 0], [-1, 0], [3, 3], [-3, -3], [2, 0], [0, 1]]
    assert koopower.load(FIXTURES / "ahead_v2").basins(states).tolist() == [1, 0, 0, 1, 0, 1]
