"""The paper's networks: one for each function."""

import torch
from torch import Tensor, nn

from koopower.networks.features import Architecture, Factory, Features, Workspace
from koopower.networks.perceptron import Perceptron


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

    def initialize(self, gain: float | None, generator: torch.Generator, inputs: Tensor) -> None:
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
