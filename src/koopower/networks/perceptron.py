"""Multilayer perceptrons, with a hand-written gradient: one that all functions share, or the paper's, one for each."""

import copy
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

from koopower.data.dataset import Dataset
from koopower.networks.encoder import Encoder
from koopower.networks.features import Architecture, Factory, Features, Workspace
from koopower.networks.trunk import MAX_LINEAR, Trunk

STEADY_FAN_IN = 32  # a first layer with very many inputs learns at the pace of one with so many
UNFOCUSED = 0.03  # what is left of the random weights of a focused start
THRESHOLDS = 3.0  # spreads its units over the values of a standardised function
ACTIVATIONS = ("tanh", "silu")
_MINUS_ONE = torch.tensor(-1.0)


class _Layer(NamedTuple):
    """What the backward pass needs of a hidden layer. ``sigmoids`` are those in its SiLU, if it has that."""

    weights: Tensor
    inputs: Tensor
    outputs: Tensor
    sigmoids: Tensor | None

    def differentiate(self, error: Tensor) -> None:
        """Multiply the error by the activation's slope, in place. SiLU's is σ + y (1 − σ), for its output y."""
        if self.sigmoids is None:
            torch.ops.aten.tanh_backward.grad_input(error, self.outputs, grad_input=error)
        else:
            error.mul_(self.sigmoids.addcmul_(self.sigmoids, self.outputs, value=-1).add_(self.outputs))


class Perceptron(nn.Module):
    """Hidden layers and a linear head, which may also see ``skip`` further features.

    Each layer is one (inputs + 1, outputs) matrix whose last row is the bias.
    """

    def __init__(self, inputs: int, widths: list[int], activations: list[str], outputs: int, skip: int = 0) -> None:
        super().__init__()
        self.activations = activations
        shapes = [*pairwise([inputs, *widths]), (widths[-1] + skip, outputs)]
        self.layers = nn.ParameterList(torch.zeros(rows + 1, columns, dtype=torch.float64) for rows, columns in shapes)

    @torch.no_grad()
    def initialize(self, gain: float | None, generator: torch.Generator) -> None:
        """Draw normal weights of the given gain, or with None those of ``torch.nn.Linear``."""
        for layer in self.parameters():
            bound = (len(layer) - 1) ** -0.5
            if gain is None:
                layer.uniform_(-bound, bound, generator=generator)
            else:
                layer[:-1].normal_(0, gain * bound, generator=generator)
                layer[-1].normal_(0, 0.5, generator=generator)

    def hidden(self, inputs: Tensor) -> Tensor:
        """Return the last hidden layer."""
        for layer, activation in zip(self._matrices(), self.activations, strict=False):
            if activation == "tanh":
                # tanh z = 2σ(2z) − 1, and on a CPU the sigmoid is several times as fast as tanh.
                inputs = torch.addmm(layer[-1], inputs, layer[:-1], beta=2, alpha=2).sigmoid_()
                inputs = torch.add(_MINUS_ONE, inputs, alpha=2)
            else:
                inputs = nn.functional.silu(torch.addmm(layer[-1], inputs, layer[:-1]), inplace=True)
        return inputs

    def _matrices(self) -> list[Tensor]:
        """For a few states, iterating the ParameterList itself would cost more than the layers do."""
        return [layer for layer in self.layers._parameters.values() if layer is not None]

    def forward(self, inputs: Tensor, skipped: Tensor | None = None) -> Tensor:
        return _head(self.layers[-1], self.hidden(inputs), skipped).T

    @torch.no_grad()
    def accumulate(
        self, inputs: Tensor, skipped: Tensor | None, targets: Tensor, weight: float, work: Workspace
    ) -> Tensor:
        """Return weight × Σ (output − target)², and add its gradient to those of ``work``.

        This equals autograd's gradient, without its graph, its temporaries and its slow tanh.
        """
        *layers, head = self._matrices()
        tape = _record_forward(layers, self.activations, inputs, work)
        hidden = tape[-1].outputs
        width = hidden.shape[1]

        error = _head(head, hidden, skipped).sub_(targets.T)
        loss = torch.dot(error.view(-1), error.view(-1)) * weight
        error.mul_(2 * weight)

        gradient = work.gradients[head]
        gradient[:width].add_(error.mm(hidden).T)
        gradient[-1].addmv_(error, work.scratch("ones", len(inputs)))
        if skipped is not None:
            gradient[width:-1].add_(error.mm(skipped).T)
        _propagate_back(tape, error.T, head[:width], work)
        return loss


def _record_forward(layers: list[Tensor], activations: list[str], inputs: Tensor, work: Workspace) -> list[_Layer]:
    """Evaluate the hidden layers into scratch memory."""
    tape = []
    for depth, (weights, activation) in enumerate(zip(layers, activations, strict=True)):
        outputs, sigmoids = work.scratch(depth, len(inputs), weights.shape[1]), None
        if activation == "tanh":
            torch.addmm(weights[-1], inputs, weights[:-1], beta=2, alpha=2, out=outputs).sigmoid_()
            torch.add(_MINUS_ONE, outputs, alpha=2, out=outputs)
        else:
            torch.addmm(weights[-1], inputs, weights[:-1], out=outputs)
            sigmoids = torch.sigmoid(outputs, out=work.scratch(("sigmoids", depth), *outputs.shape))
            outputs.mul_(sigmoids)
        tape.append(_Layer(weights, inputs, outputs, sigmoids))
        inputs = outputs
    return tape


