"""What only model files of versions 2 and 3 hold: a step on the network's features, and a flow to look ahead along.

Nothing fits either any more. The stored weights mean something only against exactly these regressors, in this order,
so none of the numbers here may ever change.
"""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from itertools import combinations_with_replacement
from typing import ClassVar, Self, cast

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

from koopower.checks import require_memory
from koopower.data.schema import Inputs, Schema
from koopower.dynamics.backtests import Scenarios, observed
from koopower.dynamics.flow import Flow
from koopower.dynamics.step import DIFFERENCE, Dynamics, derivatives, offsets
from koopower.forecast.predictors import FreeRun
from koopower.model.parts import ModelParts
from koopower.model.privacy import rounded_outwards
from koopower.networks.architectures import MAX_LINEAR
from koopower.networks.eigenfunctions import Eigenfunctions, encoded
from koopower.networks.features import Architecture, Features

MOST_FACTORS = {2: 10, 3: 6}  # of the monomials of each degree
MOST_GAINS = 4  # inputs whose effect may depend on all features, and coordinates on which a bend may depend
MOST_BENT_VALUES = 12  # of a pair's inputs, the newest
KNOTS = 11  # evenly within the range of an input, at which its effect may bend
INPUT_ROOM = 0.02  # of half an input's range


class AlongFlow(Features):
    """A ``trunk`` whose hidden layers see each encoded state so many steps along a flow."""

    def __init__(self, trunk: Features, architecture: Architecture) -> None:
        super().__init__(architecture)
        size, units = architecture.inputs, architecture.flow_units
        self.trunk, self.advance, self.linear_count = trunk, nn.Module(), size
        shapes = {"inner": (units, size + 1), "outer": (size, units + size + 1), "center": (size,), "scale": ()}
        for name, shape in shapes.items():
            self.advance.register_buffer(name, torch.zeros(shape, dtype=torch.float64))

    def step(self, states: Tensor) -> Tensor:
        """These weights have the 1 of a point last, and a Flow has it first."""
        of_units, of_point = self.advance.get_buffer("outer").tensor_split([self.architecture.flow_units], dim=1)
        outer = nn.functional.pad(torch.cat([of_units, of_point.roll(1, dims=1)], dim=1), (0, 0, 1, 0))
        flow = Flow(self.advance.get_buffer("inner").roll(1, dims=1), outer)
        return flow(torch.cat([torch.ones_like(states[:, :1]), states], dim=1))[:, 1:]

    def linear(self, inputs: Tensor) -> Tensor:
        return inputs

    def forward(self, inputs: Tensor) -> Tensor:
        later = inputs
        for _ in range(self.architecture.ahead):
            later = self.step(later)
        later = (later - self.advance.get_buffer("center")) / self.advance.get_buffer("scale")
        return torch.cat([self.trunk.hidden(later), inputs], dim=1)


class Group(IntEnum):
    """The kinds of regressor, by their numbers in a file."""

    STATE = 0  # 1, and the features that are linear in the state
    INPUTS = 1
    SQUARES = 2  # products of two of the state's levels and slopes over the window
    CUBES = 3
    PRODUCTS = 4  # those of the inputs, times each other and those of the state
    HIDDEN = 5  # the network's other features
    GAINS = 6  # the features, and the inputs, times each input
    BENDS = 7  # the distance of an input beyond each knot


