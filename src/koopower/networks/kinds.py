"""The networks by the names that model files store. A new network is one more line here."""

from koopower.networks.ahead import Ahead
from koopower.networks.convolutions import ConvolutionalTrunk
from koopower.networks.custom import CustomTrunk
from koopower.networks.features import Architecture, Factory, Features
from koopower.networks.polynomials import Polynomials
from koopower.networks.separate import SeparateNetworks
from koopower.networks.trunk import PerceptronTrunk

KINDS: dict[str, type[Features]] = {
    "trunk": PerceptronTrunk,
    "custom": CustomTrunk,
    "conv": ConvolutionalTrunk,
    "separate": SeparateNetworks,
    "polynomial": Polynomials,
}


def build_network(architecture: Architecture, factory: Factory | None = None) -> Features:
    """Return the network in float64 and in evaluation mode, with weights that are still to be drawn or loaded."""
    network = KINDS[architecture.kind](architecture, factory)
    return (Ahead.around(network, architecture) if architecture.ahead else network).eval()
