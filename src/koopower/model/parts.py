"""What a model is made of. Analysis builds this record, the model file stores it, and KoopmanModel is its face."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from koopower.answers.sets import Sets
from koopower.data.schema import Schema
from koopower.errors import KoopowerWarning
from koopower.forecast.forecaster import Forecaster
from koopower.networks.eigenfunctions import Eigenfunctions, encoded
from koopower.spectrum.modes import Mode

MARGIN = 0.5  # of a coordinate's training range; a network says little about states further out
LEAST_DECAY = 1e-6  # in a step; single precision cannot tell less from none
FEW_SAMPLES = 8
CHUNK_ROWS = 4096  # keeps wide states within memory


@dataclass(frozen=True, eq=False)
class Duals:
    """The ``left`` eigenfunctions ψ, as (1 + features, m) coefficients, and the Koopman modes ⟨ψ, f⟩ of some f.

    ``projection`` (m, 1 + features) has those of the constant and each feature, and ``state_modes`` of the state.
    """

    left: ndarray
    projection: ndarray
    state_modes: ndarray


@dataclass(frozen=True)
class PointMass:
    """A ``value`` that a ``column`` has in a large ``share`` of the rows, as rainfall has 0. No stand-in has it."""

    column: int
    value: float
    share: float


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
    holds_recorded_rows: bool = True  # as one of an earlier release does, in its samples and at the ends of its ranges

    @property
    def eigenvalues(self) -> ndarray:
        """(m,) complex."""
        return np.array([mode.eigenvalue for mode in self.modes], dtype=complex)

    @property
    def decaying(self) -> list[int]:
        """The trusted modes that shrink by more than their residual, and are not there to tell sets apart."""
        indicators = self.sets.modes if self.sets else []
        return [j for j, mode in enumerate(self.modes) if _decays(mode) and j not in indicators]

    def in_own_columns(self) -> "ModelParts":
        """Return the model of rows that are compressed already."""
        return replace(self, schema=replace(self.schema, basis=None, grid=None)) if self.schema.basis else self

    def given_samples(self) -> ndarray:
        """Return the stored states in the user's columns; only a few, if those are many."""
        if self.schema.basis is None:
            return self.samples
        few = self.samples[:: 1 + len(self.samples) // FEW_SAMPLES]
        return self.schema.basis.rows(few.reshape(len(few), self.schema.delays, -1)).reshape(len(few), -1)

    def lyapunov(self, values: ndarray) -> ndarray:
        """Return the (n,) V = (Σ |g|²)^½ over the decaying modes, from (n, m) eigenfunction values."""
        return np.linalg.norm(values[:, self.decaying], axis=1)

    def checked_values(self, states: ndarray) -> ndarray:
        """Return the (n, m) eigenfunction values at a user's states, with a warning if some are far from the data."""
        if outside := self._count_outside(states):
            message = (
                f"{outside} of {len(states)} states lie far outside the training data, "
                "where the model only extrapolates."
            )
            warnings.warn(message, KoopowerWarning, stacklevel=3)
        return self.functions.values(states)

    def _count_outside(self, states: ndarray) -> int:
        low, high = self.bounds
        margin = MARGIN * (high - low)
        count = 0
        for start in range(0, len(states), CHUNK_ROWS):
            chunk = encoded(self.functions, states[start : start + CHUNK_ROWS].copy())
            outside = (chunk < low - margin) | (chunk > high + margin)
            count += int(outside.any(axis=1).sum())
        return count


def _decays(mode: Mode) -> bool:
    largest_growth = abs(mode.eigenvalue) * (1 + mode.residual)
    return mode.trusted and largest_growth < 1 - LEAST_DECAY
