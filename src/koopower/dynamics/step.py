"""The learned step x⁺ = G(x, inputs): coordinates, a sum of terms in them, and an observer for noisy histories.

Each record here holds arrays of NumPy, or the same as tensors, which is all that the torch module needs.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

from koopower.checks import require_memory
from koopower.data.pairs import Pairs
from koopower.data.schema import Schema, angle_columns
from koopower.dynamics.backtests import Scenarios, observed
from koopower.dynamics.regression import FEATURE_WORK, PAIRS_PER_WEIGHT, WORK, Array, Examples, namespace
from koopower.dynamics.terms import TERMS, Term
from koopower.errors import InputError
from koopower.linalg.bases import leading_directions, least_squares

MOST_COORDINATES = 128  # of a row, and four times as many of a state; wider ones give their principal components
FADE = 2.0  # in spreads; the distance beyond the limits over which a step turns into the linear one
DIFFERENCE = 1e-5  # in spreads; central differences then err by about 1e-10
DETERMINED = 0.03  # of the change in a step; a step that misses less meets no noise to speak of
FIGURES = ("gain", "error", "unexplained", "optimism")  # the fields of Dynamics, stored as they are
CHUNK_STATES = 2048  # whose features stay in a core's own cache


@dataclass(frozen=True, eq=False)
class Chart:
    """The coordinates of a row: (row − ``mean``) @ ``encoding``, and then the cosines and sines of its ``angles``.

    ``decoding`` leads back, also to the columns that are constant or copies.
    """

    mean: Array
    encoding: Array
    decoding: Array
    angles: Array
    frequencies: Array
    has_angles: bool  # which a trace cannot ask of a tensor

    @classmethod
    def of(cls, pairs: Pairs, schema: Schema) -> Self:
        rows = np.vstack([side[:, -pairs.columns :] for side in pairs.sample(4 * CHUNK_STATES)])
        mean, spread = rows.mean(axis=0), schema.units(rows.std(axis=0))
        kept = np.array([j for j in schema.kept if spread[j] > 0 and not schema.periods[j]], dtype=int)
        values, most = (
            (rows - mean)[:, kept] / spread[kept],
            min(MOST_COORDINATES, 4 * MOST_COORDINATES // pairs.delays),
        )
        if len(kept) > max(most, 1):
            directions = leading_directions(values, max(1, min(most, len(rows) // 4)))
            directions /= (values @ directions).std()
        else:
            directions = np.eye(len(kept))
        encoding, values = np.zeros((len(mean), directions.shape[1])), values @ directions
        encoding[kept] = directions / spread[kept, None]
        decoding = least_squares(values.T @ values, values.T @ (rows - mean)) if len(kept) else encoding.T.copy()
        if directions.shape[1] == len(kept):  # exactly, even where the rows have a lower rank
            decoding[:, kept] = np.diag(spread[kept])
        return cls(mean, encoding, decoding, *angle_columns(schema.periods), any(schema.periods))

    def encoded(self, states: Array) -> Array:
        """(..., rows × columns) to (..., rows × coordinates)."""
        xp, rows = namespace(states), states.reshape(-1, self.mean.shape[0])
        coordinates = (rows - self.mean) @ self.encoding
        if self.has_angles:
            phases = rows[:, self.angles] * self.frequencies
            coordinates = xp.concatenate([coordinates, xp.cos(phases), xp.sin(phases)], axis=1)
        return coordinates.reshape(*states.shape[:-1], states.shape[-1] // rows.shape[1] * coordinates.shape[1])

    def examples(self, pairs: Pairs, schema: Schema, most: int) -> Examples:
        """Encode as many of the pairs as a linear regression can afford."""
        width, inputs = self.encoding.shape[1] + 2 * len(self.angles), pairs.inputs(np.arange(1)).shape[2]
        windows = (schema.delays, width), (pairs.input_rows, inputs)
        ages = np.concatenate([np.repeat(np.arange(rows)[::-1], columns) for rows, columns in windows])
        affordable = max(WORK / (len(ages) ** 2 + FEATURE_WORK * pairs.dimension), PAIRS_PER_WEIGHT * len(ages))
        parts = []
        for indices in pairs.chunked_indices(most=int(min(most, affordable))):
            states, successors = map(self.encoded, pairs.take(indices))
            parts.append((as_points(states, offsets(pairs.inputs(indices), schema)), successors))
        points, successors = map(np.vstack, zip(*parts, strict=True))
        return Examples(points, successors, successors[:, -schema.new_rows * width :], ages, len(self.angles))

    def scenarios(self, scenarios: Scenarios, schema: Schema) -> Scenarios:
        return Scenarios(self.encoded(scenarios.states), offsets(scenarios.inputs, schema))

    def decoded(self, coordinates: Array, near: Array) -> Array:
        """(n, rows, coordinates) to (n, rows, columns), with each angle within half a turn of that in ``near``."""
        xp, plain, angles = namespace(coordinates), self.decoding.shape[0], self.angles.shape[0]
        rows = coordinates[..., :plain] @ self.decoding + self.mean
        if self.has_angles:
            phases = xp.arctan2(coordinates[..., -angles:], coordinates[..., plain:-angles])
            turns = phases - near[..., self.angles] * self.frequencies
            rows[..., self.angles] = (
                near[..., self.angles] + xp.arctan2(xp.sin(turns), xp.cos(turns)) / self.frequencies
            )
        return rows


@dataclass(frozen=True, eq=False)
class Step:
    """In coordinates: the new rows of a successor are [point, features of each of the ``terms``] @ ``weights``.

    Features say nothing far from the data. So the terms see a point moved within the (2, ·) ``limits``, and further
    out the step fades into a stable linear one, whose weights are ``beyond``. No row passes its (2, ·) ``saturation``.
    """

    weights: Array
    limits: Array
    beyond: Array
    saturation: Array
    terms: tuple[Term, ...] = ()
    angles: int = 0

    def regressors(self, points: Array) -> Array:
        return namespace(points).concatenate([points, *(term(points) for term in self.terms)], axis=1)

    def within(self, points: Array) -> Array:
        return _clipped(points, self.limits[0], self.limits[1])

    def __call__(self, points: Array) -> Array:
        """Return the (n, new rows, coordinates) of the successors."""
        xp, width = namespace(points), self.saturation.shape[1]
        new = points @ (self.beyond if self.terms else self.weights)
        if self.terms:
            within, most = self.within(points), (self.limits[1] - self.limits[0]).max()
            surplus = self.regressors(within) @ self.weights - within @ self.beyond
            fading = xp.exp(-(((points - within) / FADE) ** 2).sum(axis=1, keepdims=True))
            new = new + fading * _clipped(surplus, -most, most)
        rows = _clipped(new.reshape(-1, new.shape[1] // width, width), self.saturation[0], self.saturation[1])
        if not self.angles:
            return rows
        cosines, sines = rows[..., -2 * self.angles : -self.angles], rows[..., -self.angles :]
        phases = xp.arctan2(sines, cosines)
        return xp.concatenate([rows[..., : -2 * self.angles], xp.cos(phases), xp.sin(phases)], axis=2)

    def advance(self, states: ndarray, inputs: ndarray) -> ndarray:
        new = self(as_points(states, inputs)).reshape(len(states), -1)
        return np.concatenate([states[:, new.shape[1] :], new], axis=1)


def _clipped(values: Array, low: Array, high: Array) -> Array:
    """For a few rows, this takes a third of the time of ``np.clip``."""
    xp = namespace(values)
    return xp.minimum(xp.maximum(values, low), high)


def as_points(states: Array, inputs: Array) -> Array:
    xp = namespace(states)
    return xp.concatenate([xp.ones_like(states[..., :1]), states, inputs], axis=-1)


def offsets(inputs: ndarray, schema: Schema) -> ndarray:
    """(..., rows, p) inputs to their (..., rows × p) coordinates, which are 0 at the reference."""
    scaled = (inputs - schema.inputs.reference) / schema.inputs.scale if schema.inputs else inputs
    return scaled.reshape(*inputs.shape[:-2], inputs.shape[-2] * inputs.shape[-1])


def derivatives(function: Callable[[ndarray], ndarray], points: ndarray, sizes: ndarray) -> ndarray:
    """Return the (n, outputs, ·) central differences of a function of (n, ·) points, over so many ``sizes``."""
    nudges = np.array([np.diag(sizes), -np.diag(sizes)])[:, None]
    moved = (points[:, None] + nudges).reshape(-1, len(sizes))
    ahead, behind = function(moved).reshape(2, len(points), len(sizes), -1)
    return (ahead - behind).swapaxes(1, 2) / (2 * sizes)


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The step in the user's units. States are (n, delays × columns), and inputs (n, rows, p); None is the reference.

    ``error`` is the held-out root-mean-square miss of one step, in spreads of the state. ``unexplained`` is that over
    the root-mean-square change in a step: near 0 without noise, and near 1 for a diffusion. A ``gain`` below 1 says
    that histories are better filtered, as under sensor noise. ``optimism`` has a row of horizons, and a row of how many
    times larger the error there is on rows that the fit has not seen.
    """

    schema: Schema
    chart: Chart
    step: Step
    gain: float = 1.0
    error: float = np.nan
    unexplained: float = np.nan
    optimism: ndarray = field(default_factory=lambda: np.ones((2, 1)))

    @property
    def linear(self) -> bool:
        return not self.step.terms

    @property
    def is_determined(self) -> bool:
        """Whether the state determines its successor, so that the misses are errors of the step and not noise."""
        return bool(self.unexplained < DETERMINED)

    def advance(self, states: ndarray, inputs: ndarray | None = None) -> ndarray:
        """Return the successors. An angle goes on from that of the state, and is not wrapped."""
        applied = self._offsets(inputs, len(states))
        chunks = (slice(start, start + CHUNK_STATES) for start in range(0, max(len(states), 1), CHUNK_STATES))
        with np.errstate(all="ignore"):  # as in torch, a state that overflows just gives NaN
            return np.concatenate([self._advance(states[chunk], applied[chunk]) for chunk in chunks])

    def onward(self, coordinates: ndarray) -> ndarray:
        """Return the successors at the reference, for states that are in the chart's coordinates and stay in them."""
        if len(coordinates) > CHUNK_STATES:
            return np.vstack([*map(self.onward, np.array_split(coordinates, 1 + len(coordinates) // CHUNK_STATES))])
        with np.errstate(all="ignore"):
            return self.step.advance(coordinates, self._offsets(None, len(coordinates)))

    def states(self, coordinates: ndarray) -> ndarray:
        """Return the states at some of the chart's coordinates, with angles within half a turn of zero."""
        rows = coordinates.reshape(len(coordinates), self.schema.delays, coordinates.shape[1] // self.schema.delays)
        size = len(self.schema.columns)
        return self.chart.decoded(rows, np.zeros((1, 1, size))).reshape(len(rows), self.schema.delays * size)

    def jacobians(self, states: ndarray, inputs: ndarray | None = None) -> tuple[ndarray, ndarray]:
        """Return the derivatives of the successors by the states, (n, d, d), and by the inputs, (n, d, rows × p)."""
        size, points = states.shape[1], np.hstack([states, self._offsets(inputs, len(states))])
        require_memory(64 * points.size * size, "Linearising so wide a state", "Reduce its columns first, as by POD.")
        spreads = np.linalg.norm(self.chart.decoding, axis=0)
        spreads[self.chart.angles] = 1 / self.chart.frequencies
        units = np.r_[np.tile(np.where(spreads > 0, spreads, 1), self.schema.delays), np.ones(points.shape[1] - size)]
        found = derivatives(lambda moved: self._advance(moved[:, :size], moved[:, size:]), points, DIFFERENCE * units)
        scales = np.tile(self.schema.inputs.scale, self.schema.inputs.rows) if self.schema.inputs else 1
        return found[..., :size], found[..., size:] / scales

    def start(self, scenarios: Scenarios) -> ndarray:
        """Return the estimate of the last state of each history."""
        recent = scenarios.remembered(self.gain)
        last = recent.states[:, -1]
        if recent.states.shape[1] == 1:
            return last
        estimate = observed(self.step.advance, self.chart.scenarios(recent, self.schema), self.gain)[:, -1]
        shape = len(last), self.schema.delays, -1
        return self.chart.decoded(estimate.reshape(shape), np.nan_to_num(last).reshape(shape)).reshape(last.shape)

    def module(self) -> nn.Module:
        """Return the step at the reference in torch, from states to states, with its weights as buffers."""
        return _Module(self)

    def arrays(self) -> dict[str, ndarray]:
        arrays = {name: np.array([getattr(self, name)]) for name in FIGURES}
        kinds = {kind: name for name, kind in TERMS.items()}
        records = {"chart": self.chart, "step": self.step} | {kinds[type(term)]: term for term in self.step.terms}
        for prefix, record in records.items():
            own = {name: values for name, values in vars(record).items() if isinstance(values, ndarray)}
            arrays |= {f"{prefix}_{name}": np.ascontiguousarray(values) for name, values in own.items()}
        return arrays

    @classmethod
    def restored(cls, arrays: dict[str, Array], schema: Schema) -> Self:
        def of(prefix: str) -> dict[str, Array]:
            return {key.removeprefix(f"{prefix}_"): arrays[key] for key in arrays if key.startswith(f"{prefix}_")}

        if unknown := [key for key in arrays if "_" in key and not key.startswith(("chart", "step", *TERMS))]:
            raise InputError(f"The stored step has a term that this release lacks ({unknown[0]}). Upgrade koopower.")
        terms = tuple(kind(**of(name)) for name, kind in TERMS.items() if of(name))
        step = Step(**of("step"), terms=terms, angles=int(np.count_nonzero(schema.periods)))
        figures = {name: arrays[name][0] for name in FIGURES if name in arrays}
        return cls(schema, Chart(**of("chart"), has_angles=any(schema.periods)), step, **figures)

    def _advance(self, states: Array, applied: Array) -> Array:
        new = self.step(as_points(self.chart.encoded(states), applied))
        rows = self.chart.decoded(new, states[:, None, -len(self.schema.columns) :])
        size = self.schema.new_rows * len(self.schema.columns)
        return namespace(states).concatenate([states[:, size:], rows.reshape(-1, size)], axis=1)

    def _offsets(self, inputs: ndarray | None, count: int) -> ndarray:
        return np.zeros((count, self.input_values)) if inputs is None else offsets(inputs, self.schema)

    @cached_property
    def input_values(self) -> int:
        """How many values of the inputs act on a pair."""
        return self.schema.inputs.rows * len(self.schema.inputs.names) if self.schema.inputs else 0


class _Module(nn.Module):
    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__()
        self.schema = dynamics.schema
        for name, values in dynamics.arrays().items():
            self.register_buffer(name, torch.tensor(values))

    def forward(self, states: Tensor) -> Tensor:
        dynamics = Dynamics.restored(dict(self.named_buffers()), self.schema)
        states = states.to(dynamics.chart.mean.dtype)
        return dynamics._advance(states, states.new_zeros(states.shape[0], dynamics.input_values))
