"""A multilayer perceptron with a hand-written gradient of the squared error."""

from itertools import pairwise

import torch
from torch import Tensor, nn

ACTIVATIONS = ("tanh", "silu")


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

    def hidden(self, inputs: Tensor, tape: list[tuple[Tensor, Tensor]] | None = None) -> Tensor:
        """Return the last hidden layer. ``tape`` gets each layer's input, and what its derivative needs."""
        for layer, activation in zip(self.layers._parameters.values(), self.activations, strict=False):
            assert layer is not None
            if activation == "tanh":
                # tanh z = 2σ(2z) − 1, and on a CPU the sigmoid is several times as fast as tanh.
                sigmoid = torch.addmm(layer[-1], inputs, layer[:-1], beta=2, alpha=2).sigmoid_()
                outputs = kept = torch.add(_MINUS_ONE, sigmoid, alpha=2)
            else:
                kept = torch.addmm(layer[-1], inputs, layer[:-1])
                outputs = nn.functional.silu(kept)
            if tape is not None:
                tape.append((inputs, kept))
            inputs = outputs
        return inputs

    def forward(self, inputs: Tensor, skipped: Tensor | None = None) -> Tensor:
        return self._head(self.layers[-1], self.hidden(inputs), skipped)

    @staticmethod
    def _head(head: Tensor, hidden: Tensor, skipped: Tensor | None) -> Tensor:
        outputs = torch.addmm(head[-1], hidden, head[: hidden.shape[1]])
        return outputs if skipped is None else outputs.addmm_(skipped, head[hidden.shape[1] : -1])

    @torch.no_grad()
    def accumulate(self, inputs: Tensor, skipped: Tensor | None, targets: Tensor, weight: float) -> Tensor:
        """Return weight × Σ (output − target)², and add its gradient to each layer's ``grad``.

        This equals autograd's gradient, without its graph, its temporaries and its slow tanh.
        """
        *layers, head = [layer for layer in self.layers._parameters.values() if layer is not None]
        tape: list[tuple[Tensor, Tensor]] = []
        hidden = self.hidden(inputs, tape)
        width, gradient = hidden.shape[1], _gradient(head)
        error = self._head(head, hidden, skipped).sub_(targets)
        loss = torch.dot(error.view(-1), error.view(-1)) * weight
        error.mul_(2 * weight)
        ones = error.new_ones(len(error))
        gradient[:width].T.addmm_(error.T, hidden)
        gradient[-1].addmv_(error.T, ones)
        if skipped is not None:
            gradient[width:-1].addmm_(skipped.T, error)
        error = error @ head[:width].T
        for depth in reversed(range(len(layers))):
            layer, (below, kept) = layers[depth], tape[depth]
            _DERIVATIVES[self.activations[depth]](error, kept, grad_input=error)
            gradient = _gradient(layer)
            gradient[:-1].addmm_(below.T, error)
            gradient[-1].addmv_(error.T, ones)
            if depth:
                error = error @ layer[:-1].T
        return loss


_MINUS_ONE = torch.tensor(-1.0)
_DERIVATIVES = {"tanh": torch.ops.aten.tanh_backward.grad_input, "silu": torch.ops.aten.silu_backward.grad_input}


def _gradient(layer: Tensor) -> Tensor:
    if layer.grad is None:
        layer.grad = torch.zeros_like(layer)
    return layer.grad