@dataclass(frozen=True, eq=False)
class FeatureStep:
    """The new rows of a successor are the regressors of some ``groups``, times the ``weights``, on from the state.

    A state is first moved within the (2, d) ``limits``, and the inputs within their range. The rest of each acts
    through the ``linear_weights``. No row passes the (2, d) ``walls``. ``extent`` has the range of each column.
    """

    functions: Eigenfunctions
    schema: Schema
    extent: ndarray
    gain: ndarray
    groups: ndarray
    weights: ndarray
    limits: ndarray | None = None
    linear_weights: ndarray | None = None
    walls: ndarray | None = None

    def advance(self, states: ndarray, inputs: ndarray) -> ndarray:
        schema, count = self.schema, len(states)
        carried = np.logical_or(schema.periods, schema.delays * len(schema.kept) <= MAX_LINEAR)
        changes = self._changes(states, inputs).reshape(count, -1, len(carried))
        new = changes + carried * states[:, None, -len(carried) :]
        if self.walls is not None:
            new = new.clip(*self.walls)
        return np.hstack([states[:, new[0].size :], new.reshape(count, -1)])

    def start(self, scenarios: Scenarios) -> ndarray:
        gain, periods = self.gain.item(), self.schema.periods * self.schema.delays
        return observed(self.advance, scenarios.remembered(gain), gain, periods)[:, -1]

    def jacobians(self, states: ndarray, inputs: ndarray) -> tuple[ndarray, ndarray]:
        def advance(moved: ndarray) -> ndarray:
            return self.advance(moved[:, :size], moved[:, size:].reshape(len(moved), *inputs.shape[1:]))

        size, points = states.shape[1], np.hstack([states, _flat(inputs)])
        require_memory(64 * points.size * size, "Linearising so wide a state", "Reduce its columns first, as by POD.")
        spans = np.ptp(self.extent, axis=0)
        units = np.tile(np.where(spans > 0, spans, 1), self.schema.delays)
        if self.schema.inputs:
            units = np.append(units, np.tile(self.schema.inputs.scale, self.schema.inputs.rows))
        found = derivatives(advance, points, DIFFERENCE * units)
        return found[..., :size], found[..., size:]

    def arrays(self) -> dict[str, ndarray]:
        return {name: one for name, one in vars(self).items() if isinstance(one, ndarray) and name != "extent"}

    def _changes(self, states: ndarray, inputs: ndarray) -> ndarray:
        groups, described = set(self.groups), self.schema.inputs
        if self.limits is None:
            return self._regressors(states, inputs, groups) @ self.weights
        within, usual = states.reshape(-1, self.limits.shape[1]).clip(*self.limits).reshape(states.shape), inputs
        if described:
            room = INPUT_ROOM * described.scale
            usual = inputs.clip(described.low - room, described.high + room)
        changes = self._regressors(within, usual, groups) @ self.weights
        if (within != states).any() or (usual != inputs).any():
            linear = {Group.STATE, Group.INPUTS}
            rest = self._regressors(states, inputs, linear) - self._regressors(within, usual, linear)
            changes += rest @ self.linear_weights
        return changes

    @torch.inference_mode()
    def _regressors(self, states: ndarray, inputs: ndarray, groups: set[Group]) -> ndarray:
        """A network that has no linear features is lent the state. One that looks ahead gives a step of its flow."""
        schema, network = self.schema, self.functions.network
        coordinates = linear = encoded(self.functions, np.array(states))
        wide, hidden = coordinates.shape[1] > MAX_LINEAR, states[:, :0]
        if wide:
            linear = network.linear(torch.from_numpy(coordinates)).numpy()
            linear = linear if linear.shape[1] else coordinates[:, -MAX_LINEAR:]
        if groups & {Group.HIDDEN, Group.GAINS}:
            layers = network.step if isinstance(network, AlongFlow) else network.hidden
            hidden = layers(torch.from_numpy(coordinates)).numpy()
        terms = {Group.STATE: lambda: np.hstack([np.ones((len(states), 1)), linear]), Group.HIDDEN: lambda: hidden}
        if described := schema.inputs:
            applied = offsets(inputs, schema).reshape(inputs.shape)
            outline = linear[:, :0] if wide else _levels_and_slopes(linear.reshape(len(states), schema.delays, -1))
            terms |= {
                Group.INPUTS: lambda: _flat(applied),
                Group.SQUARES: lambda: _monomials(outline, 2),
                Group.CUBES: lambda: _monomials(outline, 3),
                Group.PRODUCTS: lambda: _mixed(outline, _levels_and_slopes(applied)),
                Group.GAINS: lambda: _gains(linear, hidden, applied, schema.lag),
                Group.BENDS: lambda: _bends(linear, applied, described),
            }
        return np.hstack([terms[group]() for group in sorted(groups & terms.keys())])


