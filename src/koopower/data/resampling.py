"""Rows at uneven times, brought onto an even grid. A spline keeps an oscillation's amplitude, where lines would not."""

import numpy as np
import scipy  # which imports its parts on first use; this one takes half a second
from numpy import ndarray

DEGREE = 3
CLOSEST = 0.1  # of a step; a spline through noisy rows that are closer than this would swing wildly


def resampled(times: ndarray, rows: ndarray, dt: float, periods: list[float]) -> tuple[ndarray, ndarray]:
    """Return the times of a grid that ends with an unbroken stretch, and the (·, d) ``rows`` on it."""
    grid = times[-1] - dt * np.arange(int((times[-1] - times[0]) / dt + 1e-9), -1, -1)
    apart = np.diff(np.floor((times - times[0]) / (CLOSEST * dt)), append=np.inf) > 0
    apart[:-1] &= (np.diff(times) > CLOSEST * dt) | (np.diff(times) > 0.3 * np.diff(times, prepend=-np.inf)[:-1])
    times, rows = times[apart], rows[apart].astype(float)
    if len(times) < 2:
        return times, rows
    angles = np.flatnonzero(periods)
    lowest = rows[:, angles].min(axis=0)
    for j in angles:
        rows[:, j] = np.unwrap(rows[:, j], period=periods[j])
    even = scipy.interpolate.make_interp_spline(times - times[0], rows, min(DEGREE, len(times) - 1))(grid - times[0])
    even[:, angles] = lowest + (even[:, angles] - lowest) % np.array(periods)[angles]
    return grid, even


def held_means(times: ndarray, inputs: ndarray, grid: ndarray, dt: float) -> ndarray:
    """Return the mean over each step of the ``grid`` of (T, p) inputs that are held from each time to the next."""
    edges = np.append(times, times[-1] + 2 * dt)
    integrals = np.vstack([np.zeros(inputs.shape[1]), (np.diff(edges)[:, None] * inputs).cumsum(axis=0)])
    means = [(np.interp(grid + dt, edges, one) - np.interp(grid, edges, one)) / dt for one in integrals.T]
    return np.column_stack(means).clip(inputs.min(axis=0), inputs.max(axis=0))
