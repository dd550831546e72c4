"""What the step of a state is regressed on: the network's features, and terms for the inputs."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
import torch
from numpy import ndarray

from koopower.data.dataset import Schema
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.networks.trunk import MAX_LINEAR

KNOTS = 11  # evenly within the range of an input, at which its effect may bend
MOST_BENT_VALUES = 12  # of a pair's inputs, the newest
MOST_GAINS = 4  # inputs whose effect may depend on all features; with more, it depends on the linear ones
MOST_COORDINATES = 4  # of the newest row, on which the bends of a lone input may depend


class Group(IntEnum):
    """Regressors that share a ridge."""

    STATE = 0  # 1, and the features that are linear in the state
    INPUTS = 1
    HIDDEN = 2  # the network's other features
    GAINS = 3  # the features, and the inputs, times each input
    BENDS = 4  # the distance of an input beyond each knot


@dataclass(frozen=True, eq=False)
class Regressors:
    """With ψ the features of a state and v the inputs less their reference: ψ, v, vψ and hinges of v.

    The terms for the inputs vanish at the reference. Without ``nonlinear`` there are only the first two groups.
    """

    functions: Eigenfunctions
    schema: Schema
    nonlinear: bool = True

    def __call__(self, states: ndarray, inputs: ndarray) -> ndarray:
        """Return (n, regressors) for (n, ·) states and their (n, rows, p) inputs."""
        return np.hstack([terms for _, terms in self._terms(states, inputs)])

    @cached_property
    def groups(self) -> ndarray:
        """The Group of each regressor."""
        terms = self._terms(np.zeros((1, self.schema.delays * len(self.schema.columns))), self.reference(1))
        return np.concatenate([np.full(values.shape[1], group) for group, values in terms])

    @property
    def linear(self) -> ndarray:
        """Which regressors a linear model has. They come first."""
        return self.groups <= Group.INPUTS

    def reference(self, count: int) -> ndarray:
        """Return the inputs of so many pairs at the reference."""
        inputs = self.schema.inputs
        return np.tile(inputs.reference, (count, inputs.rows, 1)) if inputs else np.empty((count, 0, 0))

    def _terms(self, states: ndarray, inputs: ndarray) -> list[tuple[Group, ndarray]]:
        linear, hidden = self._features(states)
        terms = [(Group.STATE, np.ones((len(states), 1))), (Group.STATE, linear)]
        if self.schema.inputs is None:
            return [*terms, (Group.HIDDEN, hidden)]
        offsets = (inputs - self._origin) / self._scale
        terms += [(Group.INPUTS, offsets.reshape(len(states), -1)), (Group.HIDDEN, hidden)]
        if self.nonlinear:
            terms += [(Group.GAINS, self._gains(offsets, linear, hidden)), (Group.BENDS, self._bends(offsets, linear))]
        return terms

    @torch.inference_mode()
    def _features(self, states: ndarray) -> tuple[ndarray, ndarray]:
        """Return the linear features and the others. A network that has no linear ones is lent the state."""
        network, encoded = self.functions.network, self.functions.encoder(torch.from_numpy(states))
        linear = network.linear(encoded) if network.linear_count else encoded[:, -MAX_LINEAR:]
        if not self.nonlinear:
            return linear.numpy(), states[:, :0]
        features = network(encoded).numpy()
        return linear.numpy(), features[:, : features.shape[1] - network.linear_count]

    def _gains(self, offsets: ndarray, linear: ndarray, hidden: ndarray) -> ndarray:
        """With delays, the inputs of the step before act on the newest row as much as those of this step."""
        lag = min(self.schema.lag, offsets.shape[1])
        current = offsets[:, -lag:].mean(axis=1)
        acting = np.hstack([current, offsets[:, -lag - 1]]) if offsets.shape[1] > lag else current
        factors = [linear, current, hidden] if acting.shape[1] <= MOST_GAINS else [linear[:, -MOST_BENT_VALUES:]]
        return _products(acting, np.hstack(factors))

    def _bends(self, offsets: ndarray, linear: ndarray) -> ndarray:
        recent = offsets[:, -max(1, MOST_BENT_VALUES // offsets.shape[2]) :, :, None]
        hinges = np.maximum(np.sign(self._knots) * (recent - self._knots), 0)
        newest = _products(hinges[:, -1].reshape(len(linear), -1), linear[:, -MOST_COORDINATES:])
        return np.hstack([hinges.reshape(len(linear), -1), newest])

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


def _products(first: ndarray, second: ndarray) -> ndarray:
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)
