"""Networks that all functions share: hidden features and the inputs themselves, under one linear head."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call

from koopower.data.dataset import Dataset
from koopower.data.schema import Schema
from koopower.errors import InputError
from koopower.linalg.bases import leading_directions
from koopower.networks.encoder import Encoder
from koopower.networks.features import Architecture, Factory, Features

LINEAR_SHARE = 0.01  # of the ridge, on the features that are the state itself

MAX_LINEAR = 128  # which keeps the cost linear in the dimension of the state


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

    def initialize(self, gain: float | None, generator: torch.Generator, dataset: Dataset, encoder: Encoder) -> None:
        if self.components is not None:
            directions = leading_directions(encoder.probe(dataset.train).numpy(), MAX_LINEAR)
            self.components.copy_(torch.from_numpy(directions.copy()))

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.cat([self.hidden(inputs), self.linear(inputs)], dim=1)

    def outputs(self, inputs: Tensor) -> Tensor:
        return torch.addmm(self.head[-1], self(inputs), self.head[:-1])


MOST_PIXELS = 1024  # of one channel; a finer field is averaged down to them
SMALLEST_SIDE = 6  # a layer halves each longer one
FIRST_FILTERS, MOST_FILTERS = 8, 32
TRIAL_STATES = CHUNK = 256
CONVOLUTIONS: dict[int, Callable[..., nn.Module]] = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}


def picture_shape(schema: Schema) -> list[int]:
    """Return the delays, the channels and the sides of the picture that the convolutions see."""
    if any(schema.periods):
        raise InputError("network=conv cannot take angles. Leave out network, or periodic.")
    channels, *sides = schema.layout.picture(np.zeros(len(schema.given.columns))).shape
    if len(sides) > len(CONVOLUTIONS) or max(sides) <= SMALLEST_SIDE:
        raise InputError(
            f"network=conv needs a field of 1 to 3 dimensions with a side of over {SMALLEST_SIDE} points, but a state "
            f"has the shape {tuple(sides)}. Set time_axis, so that all other axes are one state, or leave out network."
        )
    while math.prod(sides) > MOST_PIXELS:
        sides[int(np.argmax(sides))] = -(-max(sides) // 2)
    return [schema.delays, channels, *sides]


class ConvolutionalTrunk(Trunk):
    """It lays each row of a state out as a picture, halves that by strided convolutions, and ends in dense layers.

    Of a compressed state, the picture is what the principal components give, so it has less noise than the data.
    """

    layout: Tensor

    def __init__(self, architecture: Architecture, factory: Factory | None = None) -> None:
        super().__init__(architecture)
        delays, channels, *sides = architecture.picture
        self.register_buffer("layout", torch.zeros(architecture.inputs // delays, channels * math.prod(sides)))
        self.filters, width = _filters(delays * channels, sides)
        self.dense = nn.Sequential()
        for outputs in architecture.widths:
            self.dense.extend([nn.Linear(width, outputs), nn.SiLU()])
            width = outputs
        self.dense[-1] = nn.Tanh()
        self.last_layer = nn.Parameter(torch.zeros(self.count_features(architecture) + 1, architecture.outputs))
        self.double()

    @classmethod
    def count_weights(cls, architecture: Architecture) -> int:
        """A filter's weight counts once for each pixel that it acts on, as it does in time and memory."""
        return super().count_weights(architecture) + 16 * FIRST_FILTERS * math.prod(architecture.picture)

    @property
    def head(self) -> Tensor:
        return self.last_layer

    def hidden(self, inputs: Tensor) -> Tensor:
        """Convolutions in double precision take ten times as long, so they are used only for a user's gradients."""
        if torch.is_grad_enabled() or inputs.dtype != torch.float64:
            return self.dense(self.filters(self._pictures(inputs)))
        weights = {name: values.float() for name, values in self.filters.named_parameters()}
        chunks = (functional_call(self.filters, weights, self._pictures(one)) for one in inputs.float().split(CHUNK))
        return torch.cat([self.dense(chunk.double()) for chunk in chunks])

    def _lay_out(self, schema: Schema, encoder: Encoder) -> None:
        """Find the picture that each input draws."""
        sides, spreads = self.architecture.picture[2:], encoder.scale.numpy()
        pool = getattr(nn.functional, f"adaptive_avg_pool{len(sides)}d")
        for row, column, spread in zip(self.layout, schema.kept, np.nan_to_num(spreads, posinf=0), strict=True):
            move = spread * (np.arange(len(schema.columns)) == column)
            values = move if schema.basis is None else schema.basis.directions @ move
            row.copy_(pool(torch.from_numpy(np.nan_to_num(schema.layout.picture(values))), sides).flatten())
        by_channel = self.layout.view(len(self.layout), self.architecture.picture[1], -1)
        by_channel /= by_channel.square().sum(dim=0).mean(dim=1, keepdim=True).sqrt().clamp(min=1e-100)

    @torch.no_grad()
    def initialize(self, gain: float | None, generator: torch.Generator, dataset: Dataset, encoder: Encoder) -> None:
        """Scale each layer so that its outputs have the same spread on a sample of the states."""
        super().initialize(gain, generator, dataset, encoder)
        self._lay_out(dataset.schema, encoder)
        inputs = encoder.probe(dataset.train)
        values = self._pictures(inputs[:: 1 + len(inputs) // TRIAL_STATES])
        for layer in (*self.filters, *self.dense):
            if isinstance(weight := getattr(layer, "weight", None), Tensor):
                weight.normal_(generator=generator)
                weight /= layer(values).std(dim=0).square().mean().sqrt().clamp(min=1e-12)
            values = layer(values)

    def _pictures(self, inputs: Tensor) -> Tensor:
        delays, channels, *sides = self.architecture.picture
        pixels = inputs.reshape(-1, len(self.layout)) @ self.layout.to(inputs.dtype)
        return pixels.reshape(-1, delays * channels, *sides)


def _filters(channels: int, sides: list[int]) -> tuple[nn.Sequential, int]:
    """Return the layers, and how many values they give."""
    layers, filters = nn.Sequential(), FIRST_FILTERS
    while max(sides) > SMALLEST_SIDE:
        strides = [2 if side > SMALLEST_SIDE else 1 for side in sides]
        kernel = [stride + 2 for stride in strides]
        layers.extend([CONVOLUTIONS[len(sides)](channels, filters, kernel, strides, padding=1), nn.SiLU()])
        sides = [side // stride for side, stride in zip(sides, strides, strict=True)]
        channels, filters = filters, min(2 * filters, MOST_FILTERS)
    return layers.append(nn.Flatten()), channels * math.prod(sides)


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
