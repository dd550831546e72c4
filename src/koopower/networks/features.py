"""The seam of the networks: each maps inputs to real features, of which eigenfunctions are combinations."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from koopower.data.dataset import Dataset
from koopower.networks.encoder import Encoder


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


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
        """Return the tensor of this name and shape, which holds ones until it is written to."""
        key = (name, *shape)
        if key not in self._scratch:
            self._scratch[key] = self.message.new_ones(shape)
        return self._scratch[key]


Factory = Callable[[int], nn.Module]


@dataclass(frozen=True)
class Architecture:
    """The plain values from which a network is rebuilt.

    ``kind`` is its name in ``kinds.py``. ``outputs`` counts the functions that a fit regresses. Convolutions
    see a ``picture`` of so many delays, channels and pixels along each side. The network may see each state so many
    steps ``ahead``. Only in files of earlier versions is that by a flow of its own, which has ``flow_units``.
    """

    kind: str
    inputs: int
    outputs: int
    widths: list[int] = field(default_factory=list)
    activations: list[str] = field(default_factory=list)
    degree: int = 0
    picture: list[int] = field(default_factory=list)
    ahead: int = 0
    flow_units: int = 0


class Features(nn.Module):
    """``forward`` takes (n, inputs) to (n, features). ``factory`` is the user's code, for a network that has any.

    The last ``linear_count`` features are linear in the inputs, and compete with the rest as a model of their own.
    """

    linear_count = 0

    def __init__(self, architecture: Architecture, factory: Factory | None = None) -> None:
        super().__init__()
        self.architecture = architecture

    @classmethod
    def count_features(cls, architecture: Architecture) -> int:
        """Return the number of features, without the constant and without building the network."""
        raise NotImplementedError

    @classmethod
    def count_weights(cls, architecture: Architecture) -> int:
        """Return about how many weights the hidden layers have, without building them."""
        return sum((inputs + 1) * outputs for inputs, outputs in pairwise([architecture.inputs, *architecture.widths]))

    def initialize(self, gain: float | None, generator: torch.Generator, dataset: Dataset, encoder: Encoder) -> None:
        """Draw the first weights, for these data. By default they stay as they were built."""

    def hidden(self, inputs: Tensor) -> Tensor:
        """Return the features that are not the linear ones."""
        return self(inputs)

    def linear(self, inputs: Tensor) -> Tensor:
        """Return the linear features alone."""
        return inputs[:, :0]

    def parameter_groups(self) -> list[dict[str, Any]]:
        """Return the optimiser's groups. Each has the ``share`` of the learning rate that its ``params`` take."""
        return [{"params": [weights for weights in self.parameters() if weights.requires_grad], "share": 1.0}]

    def outputs(self, inputs: Tensor) -> Tensor:
        """Return the values that a fit regresses onto its targets."""
        return self(inputs)

    def accumulate(self, inputs: Tensor, targets: Tensor, weight: float, work: Workspace) -> Tensor:
        """Return weight × Σ (output − target)², and add its gradient to those of ``work``.

        This uses autograd. A network may override it with a quicker gradient of its own.
        """
        with torch.enable_grad():
            loss = weight * (self.outputs(inputs) - targets).square().sum()
        gradients = torch.autograd.grad(loss, list(work.gradients), materialize_grads=True)
        for total, gradient in zip(work.gradients.values(), gradients, strict=True):
            total.add_(gradient)
        return loss.detach()
