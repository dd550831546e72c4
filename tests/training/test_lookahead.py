import pickle
from functools import cache

import numpy as np
import pytest
import torch
from helpers import FIXTURES, configure
from numpy.testing import assert_allclose

import koopower
from koopower import pipeline
from koopower.data.dataset import split
from koopower.data.pairs import Pairs
from koopower.data.schema import Schema


def bistable(states):
    """A map that folds. Its first variable ends at ±1, pushed by the second, and all others decay."""
    later = 0.5 * states
    later[:, 0] = 1.4 * states[:, 0] - 0.4 * states[:, 0] ** 3 + 0.3 * states[:, 1] ** 2 * states[:, 2]
    return later


def drawn(count, seed):
    return np.random.default_rng(seed).uniform(-1.3, 1.3, (count, 8))


@cache
def bistable_run():
    states = drawn(3000, 0)
    dataset = split(Pairs.of(states, bistable(states)), Schema([*"abcdefgh"], [0.0] * 8, [*range(8)]))
    return pipeline.learn(dataset, configure("tanh", N=100, m=2, iterations=2)[1])


def test_a_map_of_eight_variables_that_folds_looks_ahead_to_its_basins():
    outcome, assessment = bistable_run()
    ends = states = drawn(5000, 1)
    for _ in range(100):
        ends = bistable(ends)
    agreement = np.mean(assessment.model.basins(states) == (ends[:, 0] > 0))
    assert outcome.functions.ahead is not None
    assert max(agreement, 1 - agreement) > 0.999


@pytest.mark.parametrize("system", ["tanh", "prinz"])
def test_a_sink_and_a_diffusion_do_not_look_ahead(system):
    dataset, settings = configure(system, N=3000, iterations=1, epochs=1)
    assert pipeline.train(dataset, settings).outcome.functions.ahead is None


@pytest.mark.filterwarnings("ignore:`torch.jit.load`", "error:The network branches")
@pytest.mark.parametrize(
    ("trained", "columns"), [(lambda: bistable_run()[1].model, 8), (lambda: koopower.load(FIXTURES / "ahead_v2"), 2)]
)
def test_a_model_that_looks_ahead_is_stored_pickled_differentiated_and_exported(trained, columns):
    model, states = trained(), drawn(50, 2)[:, :columns]
    model.save("model.safetensors")
    for copy in (koopower.load("model.safetensors"), pickle.loads(pickle.dumps(model))):
        assert np.array_equal(copy.eigenfunctions(states), model.eigenfunctions(states))
        assert np.array_equal(copy.predict(states[:1], 3), model.predict(states[:1], 3))

    along = np.eye(1, columns)
    near_saddle = torch.tensor(1e-6 * along, requires_grad=True)
    model.to_torch()(near_saddle)[0, 1].real.backward()
    low, high = model.eigenfunctions([[0.999e-6], [1.001e-6]] * along)[:, 1].real
    assert near_saddle.grad[0, 0].item() == pytest.approx((high - low) / 2e-9, rel=1e-3, abs=1e-3)

    model.export("model.pt")
    exported = torch.jit.load("model.pt")(torch.from_numpy(states))
    assert_allclose(exported, model.eigenfunctions(states).real, atol=1e-8)


def test_a_model_of_version_2_keeps_its_flow():
    """The labels are those of a simulation of the Duffing oscillator."""
    states = [[1, 0], [-1, 0], [3, 3], [-3, -3], [2, 0], [0, 1]]
    assert koopower.load(FIXTURES / "ahead_v2").basins(states).tolist() == [1, 0, 0, 1, 0, 1]
