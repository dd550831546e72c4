"""A user's own module as the trunk."""

import torch
from torch import Tensor, nn

from koopower.errors import InputError
from koopower.networks.features import Architecture, Factory
from koopower.networks.trunk import Trunk

TRIAL_ROWS = 7


class CustomTrunk(Trunk):
    """The hidden features are the outputs of ``factory(inputs)``. Autograd trains it."""

    def __init__(self, architecture: Architecture, factory: Factory | None = None) -> None:
        super().__init__(architecture)
        if factory is None:
            raise InputError(
                "This model was trained with a network of your own, and its file holds the weights only. Name the "
                "function that builds it: koopower.load(path, network=build), or network.factory=nets.py:build."
            )
        self.module = _built(factory, architecture.inputs)
        shape = self.count_features(architecture) + 1, architecture.outputs
        self.last_layer = nn.Parameter(torch.zeros(shape, dtype=torch.float64))
        width = _width(self.module, architecture.inputs)
        if width != architecture.widths[-1]:
            raise InputError(
                f"The network has {width} outputs, but the model was trained with {architecture.widths[-1]}. "
                "Give the function that built it."
            )

    @property
    def head(self) -> Tensor:
        return self.last_layer

    def hidden(self, inputs: Tensor) -> Tensor:
        return self.module(inputs)


def output_width(factory: Factory, inputs: int) -> int:
    """Return the number of features that the user's network gives."""
    return _width(_built(factory, inputs), inputs)


def _built(factory: Factory, inputs: int) -> nn.Module:
    usage = "It must be a function build(n_inputs) that returns a torch.nn.Module."
    if isinstance(factory, nn.Module) or not callable(factory):
        raise InputError(f"The network was given as a {type(factory).__name__}. {usage}")
    try:
        module = factory(inputs)
    except Exception as error:
        raise InputError(f"The network's factory raised {error!r} for n_inputs={inputs}. {usage}") from error
    if not isinstance(module, nn.Module):
        raise InputError(f"The network's factory returned a {type(module).__name__}. {usage}")
    return module.double().eval()


@torch.no_grad()
def _width(module: nn.Module, inputs: int) -> int:
    usage = f"It must map (n, {inputs}) to real (n, features), in the dtype of its input."
    try:
        values = module(torch.zeros(TRIAL_ROWS, inputs, dtype=torch.float64))
    except Exception as error:
        raise InputError(f"The network raised {error!r}. {usage}") from error
    if not isinstance(values, Tensor):
        raise InputError(f"The network returned a {type(values).__name__}. {usage}")
    if values.ndim != 2 or len(values) != TRIAL_ROWS or values.is_complex():
        raise InputError(f"The network returned {values.dtype} {tuple(values.shape)} for n={TRIAL_ROWS}. {usage}")
    return values.shape[1]
