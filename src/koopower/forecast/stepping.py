"""The predictor that takes one step at a time, and encodes the state again after each."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from numpy import ndarray

from koopower.data.schema import Schema, unrolled, wrapped
from koopower.dynamics.backtests import Scenarios
from koopower.forecast.predictors import Observable
from koopower.forecast.regressors import LINEAR, Group, Regressors
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.networks.trunk import MAX_LINEAR

INPUT_ROOM = 0.02  # of half an input's range, since samples fall just short of its bounds
OPTIONAL_ARRAYS = ("limits", "linear_weights", "walls")


def carried_columns(schema: Schema) -> ndarray:
    """Return 1 for each column whose change is regressed, and 0 for one whose new value is.

    The features of a wide state do not span it, and a change would carry the noise outside their span along.
    """
    spanned = schema.delays * len(schema.kept) <= MAX_LINEAR
    return np.logical_or(schema.periods, spanned).astype(float)


def step_targets(states: ndarray, successors: ndarray, schema: Schema) -> ndarray:
    """Return the (n, new rows × d) values that ``Stepping.weights`` are to give."""
    columns = len(schema.columns)
    new = successors.reshape(len(states), -1, columns)[:, -schema.new_rows :]
    changes = wrapped(new - carried_columns(schema) * states[:, None, -columns:], schema.periods)
    return changes.reshape(len(states), -1)


@dataclass(frozen=True, eq=False)
class Stepping:
    """The new rows of a successor are ``regressors`` @ ``weights`` on from the state.

    Features say nothing far from the data. So a state is first moved within the (2, d) ``limits``, and the inputs
    within their range. The rest of each acts through the ``linear_weights`` of a linear model. No row passes the
    (2, d) ``walls``.

    A ``gain`` below 1 estimates the start by stepping along the history, and moving that share towards each state.
    """

    kind: ClassVar[str] = "stepping"
    regressors: Regressors
    weights: ndarray
    gain: float = 1.0
    limits: ndarray | None = None
    linear_weights: ndarray | None = None
    walls: ndarray | None = None

    @property
    def schema(self) -> Schema:
        return self.regressors.schema

    def __call__(self, scenarios: Scenarios, steps: ndarray) -> ndarray:
        states, planned, columns = self.start(scenarios), scenarios.planned, len(self.schema.columns)
        rows, done = np.empty((len(states), len(steps), columns)), 0
        for place, step in enumerate(steps):
            for index in range(done, step):
                states = self.advance(states, planned[:, index])
            rows[:, place], done = states[:, -columns:], step
        return unrolled(rows, self.schema.periods)

    def advance(self, states: ndarray, inputs: ndarray) -> ndarray:
        """Return the successors of (n, ·) states under (n, rows, p) inputs. Angles are not wrapped."""
        columns = len(self._carried)
        changes = self._changes(states, inputs).reshape(len(states), -1, columns)
        new = changes + self._carried * states[:, None, -columns:]
        if self.walls is not None:
            new = _within(new, self.walls)
        return np.concatenate([states[:, new[0].size :], new.reshape(len(states), -1)], axis=1)

    def start(self, scenarios: Scenarios) -> ndarray:
        """Return the (n, ·) estimate of the last state of each history."""
        recent = scenarios.remembered(self.gain)
        *_, (_, estimate) = self.filtered(recent, recent.gains(self.gain))
        return estimate

    def filtered(self, scenarios: Scenarios, gains: ndarray) -> Iterator[tuple[ndarray, ndarray]]:
        """Yield, for each state of the histories in turn, how far it lies from its prediction, and its estimate."""
        estimate = scenarios.states[:, 0]
        begun = np.zeros(len(gains), dtype=bool)
        for index, seen in enumerate(scenarios.states.swapaxes(0, 1)):
            predicted = self.advance(estimate, scenarios.inputs[:, index - 1]) if index else seen
            predicted = np.where(begun[:, None], predicted, seen)
            misses = np.where(gains[:, index, None] > 0, self.difference(seen, predicted), 0)
            estimate, begun = predicted + gains[:, index, None] * misses, begun | (gains[:, index] > 0)
            yield misses, estimate

    def difference(self, states: ndarray, others: ndarray) -> ndarray:
        return wrapped(states - others, self.schema.periods * self.schema.delays)

    def unforced(self, states: ndarray, successors: ndarray, inputs: ndarray) -> ndarray:
        """Return the successors as they would have been at the reference: what this model misses of them stays."""
        result = self.advance(states, self.regressors.reference(len(states)))
        new = slice(-self.weights.shape[1], None)
        result[:, new] += self.difference(successors, self.advance(states, inputs))[:, new]
        return result

    def observe(self, observable: Observable, scenarios: Scenarios, steps: ndarray) -> ndarray:
        return observable.along(self(scenarios, steps))

    def arrays(self) -> dict[str, ndarray]:
        arrays = {"gain": np.array([self.gain]), "groups": np.array(self.regressors.used), "weights": self.weights}
        optional = {name: getattr(self, name) for name in OPTIONAL_ARRAYS}
        return arrays | {name: values for name, values in optional.items() if values is not None}

    @classmethod
    def restored(cls, arrays: dict[str, ndarray], functions: Eigenfunctions, schema: Schema) -> Self:
        regressors = Regressors(functions, schema, tuple(map(Group, arrays["groups"])))
        return cls(regressors, arrays["weights"], arrays["gain"].item(), *map(arrays.get, OPTIONAL_ARRAYS))

    def _changes(self, states: ndarray, inputs: ndarray) -> ndarray:
        if self.limits is None:
            return self.regressors(states, inputs) @ self.weights
        rows = states.reshape(len(states), self.schema.delays, -1)
        within, usual = _within(rows, self.limits).reshape(states.shape), _within(inputs, self._input_limits)
        changes = self.regressors(within, usual) @ self.weights
        if (within != states).any() or (usual != inputs).any():
            linear = self._linear(np.vstack([states, within]), np.vstack([inputs, usual])) @ self.linear_weights
            changes += linear[: len(states)] - linear[len(states) :]
        return changes

    @cached_property
    def _linear(self) -> Regressors:
        return replace(self.regressors, used=LINEAR)

    @cached_property
    def _input_limits(self) -> ndarray:
        inputs = self.schema.inputs
        if inputs is None:
            return np.empty((2, 0))
        return np.array([inputs.low, inputs.high]) + np.outer([-1, 1], INPUT_ROOM * inputs.scale)

    @cached_property
    def _carried(self) -> ndarray:
        return carried_columns(self.schema)


def _within(values: ndarray, bounds: ndarray) -> ndarray:
    """Clip, in a third of the time that ``np.clip`` takes for a few rows."""
    return np.minimum(np.maximum(values, bounds[0]), bounds[1])