def _propagate_back(tape: list[_Layer], error: Tensor, above: Tensor, work: Workspace) -> None:
    """Add the hidden layers' gradients, given the (n, outputs) ``error`` of the layer ``above`` them."""
    ones = work.scratch("ones", len(error))
    for turn, layer in enumerate(reversed(tape)):
        error = torch.mm(error, above.T, out=work.scratch(("error", turn % 2), *layer.outputs.shape))
        layer.differentiate(error)
        gradient = work.gradients[layer.weights]
        gradient[:-1].addmm_(layer.inputs.T, error)
        gradient[-1].addmv_(error.T, ones)
        above = layer.weights[:-1]


def _head(head: Tensor, hidden: Tensor, skipped: Tensor | None) -> Tensor:
    """Return (outputs, n): a product with few rows is several times as quick as one with few columns."""
    outputs = torch.addmm(head[-1:].T, head[: hidden.shape[1]].T, hidden.T)
    return outputs if skipped is None else outputs.addmm_(head[hidden.shape[1] : -1].T, skipped.T)


class PerceptronTrunk(Trunk):
    """The default network: one multilayer perceptron.

    To look ahead, it is given rows of twice the width: a later state for the hidden layers, and then the state itself.
    """

    def __init__(self, architecture: Architecture, factory: Factory | None = None) -> None:
        super().__init__(architecture)
        self.perceptron = Perceptron(
            architecture.inputs, architecture.widths, architecture.activations, architecture.outputs, self.linear_count
        )

    @property
    def head(self) -> Tensor:
        return self.perceptron.layers[-1]

    def hidden(self, inputs: Tensor) -> Tensor:
        return self.perceptron.hidden(inputs[:, : self.architecture.inputs])

    def linear(self, inputs: Tensor) -> Tensor:
        return super().linear(inputs[:, -self.architecture.inputs :])

    def initialize(self, gain: float | None, generator: torch.Generator, dataset: Dataset, encoder: Encoder) -> None:
        super().initialize(gain, generator, dataset, encoder)
        self.perceptron.initialize(gain, generator)

    def rescaled(self, factor: float) -> Self:
        """Smaller first weights make the features nearly polynomials, which suit analytic eigenfunctions."""
        rescaled = copy.deepcopy(self)
        rescaled.perceptron.layers[0].data[:-1] *= factor
        return rescaled

    def focused(self, slow: ndarray) -> Self:
        """Turn each first unit mostly along one of some functions, given as coefficients of [1, linear features]."""
        focused = copy.deepcopy(self)
        first = focused.perceptron.layers[0].data
        own = torch.from_numpy(slow[:, np.arange(first.shape[1]) % slow.shape[1]]).to(first)
        sizes, thresholds = first[:-1].norm(dim=0) * first[0].sign(), THRESHOLDS * first[-1]
        first[:-1] *= UNFOCUSED
        first[:-1] += sizes * (own[1:] if self.components is None else self.components @ own[1:])
        first[-1] = sizes * own[0] + thresholds
        return focused

    def parameter_groups(self) -> list[dict[str, Any]]:
        """Each weight moves by about the learning rate, so a layer with very many inputs needs a smaller one."""
        if self.architecture.inputs <= MAX_LINEAR:
            return super().parameter_groups()
        first, *rest = self.parameters()
        return [{"params": [first], "share": STEADY_FAN_IN / self.architecture.inputs}, {"params": rest, "share": 1.0}]

    def accumulate(self, inputs: Tensor, targets: Tensor, weight: float, work: Workspace) -> Tensor:
        seen = inputs[:, : self.architecture.inputs]
        return self.perceptron.accumulate(seen, self.linear(inputs), targets, weight, work)


class SeparateNetworks(Features):
    """One complex-valued perceptron for each function. Features 2j and 2j + 1 are Re and Im of function j."""

    def __init__(self, architecture: Architecture, factory: Factory | None = None) -> None:
        super().__init__(architecture)
        self.perceptrons = nn.ModuleList(
            Perceptron(architecture.inputs, architecture.widths, architecture.activations, outputs=2)
            for _ in range(architecture.outputs)
        )

    @classmethod
    def count_features(cls, architecture: Architecture) -> int:
        return 2 * architecture.outputs

    @classmethod
    def count_weights(cls, architecture: Architecture) -> int:
        return architecture.outputs * super().count_weights(architecture)

    def initialize(self, gain: float | None, generator: torch.Generator, dataset: Dataset, encoder: Encoder) -> None:
        for perceptron in self._members():
            perceptron.initialize(gain, generator)

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.cat([perceptron(inputs) for perceptron in self.perceptrons], dim=1)

    def accumulate(self, inputs: Tensor, targets: Tensor, weight: float, work: Workspace) -> Tensor:
        # No weight is shared and AdamW treats each alone, so one fit of the sum is m independent fits.
        parts = zip(self._members(), targets.split(2, dim=1), strict=True)
        losses = [perceptron.accumulate(inputs, None, part, weight, work) for perceptron, part in parts]
        return torch.stack(losses).sum()

    def _members(self) -> list[Perceptron]:
        return [module for module in self.perceptrons if isinstance(module, Perceptron)]
