"""What the step of a state is regressed on: the network's features, and terms for the inputs."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cache, cached_property
from itertools import combinations_with_replacement

import numpy as np
import torch
from numpy import ndarray

from koopower.data.schema import Schema
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.networks.trunk import MAX_LINEAR

KNOTS = 11  # evenly within the range of an input, at which its effect may bend
MOST_BENT_VALUES = 12  # of a pair's inputs, the newest
MOST_GAINS = 4  # inputs whose effect may depend on all features; with more, it depends on the linear ones
MOST_COORDINATES = 4  # of the newest row, on which the bends of a lone input may depend
MOST_FACTORS = {2: 10, 3: 6}  # of the monomials of each degree; more would give over 56 of them


class Group(IntEnum):
    """Regressors that share a ridge."""

    STATE = 0  # 1, and the features that are linear in the state
    INPUTS = 1
    SQUARES = 2  # products of two of the state's levels and slopes over the window
    CUBES = 3
    PRODUCTS = 4  # those of the inputs, times each other and those of the state
    HIDDEN = 5  # the network's other features
    GAINS = 6  # the features, and the inputs, times each input
    BENDS = 7  # the distance of an input beyond each knot


LINEAR = (Group.STATE, Group.INPUTS)
QUADRATIC = (Group.SQUARES, Group.PRODUCTS)
POWERS = (Group.SQUARES, Group.CUBES)


@dataclass(frozen=True)
class _Factors:
    """The ``linear`` and ``hidden`` features of n states, and the (n, rows, p) ``offsets`` of their inputs."""

    linear: ndarray
    hidden: ndarray
    offsets: ndarray


@dataclass(frozen=True, eq=False)
class Regressors:
    """With ψ the features of a state and v the inputs less their reference: ψ, v, monomials, vψ and hinges of v.

    Only the ``used`` groups are computed. Without inputs there is ψ alone.
    """

    functions: Eigenfunctions
    schema: Schema
    used: tuple[Group, ...] = tuple(Group)

    def __reduce__(self) -> tuple[type, tuple]:
        """Leave out the cached functions, which cannot be pickled."""
        return Regressors, (self.functions, self.schema, self.used)

    def __call__(self, states: ndarray, inputs: ndarray) -> ndarray:
        """Return (n, regressors) for (n, ·) states and their (n, rows, p) inputs."""
        factors = self._factors(states, inputs)
        return np.concatenate([terms(factors) for terms in self._terms.values()], axis=1)

    @cached_property
    def groups(self) -> ndarray:
        """The Group of each regressor."""
        factors = self._factors(np.zeros((1, self.schema.delays * len(self.schema.columns))), self.reference(1))
        return np.concatenate([np.full(terms(factors).shape[1], group) for group, terms in self._terms.items()])

    @property
    def nonlinear(self) -> bool:
        return self.used != LINEAR

    def among(self, groups: tuple[Group, ...]) -> ndarray:
        """Return which regressors belong to one of the ``groups``."""
        return np.isin(self.groups, groups)

    def reference(self, count: int) -> ndarray:
        """Return the inputs of so many pairs at the reference."""
        inputs = self.schema.inputs
        return np.tile(inputs.reference, (count, inputs.rows, 1)) if inputs else np.empty((count, 0, 0))

    @cached_property
    def _terms(self) -> dict[Group, Callable[[_Factors], ndarray]]:
        terms: dict[Group, Callable[[_Factors], ndarray]] = {
            Group.STATE: lambda factors: np.concatenate([np.ones((len(factors.linear), 1)), factors.linear], axis=1),
            Group.INPUTS: lambda factors: _flat(factors.offsets),
            Group.SQUARES: lambda factors: _monomials(self._outline(factors), 2),
            Group.CUBES: lambda factors: _monomials(self._outline(factors), 3),
            Group.PRODUCTS: self._mixed,
            Group.HIDDEN: lambda factors: factors.hidden,
            Group.GAINS: self._gains,
            Group.BENDS: self._bends,
        }
        possible = Group if self.schema.inputs else (Group.STATE, Group.HIDDEN)
        return {group: terms[group] for group in possible if group in self.used}

    def _factors(self, states: ndarray, inputs: ndarray) -> _Factors:
        """A network that has no linear features is lent the state."""
        encoded = linear = self._encode(states)
        if encoded.shape[1] > MAX_LINEAR:
            linear = self.functions.network.linear(torch.from_numpy(encoded)).numpy()
            linear = linear if linear.shape[1] else encoded[:, -MAX_LINEAR:]
        hidden = self._hidden(encoded) if self._hidden else states[:, :0]
        offsets = (inputs - self._origin) / self._scale if self.schema.inputs else inputs
        return _Factors(linear, hidden, offsets)

    def _outline(self, factors: _Factors) -> ndarray:
        """Return the state's levels and slopes. A short recording can settle a few terms in those, but no network."""
        if self.functions.encoder.outputs > MAX_LINEAR:  # the linear features are then not the rows
            return factors.linear[:, :0]
        return _levels_and_slopes(factors.linear.reshape(len(factors.linear), self.schema.delays, -1))

    def _mixed(self, factors: _Factors) -> ndarray:
        state, inputs = self._outline(factors), _levels_and_slopes(factors.offsets)
        if state.shape[1] + inputs.shape[1] > MOST_FACTORS[2]:
            return state[:, :0]
        return np.concatenate([_products(state, inputs), _monomials(inputs, 2)], axis=1)

    def _gains(self, factors: _Factors) -> ndarray:
        """With delays, the inputs of the step before act on the newest row as much as those of this step."""
        offsets, linear = factors.offsets, factors.linear
        lag = min(self.schema.lag, offsets.shape[1])
        current = offsets[:, -lag:].sum(axis=1) / lag
        acting = np.hstack([current, offsets[:, -lag - 1]]) if offsets.shape[1] > lag else current
        if acting.shape[1] > MOST_GAINS:
            return _products(acting, linear[:, -MOST_BENT_VALUES:])
        return _products(acting, np.concatenate([linear, current, factors.hidden], axis=1))

    def _bends(self, factors: _Factors) -> ndarray:
        recent = factors.offsets[:, -max(1, MOST_BENT_VALUES // factors.offsets.shape[2]) :, :, None]
        hinges = np.maximum(np.sign(self._knots) * (recent - self._knots), 0)
        newest = _products(_flat(hinges[:, -1]), factors.linear[:, -MOST_COORDINATES:])
        return np.concatenate([_flat(hinges), newest], axis=1)

    @cached_property
    def _encode(self) -> Callable[[ndarray], ndarray]:
        return self.functions.encoder.frozen()

    @cached_property
    def _hidden(self) -> Callable[[ndarray], ndarray] | None:
        return self.functions.network.frozen_hidden() if {Group.HIDDEN, Group.GAINS} & {*self.used} else None

    @cached_property
    def _origin(self) -> ndarray:
        return self.reference(1)[0, 0]

    @cached_property
    def _scale(self) -> ndarray:
        assert self.schema.inputs is not None
        return self.schema.inputs.scale

    @cached_property
    def _knots(self) -> ndarray:
        """(p, KNOTS), as offsets. Each hinge opens away from the reference, so none may lie exactly on it."""
        assert self.schema.inputs is not None
        knots = np.linspace(self.schema.inputs.low, self.schema.inputs.high, KNOTS + 2)[1:-1]
        offsets = ((knots - self._origin) / self._scale).T
        return np.where(offsets == 0, np.finfo(float).tiny, offsets)


def _levels_and_slopes(windows: ndarray) -> ndarray:
    """Return the mean of each column of (n, rows, ·) windows and, if there are several rows, its slope."""
    rows = windows.shape[1]
    return _flat(windows if rows == 1 else _level_and_slope_weights(rows) @ windows)


@cache
def _level_and_slope_weights(rows: int) -> ndarray:
    return np.array([np.ones(rows), np.linspace(-1, 1, rows)]) / rows


def _monomials(values: ndarray, degree: int) -> ndarray:
    if not 0 < values.shape[1] <= MOST_FACTORS[degree]:
        return values[:, :0]
    return values[:, _factor_numbers(values.shape[1], degree)].prod(axis=1)


@cache
def _factor_numbers(count: int, degree: int) -> ndarray:
    """Return the (degree, monomials) numbers of the factors of each monomial."""
    return np.array([*combinations_with_replacement(range(count), degree)]).T


def _flat(values: ndarray) -> ndarray:
    return values.reshape(len(values), -1)


def _products(first: ndarray, second: ndarray) -> ndarray:
    return _flat(first[:, :, None] * second[:, None, :])
