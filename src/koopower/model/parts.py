"""What a model is made of. The pipeline assembles this record, a file stores it, and KoopmanModel is its face."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.answers.records import Attractor
from koopower.answers.sets import Sets
from koopower.data.dataset import SAMPLE, Dataset
from koopower.data.pairs import CHUNK_VALUES
from koopower.data.schema import Schema
from koopower.dynamics.orbits import Destinations
from koopower.errors import InputError, KoopowerWarning
from koopower.forecast.forecaster import Forecaster
from koopower.forecast.predictors import to_linear
from koopower.linalg.bases import with_constant
from koopower.model.privacy import PointMass, kept_count, point_masses, rounded_outwards, stand_ins
from koopower.networks.eigenfunctions import CHUNK, Eigenfunctions, encoded
from koopower.spectrum.eigenpairs import Duals
from koopower.spectrum.modes import LEAST_GROWTH, Mode

MARGIN = 0.5  # of a coordinate's training range; a network says little about states further out

EXPANSION_TOLERANCE = 1e-7  # of the largest singular value of the features; smaller ones only amplify the misfit

Observable = Callable[[ndarray], Any]


@dataclass(frozen=True, eq=False)
class ModelParts:
    """m eigenpairs, the constant first, and what is needed to answer questions with them."""

    modes: tuple[Mode, ...]
    schema: Schema
    functions: Eigenfunctions
    forecaster: Forecaster
    samples: ndarray  # stand-ins for some training states, unless the model `holds_recorded_rows`
    bounds: ndarray  # (2, ·): the range of each encoded coordinate in training
    sets: Sets | None
    duals: Duals | None = None  # which a model of the first release lacks
    whole_columns: tuple[int, ...] = ()  # those that were recorded as whole numbers, which stand-ins are not
    point_masses: tuple[PointMass, ...] = ()
    attractors: tuple[Attractor, ...] = ()  # one for each label, if the sets are basins or there are none
    destinations: Destinations | None = None  # which then label the states, in place of the modes
    holds_recorded_rows: bool = True  # as one of an earlier release does, in its samples and at the ends of its ranges

    @property
    def eigenvalues(self) -> ndarray:
        """(m,) complex."""
        return np.array([mode.eigenvalue for mode in self.modes], dtype=complex)

    @property
    def decaying(self) -> list[int]:
        """The trusted modes that shrink by more than their residual, and are not there to tell sets apart."""
        indicators = self.sets.modes if self.sets else []
        return [
            j
            for j, mode in enumerate(self.modes)
            if mode.trusted and abs(mode.eigenvalue) * (1 + mode.residual) < 1 - LEAST_GROWTH and j not in indicators
        ]

    def in_own_columns(self) -> "ModelParts":
        """Return the model of rows that are compressed already."""
        return replace(self, schema=replace(self.schema, basis=None, grid=None)) if self.schema.basis else self

    def lyapunov(self, values: ndarray) -> ndarray:
        """Return the (n,) V = (Σ |g|²)^½ over the decaying modes, from (n, m) eigenfunction values."""
        return np.linalg.norm(values[:, self.decaying], axis=1)

    def labels(self, states: ndarray) -> ndarray:
        """Return the (n,) basin or metastable set of each state."""
        return self.destinations.labels(states) if self.destinations else self.memberships(states).argmax(axis=1)

    def memberships(self, states: ndarray) -> ndarray:
        if self.sets is None:
            return np.ones((len(states), 1))
        if self.destinations:
            return self.destinations.memberships(states)
        return self.sets.memberships(self.functions.values(states))

    def uncertain(self, states: ndarray) -> ndarray:
        if self.destinations:
            return self.destinations.uncertain(states)
        return self.sets.uncertain(self.functions.values(states)) if self.sets else np.zeros(len(states), dtype=bool)

    def checked_values(self, states: ndarray) -> ndarray:
        """Return the (n, m) eigenfunction values at a user's states, with a warning if some are far from the data."""
        return self.functions.values(self.checked(states))

    def checked(self, states: ndarray) -> ndarray:
        count = 0
        for start in range(0, len(states), CHUNK):
            chunk = encoded(self.functions, states[start : start + CHUNK].copy())
            count += (outside(chunk, self.bounds, MARGIN) & ~np.isnan(chunk)).any(axis=1).sum()
        if count:
            message = (
                f"{count} of {len(states)} states lie far outside the training data, where the model only extrapolates."
            )
            warnings.warn(message, KoopowerWarning, stacklevel=4)
        return states


