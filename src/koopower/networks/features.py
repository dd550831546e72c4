"""From states to features: an encoder standardises them, and a network maps them to real features.

Eigenfunctions are combinations of those. ``Features`` is the seam of the networks.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

from koopower.data.dataset import Dataset
from koopower.data.pairs import Pairs
from koopower.data.schema import Schema

PROBE_STATES = 2000


class Encoder(nn.Module):
    """Drop redundant columns, turn each angle into its cosine and sine, and give the rest zero mean and unit spread.

    It works in float64, so that a large offset costs no digits.
    """

    plain: Tensor
    angles: Tensor
    frequencies: Tensor
    center: Tensor
    scale: Tensor

    def __init__(self, schema: Schema) -> None:
        super().__init__()
        self.delays, self.columns = schema.delays, len(schema.columns)
        plain = [j for j in schema.kept if not schema.periods[j]]
        angles = [j for j in schema.kept if schema.periods[j]]
        frequencies = [2 * math.pi / schema.periods[j] for j in angles]
        self.register_buffer("plain", torch.tensor(plain, dtype=torch.long), persistent=False)
        self.register_buffer("angles", torch.tensor(angles, dtype=torch.long), persistent=False)
        self.register_buffer("frequencies", torch.tensor(frequencies, dtype=torch.float64), persistent=False)
        self.register_buffer("center", torch.zeros(len(plain), dtype=torch.float64))
        self.register_buffer("scale", torch.ones(len(plain), dtype=torch.float64))
        self.outputs = self.delays * (len(plain) + 2 * len(angles))

    def calibrate(self, pairs: Pairs, units: Callable[[ndarray], ndarray] = np.asarray) -> "Encoder":
        """Take the centre and the scale of each column from the states of ``pairs``."""
        plain = self.plain.numpy()
        origin = pairs.take(np.arange(1))[0][0, -self.columns :][plain]
        sums = np.zeros((2, len(plain)))
        for states, _ in pairs.chunks():
            shifted = states[:, -self.columns :][:, plain] - origin
            sums += shifted.sum(axis=0), np.einsum("ij,ij->j", shifted, shifted)
        mean, square = sums / len(pairs)
        spread = units(np.sqrt(np.maximum(square - mean**2, 0)))
        self.center = torch.from_numpy(origin + mean)
        # A column that varies only outside the training states cannot be learned from: it is switched off.
        self.scale = torch.from_numpy(np.where(spread > 0, spread, np.inf))
        return self

    def forward(self, states: Tensor) -> Tensor:
        """(n, delays × columns) to (n, outputs)."""
        # len(states) would fix the batch size in an exported trace.
        rows = states.to(self.center.dtype).reshape(states.shape[0], self.delays, self.columns)
        encoded = ((rows if len(self.plain) == self.columns else rows[..., self.plain]) - self.center) / self.scale
        if len(self.angles):
            phases = rows[..., self.angles] * self.frequencies
            encoded = torch.cat([encoded, math.sqrt(2) * phases.cos(), math.sqrt(2) * phases.sin()], dim=2)
        return encoded.flatten(1)

    def probe(self, pairs: Pairs) -> Tensor:
        """Return a sample of the encoded states."""
        return self(torch.from_numpy(pairs.sample(PROBE_STATES)[0]))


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

    ``kind`` is its name in ``architectures.KINDS``. ``outputs`` counts the functions that a fit regresses.
    Convolutions see a ``picture`` of so many delays, channels and pixels along each side. The network may see each
    state so many steps ``ahead``. Only in files of earlier versions is that by a flow of its own, of ``flow_units``.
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

    def accumulate(self, inputs: Tensor, targets: Tensor, weight: float, work: Workspace) -> Tensor:
        """Return a fit's loss, weight × Σ (output − target)², and add its gradient to those of ``work``."""
        raise NotImplementedError
