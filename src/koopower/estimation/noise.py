"""How much noise the sensors add, from the floor of the spectrum beneath the modes."""

import numpy as np
import scipy.optimize
import scipy.signal
from numpy import ndarray

from koopower.data.pairs import Pairs
from koopower.networks.eigenfunctions import Eigenfunctions, newest_rows

MOST_ROWS = 2**15
FEWEST_ROWS = 64
MOST_COLUMNS = 32
BANDS = 32
SIGNIFICANT = 4  # standard errors of the floor
REWEIGHTINGS = 3


def sensor_noise(functions: Eigenfunctions, eigenvalues: ndarray, pairs: Pairs) -> float | None:
    """Return the spread of the white noise in a row, against that of the data, or None if none stands out.

    Noise that drives a mode has the spectrum 1 / |e^(iω) − λ|², and that of a sensor is flat.
    """
    rows = _longest_series(functions, pairs)
    if len(rows) < FEWEST_ROWS:
        return None
    frequencies, density = scipy.signal.periodogram(rows, 2 * np.pi, "hann", axis=0)
    turns = np.exp(1j * frequencies[1:-1, None])
    # The taper spreads a sharp line over a few bins.
    poles = np.minimum(np.abs(eigenvalues) ** (1 / pairs.shift), 1 - 4 / len(rows))
    poles = poles * np.exp(1j * np.angle(eigenvalues) / pairs.shift)
    shapes = np.abs(turns - poles) ** -2 + np.abs(turns - poles.conj()) ** -2
    design = _band_means(np.column_stack([np.ones(len(turns)), shapes]))
    floor, error = _floor(design, _band_means(np.pi * density[1:-1].mean(axis=1)), len(turns) / BANDS)
    return float(np.sqrt(floor)) if floor > SIGNIFICANT * error else None


def _longest_series(functions: Eigenfunctions, pairs: Pairs) -> ndarray:
    """Return some encoded columns of the longest trajectory, whose variances over all data are about 1."""
    stretch = pairs.longest_stretch().between(0, MOST_ROWS)
    chunks = (newest_rows(functions, states) for states, _ in stretch.chunks())
    return np.vstack([rows[:, :: 1 + rows.shape[1] // MOST_COLUMNS].copy() for rows in chunks])


def _band_means(values: ndarray) -> ndarray:
    return np.array([band.mean(axis=0) for band in np.array_split(values, min(BANDS, len(values)))])


def _floor(design: ndarray, density: ndarray, bins: float) -> tuple[float, float]:
    """Return the weight of the first column and its error. Each band counts by its relative error.

    Lines that are not among the modes would lift the floor, so a band far above the fit counts less.
    """
    fitted = density + np.finfo(float).tiny
    for _ in range(REWEIGHTINGS):
        scale = np.maximum(fitted, density / 2)
        weighted = design / scale[:, None]
        weights = scipy.optimize.nnls(weighted, density / scale)[0]
        fitted = design @ weights + np.finfo(float).tiny
    used = weighted[:, (weights > 0) | (np.arange(len(weights)) == 0)]
    norms = np.linalg.norm(used, axis=0)
    variance = np.linalg.pinv((used / norms).T @ (used / norms))[0, 0] / norms[0] ** 2
    return float(weights[0]), float(np.sqrt(2 * variance / bins))
