"""Networks that all functions share: hidden features and the inputs themselves, under one linear head."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from koopower.linalg.bases import leading_directions
from koopower.networks.features import Architecture, Factory, Features, Workspace
from koopower.networks.perceptron import Perceptron

LINEAR_SHARE = 0.01  # of the ridge, on the features that are the state itself

MAX_LINEAR = 128  # which keeps the cost linear in the dimension of the state
WIDE_FAN_IN = 128
STEADY_FAN_IN = 32
UNFOCUSED = 0.03  # what is left of the random weights of a focused start
THRESHOLDS = 3.0  # spreads its units over the values of a standardised function


class Trunk(Features):
    """The features are ``hidden``, of the last of the widths, and then ``linear``. A subclass gives the former.

    With the inputs among the features, their span includes that of linear DMD.
    """

    components: Tensor | None

    def __init__(self, architecture: Architecture, factory: Factory | None = None) -> None:
        super().__init__(architecture)
        self.linear_count = min(architecture.inputs, MAX_LINEAR)
        compressed = architecture.inputs > MAX_LINEAR
        components = torch.zeros(architecture.inputs, MAX_LINEAR, dtype=torch.float64) if compressed else None
        self.register_buffer("components", components)

    @classmethod
    def count_features(cls, architecture: Architecture) -> int:
        return architecture.widths[-1] + min(architecture.inputs, MAX_LINEAR)

    @property
    def head(self) -> Tensor:
        """The (features + 1, outputs) last layer, whose last row is the bias."""
        raise NotImplementedError

    def hidden(self, inputs: Tensor) -> Tensor:
        raise NotImplementedError

    def linear(self, inputs: Tensor) -> Tensor:
        """Return the inputs, or their leading principal components if there are more than MAX_LINEAR."""
        return inputs if self.components is None else inputs @ self.components

    def initialize(self, gain: float | None, generator: torch.Generator, inputs: Tensor) -> None:
        if self.components is not None:
            directions = leading_directions(inputs.numpy(), MAX_LINEAR)
            self.components.copy_(torch.from_numpy(directions.copy()))

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.cat([self.hidden(inputs), self.linear(inputs)], dim=1)

    def outputs(self, inputs: Tensor) -> Tensor:
        return torch.addmm(self.head[-1], self(inputs), self.head[:-1])


class PerceptronTrunk(Trunk):
    """The default network: one multilayer perceptron.

    To look ahead, it is given rows of twice the width: a later state for the hidden layers, and then the state itself.
    """

    may_look_ahead = True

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

    def frozen_hidden(self) -> Callable[[ndarray], ndarray]:
        return self.perceptron.frozen_hidden()

    def initialize(self, gain: float | None, generator: torch.Generator, inputs: Tensor) -> None:
        super().initialize(gain, generator, inputs)
        self.perceptron.initialize(gain, generator)

    def rescaled(self, factor: float) -> Self:
        """Smaller first weights make the features nearly polynomials, which suit analytic eigenfunctions."""
        rescaled = copy.deepcopy(self)
        rescaled.perceptron.layers[0].data[:-1] *= factor
        return rescaled

    def focused_copies(self, slow: ndarray) -> Iterator[Self]:
        """Each unit of the first layer looks along one of the functions in turn, and a little along all else."""
        focused = copy.deepcopy(self)
        first = focused.perceptron.layers[0].data
        own = torch.from_numpy(slow[:, np.arange(first.shape[1]) % slow.shape[1]]).to(first)
        sizes, thresholds = first[:-1].norm(dim=0) * first[0].sign(), THRESHOLDS * first[-1]
        first[:-1] *= UNFOCUSED
        first[:-1] += sizes * (own[1:] if self.components is None else self.components @ own[1:])
        first[-1] = sizes * own[0] + thresholds
        yield focused

    def parameter_groups(self) -> list[dict[str, Any]]:
        """Each weight moves by about the learning rate, so a layer with very many inputs needs a smaller one."""
        if self.architecture.inputs <= WIDE_FAN_IN:
            return super().parameter_groups()
        first, *rest = self.parameters()
        return [{"params": [first], "share": STEADY_FAN_IN / self.architecture.inputs}, {"params": rest, "share": 1.0}]

    def accumulate(self, inputs: Tensor, targets: Tensor, weight: float, work: Workspace) -> Tensor:
        seen = inputs[:, : self.architecture.inputs]
        return self.perceptron.accumulate(seen, self.linear(inputs), targets, weight, work)
