"""Columns that are angles. ``periods`` has 360 or 2π for each of those, and 0 for any other column."""

import numpy as np
from numpy import ndarray


def angle_columns(periods: list[float]) -> tuple[ndarray, ndarray]:
    """Return the columns that are angles, and the radians in one unit of each."""
    columns = np.flatnonzero(periods)
    return columns, 2 * np.pi / np.array(periods)[columns]


def unrolled(rows: ndarray, periods: list[float]) -> ndarray:
    """Return (..., d) rows with each angle replaced by its cosine, and the sines appended."""
    columns, frequencies = angle_columns(periods)
    phases = rows[..., columns] * frequencies
    values = np.concatenate([rows, np.sin(phases)], axis=-1)
    values[..., columns] = np.cos(phases)
    return values


def rolled(values: ndarray, periods: list[float]) -> ndarray:
    """Undo ``unrolled``. Angles come back within half a turn of zero."""
    rows, sines = np.split(values.copy(), [len(periods)], axis=-1)
    columns, frequencies = angle_columns(periods)
    rows[..., columns] = np.arctan2(sines, rows[..., columns]) / frequencies
    return rows


def wrapped(differences: ndarray, periods: list[float]) -> ndarray:
    """Return (..., d) differences of rows, with those of angles taken the short way round."""
    if not any(periods):
        return differences
    turns = np.array(periods)
    return differences - turns * np.round(differences / np.where(turns, turns, np.inf))


def mean_rows(blocks: ndarray, periods: list[float]) -> ndarray:
    """Return the (n, d) means of (n, rows, d) blocks. The mean of angles is that of their directions."""
    return rolled(unrolled(blocks, periods).mean(axis=1), periods)
