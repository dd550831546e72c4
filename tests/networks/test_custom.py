"""A user's own network, in Python."""

import numpy as np
import pytest
import torch
from helpers import configure
from numpy.testing import assert_allclose
from torch import nn

import koopower
from koopower import pipeline
from koopower.data.dataset import split
from koopower.data.pairs import Pairs
from koopower.data.schema import Schema
from koopower.training.settings import Extensions

pytestmark = pytest.mark.filterwarnings("ignore::koopower.KoopowerWarning")
STATES = 1.5 * np.random.default_rng(0).standard_normal((2000, 1))


def build(inputs):
    layers = nn.Linear(inputs, 24), nn.BatchNorm1d(24), nn.Tanh(), nn.Dropout(0.01), nn.Linear(24, 3), nn.Tanh()
    return nn.Sequential(*layers)


class RandomWaves(nn.Module):
    def __init__(self):
        super().__init__()
        self.frequencies = torch.randn(4)

    def forward(self, inputs):
        return torch.sin(inputs * self.frequencies.to(inputs))


def frozen(inputs):
    return build(inputs).requires_grad_(False)


def fitted(network, **parameters):
    return koopower.NeuralPowerIteration(2, network=network, **parameters).fit_pairs(STATES, 0.9 * np.tanh(STATES))


def test_autograd_trains_it_to_an_eigenvalue_that_its_first_weights_miss():
    """These are the loop's own eigenvalues. A model takes those of a sink from the learned step."""
    dataset = split(Pairs.of(STATES, 0.9 * np.tanh(STATES)), Schema(["x"], [0.0], [0]))
    settings = configure("tanh", N=100, m=2, iterations=30)[1]

    def error(network):
        return np.abs(pipeline.train(dataset, settings, Extensions(network)).outcome.eigenvalues - [1, 0.9]).max()

    assert error(build) < 0.02 < error(frozen)


def test_it_is_saved_as_weights_and_answers_each_state_alone_as_in_a_batch():
    model = fitted(build, iterations=2).model_
    model.save("model.safetensors")
    loaded = koopower.load("model.safetensors", network=build)
    assert np.array_equal(loaded.eigenfunctions(STATES), model.eigenfunctions(STATES))
    assert_allclose(loaded.eigenfunctions(STATES[:1]), model.eigenfunctions(STATES)[:1], atol=1e-10)
    with pytest.raises(koopower.InputError, match="does not give the stored values"):
        koopower.load("model.safetensors", network=lambda inputs: build(inputs)[:-1].append(nn.ReLU()))


@pytest.mark.parametrize(
    ("network", "words"),
    [
        (nn.Linear(1, 4), "given as a Linear"),
        (lambda inputs: nn.Linear(inputs + 1, 4), r"must map \(n, 1\)"),
        (lambda inputs: nn.Flatten(0), r"returned torch.float64 \(7,\)"),
        (lambda inputs: nn.BatchNorm1d(inputs, track_running_stats=False), "others in its batch"),
        (lambda inputs: RandomWaves(), "register_buffer"),
    ],
)
def test_a_network_of_the_wrong_kind_is_refused(network, words):
    with pytest.raises(koopower.InputError, match=words):
        fitted(network)
