"""A trunk of convolutions, for states that have a shape."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call

from koopower.data.schema import Schema
from koopower.errors import InputError
from koopower.networks.encoder import Encoder
from koopower.networks.features import Architecture, Factory
from koopower.networks.trunk import Trunk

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

    @torch.no_grad()
    def lay_out(self, schema: Schema, encoder: Encoder) -> None:
        sides, spreads = self.architecture.picture[2:], encoder.scale.numpy()
        pool = getattr(nn.functional, f"adaptive_avg_pool{len(sides)}d")
        for row, column, spread in zip(self.layout, schema.kept, np.nan_to_num(spreads, posinf=0), strict=True):
            move = spread * (np.arange(len(schema.columns)) == column)
            values = move if schema.basis is None else schema.basis.directions @ move
            row.copy_(pool(torch.from_numpy(np.nan_to_num(schema.layout.picture(values))), sides).flatten())
        by_channel = self.layout.view(len(self.layout), self.architecture.picture[1], -1)
        by_channel /= by_channel.square().sum(dim=0).mean(dim=1, keepdim=True).sqrt().clamp(min=1e-100)

    @torch.no_grad()
    def initialize(self, gain: float | None, generator: torch.Generator, inputs: Tensor) -> None:
        """Scale each layer so that its outputs have the same spread on these inputs."""
        super().initialize(gain, generator, inputs)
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
