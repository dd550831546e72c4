"""The flow term, a neural ODE: a small learned vector field, followed for the length of a step.

The field is far simpler than its flow over a long step, and a pair also shows it between a state and its successor.
It is fitted by Levenberg–Marquardt with variable projection. While they are integrated, points are columns: with a
few coordinates, that is several times as quick.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from numpy import ndarray
from numpy.random import Generator

from koopower.dynamics.regression import WORK, Array, Examples, Marquardt, ridge

SUBSTEPS = 8  # enough for a step of a whole turn; stored weights hold for this number only
NODES, SHARES = [0.5, 0.5, 1.0, 0.0], [1 / 6, 1 / 3, 1 / 3, 1 / 6]  # how far a stage moves the next, and the end
STARTS = ((4, 0.4), (10, 1.2))  # units for each of d + 2, and their slope: a few wide ones, or else many narrow ones
# A state that turns far in a step could have turned either way. So the fit first follows the pairs that it explains
# best, and spreads out from those. Each phase has its pairs in a step, the quantile of their misses and the multiple of
# that up to which a miss counts fully, and its fewest steps: little moves until the damping has come down.
PHASES = ((256, 0.25, 1, 14), (400, 0.5, 3, 6), (1024, 0.5, 10, 6))
PATIENCE, PROGRESS = 5, 0.7  # a phase ends when so many steps have not cut the median miss to this share
HOPELESS = 0.02  # a median miss that the later phases, which mend the worst misses, would not bring down
NOISY = (1e-3, 0.1)  # median misses that may be noise, which a last few steps average over many more pairs
LAST_STEPS, LAST_PAIRS = 5, 8192
LAST_VALUES = 2**22  # in the Jacobian of one of those; with its stages, that is about 200 MB
DAMPINGS = (1e-12, 1e-3)  # of the outer weights; the least keeps them small enough for single precision
INNER_DAMPING = 1e5  # against that of the outer weights, in which the field is linear
ROUNDING = 1e-5  # of the states' spread; single precision leaves about that much after a step


@dataclass(frozen=True, eq=False)
class Flow:
    """ṗ = outer @ [1 / (1 + z²), p] with z = inner @ p, for a point p. Its 1 and its inputs have rows of zeros.

    That activation is as smooth as a sigmoid, at a third of its cost. The field grows no faster than the state, so
    that no orbit blows up in a step.
    """

    reach: ClassVar[float] = 5e-4
    inner: Array
    outer: Array

    def __call__(self, points: Array) -> Array:
        return self.path(points, False)[-1].T

    def path(self, points: Array, whole: bool) -> list[Array]:
        """Return the (·, n) points at the end, and before that, for the ``whole`` path, those of every stage."""
        columns = points.T.flatten().reshape(points.shape[1], -1)  # a copy, in which each row is contiguous
        of_units, of_point = (part / SUBSTEPS for part in self._parts)
        return _runge_kutta(columns, self.inner, of_units, of_point, NODES * SUBSTEPS, SHARES * SUBSTEPS, whole)

    @property
    def _parts(self) -> tuple[Array, Array]:
        return self.outer[:, : self.inner.shape[0]], self.outer[:, self.inner.shape[0] :]

    @classmethod
    def proposals(cls, train: Examples, rng: Generator) -> Iterator[list["Flow"]]:
        """The cost of every later use grows with the units, so many are taken only if few are not enough."""
        size, moving = train.points.shape[1], train.state_size
        for share, slope in STARTS:
            units = share * (size + 1)
            if PHASES[0][0] * moving * (units * (size + moving)) ** 2 > 4 * WORK or len(train) < PHASES[0][0]:
                return
            spreads = slope * np.r_[1.25, np.full(size - 1, (size - 1) ** -0.5)]  # peaks all over the states
            at_rest = cls(rng.normal(0, spreads, (units, size)), np.zeros((size, units + size)))
            yield [at_rest._fitted(train, rng)]

    def _fitted(self, train: Examples, rng: Generator) -> "Flow":
        """Minimise the mean of ln(1 + (miss / scale)²), in which a pair that is far off counts little."""
        flow, marquardt = self, Marquardt(DAMPINGS[1], most=DAMPINGS[1])
        for pairs, quantile, multiple, fewest in PHASES:
            medians: list[float] = []
            while len(medians) < fewest or ROUNDING < min(medians[-PATIENCE:]) < PROGRESS * min(medians[:-PATIENCE]):
                batch = train[rng.choice(len(train), min(pairs, len(train)), replace=False)]
                problem = _Linearization(flow, batch, quantile, multiple)
                flow = marquardt.step(problem.moved, problem.cost, problem.present) or flow
                medians.append(problem.median)
            if not medians[-1] < HOPELESS:
                break
        affordable = LAST_VALUES // (train.state_size * (self.inner.size + self.outer.size))
        batch = train.thinned(int(np.clip(affordable, PHASES[-1][0], LAST_PAIRS)))
        for _ in range(LAST_STEPS if NOISY[0] < medians[-1] < NOISY[1] else 0):
            problem = _Linearization(flow, batch, *PHASES[1][1:3])
            flow = marquardt.step(problem.moved, problem.cost, problem.present) or flow
        return flow

    def single(self) -> "Flow":
        return Flow(self.inner.astype(np.float32), self.outer.astype(np.float32))


@torch.jit.script_if_tracing
def _runge_kutta(
    start: Array, inner: Array, of_units: Array, of_point: Array, nodes: list[float], shares: list[float], whole: bool
) -> list[Array]:
    """The classical method. An export compiles this loop, which a trace would write out in full."""
    path: list[Array] = []
    position, end, stage = start, start, 0
    while stage < len(nodes):  # TorchScript would unroll a `for`, and take a minute to optimise that
        node, share = nodes[stage], shares[stage]
        stage += 1
        if whole:
            path.append(position)
        move = of_units @ _activated(inner @ position) + of_point @ position
        end = end + share * move
        if node == 0:
            start, position = end, end
        else:
            position = start + node * move
    path.append(end)
    return path


def _activated(sums: Array) -> Array:
    """Return 1 / (1 + z²). Without gradients to keep, NumPy can do so in place."""
    if isinstance(sums, torch.Tensor):
        return torch.reciprocal(sums * sums + 1)
    else:
        sums *= sums
        sums += 1
        return np.reciprocal(sums, out=sums)


class _Linearization:
    """Weighted least squares for a change of the weights, with the points' paths held as they are."""

    def __init__(self, flow: Flow, batch: Examples, quantile: float, multiple: float) -> None:
        self.flow, self.points, self.successors = flow, batch.points.astype(np.float32), batch.successors
        count, moving = batch.successors.shape
        self.rows, single = slice(1, 1 + moving), flow.single()
        *stages, end = single.path(self.points, True)
        visited, misses = np.stack(stages), batch.successors - end[self.rows].T
        sizes = np.linalg.norm(misses, axis=1)
        self.median, self.scale = np.median(sizes), max(multiple * np.quantile(sizes, quantile), ROUNDING)
        self.present = self._loss(sizes)
        roots = (count * (1 + (sizes / self.scale) ** 2)) ** -0.5

        sums = single.inner @ visited
        slopes = -2 * sums * _activated(sums.copy()) ** 2
        of_units, of_point = (part[self.rows] for part in single._parts)
        through_units = np.einsum("jh,hi->jih", of_units, single.inner[:, self.rows]).reshape(moving**2, -1)
        by_state = (through_units @ slopes).reshape(-1, moving, moving, count) + of_point[:, self.rows, None]
        by_field = _adjoints(by_state) * roots.astype(np.float32)
        self.by_field = by_field.transpose(3, 1, 2, 0).copy()  # (n, d, d, stages)
        self.visited = visited.transpose(2, 0, 1).copy()  # (n, stages, size)

        by_sums = (of_units.T @ self.by_field) * slopes.T[:, None]
        by_inner = (by_sums.reshape(count, -1, len(stages)) @ self.visited).reshape(count * moving, -1)
        self.jacobian = np.hstack([by_inner, self._by_outer(flow.inner)])
        self.gram = self.jacobian.T @ self.jacobian
        self.gradient = self.jacobian.T @ (misses * roots[:, None]).ravel()

    def cost(self, flow: Flow) -> float:
        return self._loss(np.linalg.norm(self.successors - flow.single()(self.points)[:, self.rows], axis=1))

    def moved(self, damping: float) -> Flow:
        """Take the damped step, and then solve for the outer weights again, on the units as they have moved.

        Units that move along a line cancel one another along a curve. Without the second solve the steps stay
        short, and the same time gives a hundred times the error.
        """
        inner, outer = self.flow.inner, self.flow.outer[self.rows].ravel()
        dampings = np.repeat([INNER_DAMPING * damping, max(damping, DAMPINGS[0])], [inner.size, outer.size])
        change = ridge(self.gram, self.gradient, dampings)
        promised = self.jacobian @ change + self.jacobian[:, inner.size :] @ outer
        inner, outer = inner + change[: inner.size].reshape(inner.shape), outer + change[inner.size :]

        by_outer = self._by_outer(inner)
        outer += ridge(by_outer.T @ by_outer, by_outer.T @ (promised - by_outer @ outer), dampings[inner.size :])
        whole = np.zeros_like(self.flow.outer)
        whole[self.rows] = outer.reshape(-1, whole.shape[1])
        return Flow(inner, whole)

    def _by_outer(self, inner: ndarray) -> ndarray:
        terms = np.concatenate([_activated(self.visited @ inner.T.astype(np.float32)), self.visited], axis=2)
        by_field = self.by_field.reshape(len(terms), -1, terms.shape[1])
        return (by_field @ terms).reshape(self.successors.size, -1).astype(float)

    def _loss(self, sizes: ndarray) -> float:
        return float(np.log1p((sizes / self.scale) ** 2).mean())


def _adjoints(by_state: ndarray) -> ndarray:
    """From the field's derivative at each stage to that of the end by the field there. Both are (stages, d, d, n)."""
    adjoints = np.empty_like(by_state)
    by_position = np.zeros_like(adjoints[0])
    by_start = by_end = by_position + np.eye(len(by_position), dtype=adjoints.dtype)[:, :, None]
    for index in reversed(range(len(adjoints))):
        node, share = NODES[index % len(NODES)], SHARES[index % len(NODES)]
        by_end = by_end if node else by_start
        adjoints[index] = (share * by_end + node * by_position) / SUBSTEPS
        by_position = np.einsum("ojn,jin->oin", adjoints[index], by_state[index])
        by_start = by_start + by_position
    return adjoints
