"""A user's own module as the trunk, and the trials that it must pass."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from koopower.errors import InputError
from koopower.networks.features import Architecture, Factory
from koopower.networks.trunk import Trunk

TRIAL_ROWS = 7
AGREEMENT = 1e-3  # of the features' size, which leaves room for single precision
SAME_FUNCTION = "Give the function that built it, as it was when the model was trained."


class CustomTrunk(Trunk):
    """The hidden features are the outputs of ``factory(inputs)``. Autograd trains it.

    Its state includes its values at some trial inputs, so that loading notices code that computes something else.
    """

    def __init__(self, architecture: Architecture, factory: Factory | None = None) -> None:
        super().__init__(architecture)
        if factory is None:
            raise InputError(
                "This model was trained with a network of your own, and its file holds the weights only. Name the "
                "function that builds it: koopower.load(path, network=build), or network.factory=nets.py:build."
            )
        self.module = _built(factory, architecture.inputs)
        width = _trial_values(self.module, _trial_inputs(architecture.inputs)).shape[1]
        if width != architecture.widths[-1]:
            raise InputError(f"The network has {width} outputs, not {architecture.widths[-1]}. {SAME_FUNCTION}")
        shape = self.count_features(architecture) + 1, architecture.outputs
        self.last_layer = nn.Parameter(torch.zeros(shape, dtype=torch.float64))
        self.register_load_state_dict_post_hook(_require_stored_values)

    @property
    def head(self) -> Tensor:
        return self.last_layer

    def hidden(self, inputs: Tensor) -> Tensor:
        return self.module(inputs)

    def get_extra_state(self) -> Tensor:
        inputs = _trial_inputs(self.architecture.inputs).to(self.last_layer)
        return _trial_values(copy.deepcopy(self.module).eval() if self.training else self.module, inputs)

    def set_extra_state(self, state: Tensor) -> None:
        self.stored_values = state


def checked_width(factory: Factory, inputs: int) -> int:
    """Return the number of the network's features, and refuse one that could not be trained, saved and loaded."""
    module, rebuilt, trial = _built(factory, inputs), _built(factory, inputs), _trial_inputs(inputs)
    values = _trial_values(module, trial)
    if not values.isfinite().all():
        raise InputError("The network gives NaN or infinity. Its inputs are standardised, so they can be negative.")
    _trial_values(rebuilt, trial)  # which gives lazy layers their shapes
    rebuilt.load_state_dict(module.state_dict())
    if not _agree(values, _trial_values(rebuilt, trial)):
        raise InputError(
            "The network depends on random values that are not in its state_dict, so it could not be saved. "
            "Keep them with register_buffer or as an nn.Parameter, and use dropout only in training mode."
        )
    if not _agree(values[:3], _trial_values(module, trial[:3])):
        raise InputError(
            "The network's features of one state depend on the others in its batch. "
            "Give batch normalisation track_running_stats=True, or use nn.LayerNorm."
        )
    _trial_values(module.float(), trial.float())
    return values.shape[1]


def _require_stored_values(trunk: CustomTrunk, mismatches: Any) -> None:
    if not mismatches.missing_keys and not _agree(trunk.stored_values, trunk.get_extra_state()):
        raise InputError(f"With the stored weights, the network does not give the stored values. {SAME_FUNCTION}")


def _agree(first: Tensor, second: Tensor) -> bool:
    return bool((first - second.to(first)).abs().max() <= AGREEMENT * first.abs().max())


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


def _trial_inputs(inputs: int) -> Tensor:
    """Return values that look random, and are the same in every version of torch."""
    counts = torch.arange(TRIAL_ROWS * inputs, dtype=torch.float64)
    return 1.5 * torch.sin(1 + counts**2).reshape(TRIAL_ROWS, inputs)


@torch.no_grad()
def _trial_values(module: nn.Module, inputs: Tensor) -> Tensor:
    usage = f"It must map (n, {inputs.shape[1]}) to real (n, features), in float32 and in float64."
    try:
        values = module(inputs)
    except Exception as error:
        raise InputError(f"The network raised {error!r}. {usage}") from error
    if not isinstance(values, Tensor):
        raise InputError(f"The network returned a {type(values).__name__}. {usage}")
    if values.ndim != 2 or len(values) != len(inputs) or values.dtype != inputs.dtype:
        found = f"{values.dtype} {tuple(values.shape)}"
        raise InputError(f"The network returned {found} for {inputs.dtype} {tuple(inputs.shape)}. {usage}")
    return values
