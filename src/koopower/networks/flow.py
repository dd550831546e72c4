"""A step map that is the flow of a small learned vector field, with its exact derivative by the weights.

The field is far simpler than its flow over a long step, and a pair also shows it between a state and its successor.
While they are integrated, states are columns: with a few coordinates, NumPy is several times as quick that way.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import ndarray

SUBSTEPS = 8  # of the classical Runge–Kutta method; enough for a step of a whole turn
NODES = (0.0, 0.5, 0.5, 1.0)
SHARES = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
STAGES = [*range(len(NODES))] * SUBSTEPS
OFFSETS = 1.25  # against the slopes, which puts the units' peaks all over standardised states
CHUNK_STATES = 4096  # whose terms stay in a core's own cache


@dataclass(frozen=True)
class Flow:
    """ẋ = outer @ [1 / (1 + z²), x, 1] with z = inner @ [x, 1], followed for a unit of time.

    That activation is as smooth as a sigmoid, at a third of its cost. The field grows no faster than the state, so
    that no orbit blows up in a step.
    """

    inner: ndarray  # (units, d + 1)
    outer: ndarray  # (d, units + d + 1)

    @classmethod
    def at_rest(cls, dimension: int, units: int, slope: float, rng: np.random.Generator) -> Self:
        """Return random units of about this ``slope`` under a field of zero, whose flow is the identity."""
        slopes = rng.normal(0, slope / np.sqrt(dimension), (units, dimension))
        offsets = rng.normal(0, OFFSETS * slope, units)
        return cls(np.column_stack([slopes, offsets]), np.zeros((dimension, units + dimension + 1)))

    def __call__(self, states: ndarray) -> ndarray:
        """(n, d) states to their successors, in the precision of the states."""
        successors = np.empty_like(states)
        for start in range(0, len(states), CHUNK_STATES):
            chunk = states[start : start + CHUNK_STATES]
            terms = np.ones((self.outer.shape[1], len(chunk)), dtype=states.dtype)
            successors[start : start + CHUNK_STATES] = self._integrate(chunk, [terms] * len(STAGES))
        return successors

    def linearized(self, states: ndarray) -> "Linearization":
        """Follow (n, d) states, and find how each one's successor depends on the field along its way."""
        (count, d), units = states.shape, len(self.inner)
        terms = np.ones((len(STAGES), self.outer.shape[1], count), dtype=states.dtype)
        successors = self._integrate(states, list(terms))

        inner, outer = self.inner.astype(states.dtype), self.outer.astype(states.dtype)
        slopes = -2 * (inner @ terms[:, units:]) * terms[:, :units] ** 2
        through_units = np.einsum("jh,hi->jih", outer[:, :units], inner[:, :d]).reshape(d * d, units)
        field_by_state = (through_units @ slopes).reshape(-1, d, d, count) + outer[:, units:-1, None]
        by_field = np.ascontiguousarray(_adjoints(field_by_state).transpose(3, 1, 2, 0))
        visited, slopes = (np.ascontiguousarray(part.transpose(2, 0, 1)) for part in (terms[:, units:], slopes))
        return Linearization(self, successors, visited, slopes, by_field)

    def _integrate(self, states: ndarray, terms: list[ndarray]) -> ndarray:
        """Return the successors. Each stage writes [1 / (1 + z²), x, 1] into its array of ``terms``."""
        units = len(self.inner)
        inner, outer = self.inner.astype(states.dtype), (self.outer / SUBSTEPS).astype(states.dtype)
        end = states.T.copy()
        start, move = end.copy(), np.zeros_like(end)
        for stage, own in zip(STAGES, terms, strict=True):
            if stage == 0:
                start[:] = end
            np.add(start, NODES[stage] * move, out=own[units:-1])
            _activate(np.matmul(inner, own[units:], out=own[:units]))
            move = outer @ own
            end += SHARES[stage] * move
        return end.T


@dataclass(frozen=True)
class Linearization:
    """The derivatives of n ``successors``. Each has a row for every coordinate of every successor.

    At each stage of the integration a state has ``visited`` some [x, 1], where the activations had these ``slopes``.
    ``by_field`` is the derivative of its successor by the field's value there.
    """

    flow: Flow
    successors: ndarray  # (n, d)
    visited: ndarray  # (n, stages, d + 1)
    slopes: ndarray  # (n, stages, units)
    by_field: ndarray  # (n, d, d, stages)

    def by_inner(self) -> ndarray:
        """Return the (n × d, inner.size) derivative by the inner weights."""
        count, d = self.successors.shape
        weighted = self.by_field[:, :, :, None] * self.visited.swapaxes(1, 2)[:, None, None]
        summed = (weighted.reshape(count, -1, len(STAGES)) @ self.slopes).reshape(count * d, d, d + 1, -1)
        outer = self.flow.outer[:, : len(self.flow.inner)].astype(summed.dtype)
        return np.einsum("njih,jh->nhi", summed, outer).reshape(count * d, -1)

    def by_outer(self, inner: ndarray) -> ndarray:
        """Return the (n × d, outer.size) derivative by the outer weights, of units with these ``inner`` weights."""
        count, d = self.successors.shape
        units = _activate(self.visited.reshape(-1, d + 1) @ inner.T.astype(self.visited.dtype))
        terms = np.concatenate([units.reshape(count, len(STAGES), -1), self.visited], axis=2)
        return (self.by_field.reshape(count, d * d, -1) @ terms).reshape(count * d, -1)


def _activate(values: ndarray) -> ndarray:
    """Turn z into 1 / (1 + z²), in place."""
    values *= values
    values += 1
    return np.reciprocal(values, out=values)


def _adjoints(field_by_state: ndarray) -> ndarray:
    """Return the derivative of the successor by the field's value at each stage. Both are (stages, d, d, n)."""
    adjoints = np.empty_like(field_by_state)
    by_next_move = np.zeros_like(adjoints[0])
    by_start = by_end = by_next_move + np.eye(len(by_next_move), dtype=adjoints.dtype)[:, :, None]
    for index, stage in reversed(list(enumerate(STAGES))):
        if stage == len(NODES) - 1:
            by_end = by_start
        adjoints[index] = (SHARES[stage] * by_end + by_next_move) / SUBSTEPS
        by_position = np.einsum("ojn,jin->oin", adjoints[index], field_by_state[index])
        by_start = by_start + by_position
        by_next_move = NODES[stage] * by_position
    return adjoints
