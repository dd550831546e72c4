"""The multilayer perceptron, with a gradient by backpropagation that takes half to two thirds of autograd's time."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from koopower.networks.features import Workspace

# Each multiplies an error by the slope of its activation, given the outputs of tanh or the inputs of SiLU.
ACTIVATIONS = {"tanh": torch.ops.aten.tanh_backward.grad_input, "silu": torch.ops.aten.silu_backward.grad_input}
_MINUS_ONE = torch.tensor(-1.0)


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
                inputs = _tanh_layer(layer, inputs)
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
        """Return weight × Σ (output − target)², and add its gradient to those of ``work``."""
        *layers, head = self._matrices()
        tape, hidden = [], inputs
        for depth, (layer, activation) in enumerate(zip(layers, self.activations, strict=True)):
            outputs = work.scratch(depth, len(inputs), layer.shape[1])
            if activation == "tanh":
                kept = _tanh_layer(layer, hidden, outputs)
            else:
                kept = torch.addmm(layer[-1], hidden, layer[:-1], out=work.scratch(("sums", depth), *outputs.shape))
                torch.ops.aten.silu.out(kept, out=outputs)
            tape.append((layer, hidden, ACTIVATIONS[activation], kept))
            hidden = outputs

        error = _head(head, hidden, skipped).sub_(targets.T)
        loss = torch.dot(error.view(-1), error.view(-1)) * weight
        error.mul_(2 * weight)

        gradient, width, ones = work.gradients[head], hidden.shape[1], work.scratch("ones", len(inputs))
        gradient[:width].add_(error.mm(hidden).T)
        gradient[-1].addmv_(error, ones)
        if skipped is not None:
            gradient[width:-1].add_(error.mm(skipped).T)

        error, above = error.T, head[:width]
        for turn, (layer, below, times_slope, kept) in enumerate(reversed(tape)):
            error = torch.mm(error, above.T, out=work.scratch(("error", turn % 2), *kept.shape))
            times_slope(error, kept, grad_input=error)
            gradient, above = work.gradients[layer], layer[:-1]
            gradient[:-1].addmm_(below.T, error)
            gradient[-1].addmv_(error.T, ones)
        return loss


def _tanh_layer(layer: Tensor, inputs: Tensor, out: Tensor | None = None) -> Tensor:
    """tanh z = 2σ(2z) − 1, and on a CPU the sigmoid is several times as fast as tanh."""
    sigmoids = torch.addmm(layer[-1], inputs, layer[:-1], beta=2, alpha=2, out=out).sigmoid_()
    return torch.add(_MINUS_ONE, sigmoids, alpha=2, out=out)


def _head(head: Tensor, hidden: Tensor, skipped: Tensor | None) -> Tensor:
    """Return (outputs, n): a product with few rows is several times as quick as one with few columns."""
    outputs = torch.addmm(head[-1:].T, head[: hidden.shape[1]].T, hidden.T)
    return outputs if skipped is None else outputs.addmm_(head[hidden.shape[1] : -1].T, skipped.T)
