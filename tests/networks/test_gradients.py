import pytest
import torch

from koopower.networks.features import Workspace
from koopower.networks.perceptron import Perceptron


@pytest.mark.parametrize("activations", [["tanh"], ["tanh", "tanh"], ["silu", "silu", "tanh", "tanh"]])
@pytest.mark.parametrize("skip", [0, 3])
def test_hand_written_gradient_equals_autograds_over_chunks(activations, skip):
    generator = torch.Generator().manual_seed(0)
    network = Perceptron(3, [5, 5, 7, 5][: len(activations)], activations, 2, skip)
    network.initialize(1.5, generator)
    inputs, targets = torch.randn(50, 5, generator=generator, dtype=torch.float64).split([3, 2], dim=1)

    *layers, head = network.parameters()
    hidden = inputs
    for layer, name in zip(layers, activations, strict=True):
        hidden = getattr(torch.nn.functional, name)(hidden @ layer[:-1] + layer[-1])
    outputs = torch.cat([hidden, inputs[:, :skip]], dim=1) @ head[:-1] + head[-1]
    expected = (outputs - targets).square().sum() / 50
    expected.backward()

    work = Workspace(list(network.parameters()))
    chunks = zip(inputs.split(20), targets.split(20), strict=True)
    loss = sum(network.accumulate(x, x if skip else None, y, 1 / 50, work) for x, y in chunks)
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(network(inputs, inputs if skip else None), outputs)
    for layer in network.parameters():
        torch.testing.assert_close(work.gradients[layer], layer.grad, atol=1e-12, rtol=1e-10)
