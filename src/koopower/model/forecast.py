"""The algebra of a forecast: Σ λⱼᵏ gⱼ(x) vⱼ, with angles carried as cosine and sine."""

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Schema


def advance(values: ndarray, eigenvalues: ndarray, steps: ndarray, vectors: ndarray) -> ndarray:
    """Return the sum for (n, m) ``values`` at each of ``steps``, as (n, len(steps), ·).

    Whole powers are right for negative λ.
    """
    return (eigenvalues ** steps[:, None] * values[:, None]) @ vectors


def _angles(schema: Schema) -> tuple[ndarray, ndarray]:
    columns = np.flatnonzero(schema.periods)
    return columns, 2 * np.pi / np.array(schema.periods)[columns]


def to_linear(states: ndarray, schema: Schema) -> ndarray:
    """Return the newest row of each state, each angle replaced by its cosine, with the sines appended."""
    rows = states[:, -len(schema.columns) :].copy()
    columns, frequencies = _angles(schema)
    phases = rows[:, columns] * frequencies
    rows[:, columns] = np.cos(phases)
    return np.hstack([rows, np.sin(phases)])


def from_linear(linear: ndarray, schema: Schema) -> ndarray:
    """Undo ``to_linear``. Angles come back within half a turn of zero."""
    rows, sines = np.hsplit(linear.copy(), [len(schema.columns)])
    columns, frequencies = _angles(schema)
    rows[:, columns] = np.arctan2(sines, rows[:, columns]) / frequencies
    return rows