class FeatureRun(FreeRun):
    """A free run of such a step, which answers all that a forecast or a controller asks of a ``Dynamics``."""

    kind: ClassVar[str] = "stepping"

    @classmethod
    def restored(cls, arrays: dict[str, ndarray], functions: Eigenfunctions, schema: Schema) -> Self:
        own = {field.name: arrays[field.name] for field in fields(FeatureStep) if field.name in arrays}
        return cls(cast(Dynamics, FeatureStep(functions, schema, **own)))


def with_rounded_limits(parts: ModelParts) -> ModelParts:
    """Return a model of version 2 without the limits of its steps, from which recorded values could be worked out."""
    predictors, rows = list(parts.forecaster.predictors), parts.samples[:, -len(parts.schema.columns) :]
    for number, predictor in enumerate(predictors):
        if isinstance(predictor, FeatureRun) and (step := cast(FeatureStep, predictor.dynamics)).limits is not None:
            predictors[number] = FeatureRun(cast(Dynamics, replace(step, limits=rounded_outwards(step.limits, rows))))
    return replace(parts, forecaster=replace(parts.forecaster, predictors=tuple(predictors)))


def _mixed(state: ndarray, inputs: ndarray) -> ndarray:
    if state.shape[1] + inputs.shape[1] > MOST_FACTORS[2]:
        return state[:, :0]
    return np.hstack([_products(state, inputs), _monomials(inputs, 2)])


def _gains(linear: ndarray, hidden: ndarray, applied: ndarray, lag: int) -> ndarray:
    """With delays, the inputs of the step before act on the newest row as much as those of this step."""
    current = applied[:, -lag:].mean(axis=1)
    acting = np.hstack([current, applied[:, -lag - 1]]) if applied.shape[1] > lag else current
    if acting.shape[1] > MOST_GAINS:
        return _products(acting, linear[:, -MOST_BENT_VALUES:])
    return _products(acting, np.hstack([linear, current, hidden]))


def _bends(linear: ndarray, applied: ndarray, inputs: Inputs) -> ndarray:
    """Each hinge opens away from the reference, and upwards if it lies on it."""
    levels = np.linspace(inputs.low, inputs.high, KNOTS + 2)[1:-1]
    knots = ((levels - inputs.reference) / inputs.scale).T
    recent = applied[:, -max(1, MOST_BENT_VALUES // applied.shape[2]) :, :, None]
    hinges = np.maximum(np.where(knots < 0, knots - recent, recent - knots), 0)
    return np.hstack([_flat(hinges), _products(_flat(hinges[:, -1]), linear[:, -MOST_GAINS:])])


def _levels_and_slopes(windows: ndarray) -> ndarray:
    """Return the mean of each column of (n, rows, ·) windows and, if there are several rows, its slope."""
    rows = windows.shape[1]
    weights = np.array([np.ones(rows), np.linspace(-1, 1, rows)]) / rows
    return _flat(windows if rows == 1 else weights @ windows)


def _monomials(values: ndarray, degree: int) -> ndarray:
    if not 0 < values.shape[1] <= MOST_FACTORS[degree]:
        return values[:, :0]
    return values[:, [*combinations_with_replacement(range(values.shape[1]), degree)]].prod(axis=2)


def _flat(values: ndarray) -> ndarray:
    return values.reshape(len(values), -1)


def _products(first: ndarray, second: ndarray) -> ndarray:
    return _flat(first[:, :, None] * second[:, None, :])
