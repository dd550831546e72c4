"""The networks by the names that model files store. A new network is one more line in KINDS."""

import math
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from koopower.networks.features import Architecture, Factory, Features
from koopower.networks.perceptron import PerceptronTrunk, SeparateNetworks
from koopower.networks.trunk import ConvolutionalTrunk, CustomTrunk


class Polynomials(Features):
    """All monomials of the inputs up to a total degree. There is nothing to train."""

    @classmethod
    def count_features(cls, architecture: Architecture) -> int:
        return math.comb(architecture.inputs + architecture.degree, architecture.degree) - 1

    def forward(self, inputs: Tensor) -> Tensor:
        monomials: dict[tuple[int, ...], Tensor] = {(): torch.ones_like(inputs[:, 0])}
        for degree in range(1, self.architecture.degree + 1):
            for factors in combinations_with_replacement(range(self.architecture.inputs), degree):
                monomials[factors] = monomials[factors[:-1]] * inputs[:, factors[-1]]
        return torch.stack(list(monomials.values())[1:], dim=1)


KINDS: dict[str, type[Features]] = {
    "trunk": PerceptronTrunk,
    "custom": CustomTrunk,
    "conv": ConvolutionalTrunk,
    "separate": SeparateNetworks,
    "polynomial": Polynomials,
}


def build_network(architecture: Architecture, factory: Factory | None = None) -> Features:
    """Return the network in float64 and in evaluation mode, with weights that are still to be drawn or loaded."""
    return KINDS[architecture.kind](architecture, factory).eval()
