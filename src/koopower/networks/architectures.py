"""The networks, by the names that model files store. A new one is one more line in KINDS.

Most are trunks, which all functions share: hidden features and the inputs themselves, under one linear head.
"""

import copy
import math
from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn
from torch.func import functional_call

from koopower.data.dataset import Dataset
from koopower.data.schema import Schema
from koopower.errors import InputError
from koopower.linalg.bases import leading_directions
from koopower.networks.features import Architecture, Encoder, Factory, Features, Workspace
from koopower.networks.perceptron import Perceptron

LINEAR_SHARE = 0.01  # of the ridge, on the features that are the state itself

MAX_LINEAR = 128  # keeps the cost linear in the dimension of the state; stored weights hold for this number only


class Trunk(Features):
    """The features are ``hidden``, of the last of the widths, and then ``linear``. A subclass gives the former.

    With the inputs among the features, their span includes that of linear DMD.
    """

    components: Tensor | None
    last_layer: Tensor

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
        return self.last_layer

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

    def accumulate(self, inputs: Tensor, targets: Tensor, weight: float, work: Workspace) -> Tensor:
        """This uses autograd. A subclass may have a quicker gradient of its own."""
        with torch.enable_grad():
            outputs = torch.addmm(self.head[-1], self(inputs), self.head[:-1])
            loss = weight * (outputs - targets).square().sum()
        gradients = torch.autograd.grad(loss, list(work.gradients), materialize_grads=True)
        for total, gradient in zip(work.gradients.values(), gradients, strict=True):
            total.add_(gradient)
        return loss.detach()


STEADY_FAN_IN = 32  # a first layer with very many inputs learns at the pace of one with so many
UNFOCUSED = 0.03  # what is left of the random weights of a focused start
THRESHOLDS = 3.0  # spreads its units over the values of a standardised function


class PerceptronTrunk(Trunk):
    """The default network: one multilayer perceptron.

    To look ahead, it is given rows of twice the width: a later state for the hidden layers, and then the state itself.
    """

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

    def initialize(self, gain: float | None, generator: torch.Generator, dataset: Dataset, encoder: Encoder) -> None:
        super().initialize(gain, generator, dataset, encoder)
        self.perceptron.initialize(gain, generator)

    def rescaled(self, factor: float) -> Self:
        """Smaller first weights make the features nearly polynomials, which suit analytic eigenfunctions."""
        rescaled = copy.deepcopy(self)
        rescaled.perceptron.layers[0].data[:-1] *= factor
        return rescaled

    def focused(self, slow: ndarray) -> Self:
        """Turn each first unit mostly along one of some functions, given as coefficients of [1, linear features]."""
        focused = copy.deepcopy(self)
        first = focused.perceptron.layers[0].data
        own = torch.from_numpy(slow[:, np.arange(first.shape[1]) % slow.shape[1]]).to(first)
        sizes, thresholds = first[:-1].norm(dim=0) * first[0].sign(), THRESHOLDS * first[-1]
        first[:-1] *= UNFOCUSED
        first[:-1] += sizes * (own[1:] if self.components is None else self.components @ own[1:])
        first[-1] = sizes * own[0] + thresholds
        return focused

    def parameter_groups(self) -> list[dict[str, Any]]:
        """Each weight moves by about the learning rate, so a layer with very many inputs needs a smaller one."""
        if self.architecture.inputs <= MAX_LINEAR:
            return super().parameter_groups()
        first, *rest = self.parameters()
        return [{"params": [first], "share": STEADY_FAN_IN / self.architecture.inputs}, {"params": rest, "share": 1.0}]

    def accumulate(self, inputs: Tensor, targets: Tensor, weight: float, work: Workspace) -> Tensor:
        seen = inputs[:, : self.architecture.inputs]
        return self.perceptron.accumulate(seen, self.linear(inputs), targets, weight, work)


MOST_PIXELS = 1024  # of one channel; a finer field is averaged down to them
SMALLEST_SIDE = 6  # a layer halves each longer one
FIRST_FILTERS, MOST_FILTERS = 8, 32
PICTURES = 256  # that are convolved at once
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

    def hidden(self, inputs: Tensor) -> Tensor:
        """Convolutions in double precision take ten times as long, so they are used only for a user's gradients."""
        if torch.is_grad_enabled() or inputs.dtype != torch.float64:
            return self.dense(self.filters(self._pictures(inputs)))
        weights = {name: values.float() for name, values in self.filters.named_parameters()}
        chunks = map(self._pictures, inputs.float().split(PICTURES))
        return torch.cat([self.dense(functional_call(self.filters, weights, chunk).double()) for chunk in chunks])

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
        values = self._pictures(inputs[:: 1 + len(inputs) // PICTURES])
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


# Networks without a shared head


class SeparateNetworks(Features):
    """One complex-valued perceptron for each function. Features 2j and 2j + 1 are Re and Im of function j."""

    def __init__(self, architecture: Architecture, factory: Factory | None = None) -> None:
        super().__init__(architecture)
        self.perceptrons: Any = nn.ModuleList(
            Perceptron(architecture.inputs, architecture.widths, architecture.activations, outputs=2)
            for _ in range(architecture.outputs)
        )

    @classmethod
    def count_features(cls, architecture: Architecture) -> int:
        return 2 * architecture.outputs

    @classmethod
    def count_weights(cls, architecture: Architecture) -> int:
        return architecture.outputs * super().count_weights(architecture)

    def initialize(self, gain: float | None, generator: torch.Generator, dataset: Dataset, encoder: Encoder) -> None:
        for perceptron in self.perceptrons:
            perceptron.initialize(gain, generator)

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.cat([perceptron(inputs) for perceptron in self.perceptrons], dim=1)

    def accumulate(self, inputs: Tensor, targets: Tensor, weight: float, work: Workspace) -> Tensor:
        # No weight is shared and AdamW treats each alone, so one fit of the sum is m independent fits.
        parts = zip(self.perceptrons, targets.split(2, dim=1), strict=True)
        losses = [perceptron.accumulate(inputs, None, part, weight, work) for perceptron, part in parts]
        return torch.stack(losses).sum()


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