def assemble(
    functions: Eigenfunctions,
    modes: Sequence[Mode],
    duals: Duals | None,
    sets: Sets | None,
    forecaster: Forecaster,
    dataset: Dataset,
) -> ModelParts:
    """Return a model that knows where the training states of the ``dataset`` lie, but holds none of them."""
    coordinates = encoded(functions, dataset.train.sample(SAMPLE)[0])
    bounds = np.array([coordinates.min(axis=0), coordinates.max(axis=0)])
    samples, _ = dataset.train.sample(kept_count(dataset.train.dimension, len(modes)))
    parts = ModelParts(tuple(modes), dataset.schema, functions, forecaster, samples, bounds, sets, duals)
    return without_recorded_rows(parts)


def without_recorded_rows(parts: ModelParts) -> ModelParts:
    """Return the model with stand-ins for its states, and with its ranges rounded, since their ends were recorded."""
    forecaster, rows = parts.forecaster, parts.samples[:, -len(parts.schema.columns) :]
    extent = None if forecaster.extent is None else rounded_outwards(forecaster.extent, rows)
    whole = (rows == rows.round()).all(axis=0)
    count = kept_count(parts.samples.shape[1], len(parts.modes))
    return replace(
        parts,
        samples=stand_ins(parts.samples, count, parts.schema, parts.functions),
        bounds=rounded_outwards(parts.bounds, encoded(parts.functions, parts.samples)),
        forecaster=replace(forecaster, extent=extent),
        whole_columns=tuple(np.flatnonzero(whole).tolist()),
        point_masses=tuple(mass for j in np.flatnonzero(~whole).tolist() for mass in point_masses(rows[:, j], j)),
        holds_recorded_rows=False,
    )


def outside(values: ndarray, extent: ndarray, margin: float) -> ndarray:
    """Return which (..., d) values are not within a (2, d) ``extent``, widened by a share of its range."""
    low, high = extent
    room = margin * (high - low) + 1e-9 * np.abs(high)
    return ~((values >= low - room) & (values <= high + room))


def state_modes(parts: ModelParts, numbers: list[int] | None = None) -> ndarray:
    """Return the modes of the user's columns: all m, or those with some ``numbers``."""
    chosen, basis = np.arange(len(parts.modes)) if numbers is None else np.array(numbers), parts.schema.basis
    modes = parts.duals.state_modes if parts.duals else modes_of(to_linear(parts.samples, parts.schema), parts)
    if basis is None:
        return modes[chosen]
    patterns = basis.patterns(modes[chosen])
    patterns[chosen == 0] += basis.mean
    return patterns


def modes_of(values: ndarray, parts: ModelParts) -> ndarray:
    """Return the modes of an observable that has these ``values`` at the stored states."""
    if parts.duals is None:  # the first release projected orthogonally
        return np.linalg.lstsq(parts.functions.values(parts.samples), values)[0]
    features = with_constant(parts.functions.feature_values(parts.samples))
    return parts.duals.projection @ np.linalg.lstsq(features, values, rcond=EXPANSION_TOLERANCE)[0]


def observed(observable: Observable, parts: ModelParts) -> tuple[Observable, ndarray]:
    """Return a user's observable as a function of the model's own rows, and its values at the stored states."""
    basis = parts.schema.basis

    def checked(rows: ndarray) -> ndarray:
        values = np.asarray(observable(rows))
        if values.ndim not in (1, 2) or len(values) != len(rows):
            raise InputError(
                f"The observable gave shape {values.shape} for rows of shape {rows.shape}. It must give one row each."
            )
        return values

    def function(rows: ndarray) -> ndarray:
        if basis is None:
            return checked(rows)
        chunks = np.array_split(rows, min(len(rows), 1 + len(rows) * len(basis.mean) // CHUNK_VALUES))
        return np.concatenate([checked(basis.rows(chunk)) for chunk in chunks])

    rows, whole = parts.samples[:, -len(parts.schema.columns) :].copy(), list(parts.whole_columns)
    rows[:, whole] = rows[:, whole].round()  # an observable may compare a label, or look it up
    for mass in parts.point_masses:
        nearest = np.argsort(np.abs(rows[:, mass.column] - mass.value))[: round(mass.share * len(rows))]
        rows[nearest, mass.column] = mass.value
    values = function(rows)
    if not np.isfinite(values).all():
        raise InputError(
            "The observable gave NaN or infinity at states like those of the training data. It must give finite "
            "values between the recorded rows too."
        )
    return function, values
