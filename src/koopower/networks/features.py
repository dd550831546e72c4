"""The three kinds of network. Each maps inputs to real features, of which eigenfunctions are combinations."""

import math
from dataclasses import dataclass, field
from itertools import combinations_with_replacement, pairwise

import torch
from torch import Tensor, nn

from koopower.networks.perceptron import Perceptron, Workspace

MAX_SKIP = 128


@dataclass(frozen=True)
class Architecture:
    """All that is needed to rebuild a network. ``outputs`` counts the columns of a head, or separate networks."""

    kind: str
    inputs: int
    outputs: int
    widths: list[int] = field(default_factory=list)
    activations: list[str] = field(default_factory=list)
    degree: int = 0

    @property
    def features(self) -> int:
        """The number of features, without the constant."""
        if self.kind == "polynomial":
            return math.comb(self.inputs + self.degree, self.degree) - 1
        return 2 * self.outputs if self.kind == "separate" else self.widths[-1] + min(self.inputs, MAX_SKIP)

    @property
    def parameters(self) -> int:
        count = sum((a + 1) * b for a, b in pairwise([self.inputs, *self.widths]))
        return count * self.outputs if self.kind == "separate" else count

    def build(self) -> "Network":
        return {"trunk": SharedTrunk, "separate": SeparateNetworks, "polynomial": Polynomials}[self.kind](self)


class Network(nn.Module):
    """``forward`` takes (n, inputs) to (n, features)."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture

    def accumulate(self, inputs: Tensor, targets: Tensor, weight: float, work: Workspace) -> Tensor:
        """Return weight × Σ (output − target)², and add its gradient to those of ``work``."""
        raise TypeError(f"{type(self).__name__} has nothing to train.")


class SharedTrunk(Network):
    """One perceptron for all functions. Its features are the last hidden layer and, skipping it, the inputs.

    With the inputs among the features, the span includes that of linear DMD. Of more than MAX_SKIP inputs, only the
    leading principal components skip, which keeps the cost linear in the dimension.
    """

    components: Tensor | None

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        inputs, skip = architecture.inputs, min(architecture.inputs, MAX_SKIP)
        self.perceptron = Perceptron(inputs, architecture.widths, architecture.activations, architecture.outputs, skip)
        self.register_buffer("components", torch.zeros(inputs, skip, dtype=torch.float64) if inputs > skip else None)

    def skipped(self, inputs: Tensor) -> Tensor:
        return inputs if self.components is None else inputs @ self.components

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.cat([self.perceptron.hidden(inputs), self.skipped(inputs)], dim=1)

    def accumulate(self, inputs: Tensor, targets: Tensor, weight: float, work: Workspace) -> Tensor:
        return self.perceptron.accumulate(inputs, self.skipped(inputs), targets, weight, work)


class SeparateNetworks(Network):
    """One complex-valued perceptron for each function. Features 2j and 2j + 1 are Re and Im of function j."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        shape = architecture.inputs, architecture.widths, architecture.activations, 2
        self.perceptrons = nn.ModuleList(Perceptron(*shape) for _ in range(architecture.outputs))

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.cat([perceptron(inputs) for perceptron in self.perceptrons], dim=1)

    def accumulate(self, inputs: Tensor, targets: Tensor, weight: float, work: Workspace) -> Tensor:
        # No parameter is shared and AdamW treats each alone, so one fit of the sum is m independent fits.
        parts = zip(self.perceptrons, targets.split(2, dim=1), strict=True)
        return torch.stack([one.accumulate(inputs, None, part, weight, work) for one, part in parts]).sum()  # type: ignore[operator]


class Polynomials(Network):
    """All monomials of the inputs up to a total degree: the dictionary of EDMD."""

    def forward(self, inputs: Tensor) -> Tensor:
        monomials: dict[tuple[int, ...], Tensor] = {(): torch.ones_like(inputs[:, 0])}
        for degree in range(1, self.architecture.degree + 1):
            for factors in combinations_with_replacement(range(self.architecture.inputs), degree):
                monomials[factors] = monomials[factors[:-1]] * inputs[:, factors[-1]]
        return torch.stack(list(monomials.values())[1:], dim=1)
