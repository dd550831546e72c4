"""A multilayer perceptron with a hand-written gradient of the squared error."""

from itertools import pairwise

import torch
from torch import Tensor, nn

ACTIVATIONS = ("tanh", "silu")
_MINUS_ONE = torch.tensor(-1.0)
_DERIVATIVES = {"tanh": torch.ops.aten.tanh_backward.grad_input, "silu": torch.ops.aten.silu_backward.grad_input}


class Workspace:
    """Gradients and scratch memory. Reusing the latter avoids page faults, which cost half a step.

    The gradients are views of ``message``, whose last two entries are free for the caller.
    """

    def __init__(self, weights: list[Tensor]) -> None:
        sizes = [layer.numel() for layer in weights]
        self.message = weights[0].new_zeros(sum(sizes) + 2)
        parts = self.message[:-2].split(sizes)
        self.gradients = {layer: part.view_as(layer) for layer, part in zip(weights, parts, strict=True)}
        self._scratch: dict[tuple[object, ...], Tensor] = {}

    def scratch(self, name: object, *shape: int) -> Tensor:
        if (key := (name, *shape)) not in self._scratch:
            self._scratch[key] = self.message.new_ones(shape)
        return self._scratch[key]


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
        for layer, activation in zip(self.layers, self.activations, strict=False):
            if activation == "tanh":
                # tanh z = 2σ(2z) − 1, and on a CPU the sigmoid is several times as fast as tanh.
                inputs = torch.addmm(layer[-1], inputs, layer[:-1], beta=2, alpha=2).sigmoid_()
                inputs = torch.add(_MINUS_ONE, inputs, alpha=2)
            else:
                inputs = nn.functional.silu(torch.addmm(layer[-1], inputs, layer[:-1]), inplace=True)
        return inputs

    def forward(self, inputs: Tensor, skipped: Tensor | None = None) -> Tensor:
        return _head(self.layers[-1], self.hidden(inputs), skipped).T

    @torch.no_grad()
    def accumulate(
        self, inputs: Tensor, skipped: Tensor | None, targets: Tensor, weight: float, work: Workspace
    ) -> Tensor:
        """Return weight × Σ (output − target)², and add its gradient to those of ``work``.

        This equals autograd's gradient, without its graph, its temporaries and its slow tanh.
        """
        *layers, head = self.layers.parameters()
        rows, tape = len(inputs), []
        for depth, (layer, activation) in enumerate(zip(layers, self.activations, strict=True)):
            kept = outputs = work.scratch(depth, rows, layer.shape[1])
            if activation == "tanh":
                torch.addmm(layer[-1], inputs, layer[:-1], beta=2, alpha=2, out=outputs).sigmoid_()
                torch.add(_MINUS_ONE, outputs, alpha=2, out=outputs)
            else:
                kept = torch.addmm(layer[-1], inputs, layer[:-1], out=work.scratch(~depth, *outputs.shape))
                torch.ops.aten.silu.out(kept, out=outputs)
            tape.append((layer, inputs, kept, _DERIVATIVES[activation]))
            inputs = outputs

        width, gradient, ones = inputs.shape[1], work.gradients[head], work.scratch("ones", rows)
        error = _head(head, inputs, skipped).sub_(targets.T)
        loss = torch.dot(error.view(-1), error.view(-1)) * weight
        error.mul_(2 * weight)
        gradient[:width].add_(error.mm(inputs).T)
        gradient[-1].addmv_(error, ones)
        if skipped is not None:
            gradient[width:-1].add_(error.mm(skipped).T)
        error, above = error.T, head[:width]
        for turn, (layer, below, kept, derivative) in enumerate(reversed(tape)):
            error = torch.mm(error, above.T, out=work.scratch("ab"[turn % 2], *kept.shape))
            derivative(error, kept, grad_input=error)
            gradient, above = work.gradients[layer], layer[:-1]
            gradient[:-1].addmm_(below.T, error)
            gradient[-1].addmv_(error.T, ones)
        return loss


def _head(head: Tensor, hidden: Tensor, skipped: Tensor | None) -> Tensor:
    """Return (outputs, n): a product with few rows is several times as quick as one with few columns."""
    outputs = torch.addmm(head[-1:].T, head[: hidden.shape[1]].T, hidden.T)
    return outputs if skipped is None else outputs.addmm_(head[hidden.shape[1] : -1].T, skipped.T)
