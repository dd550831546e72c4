"""Rows at uneven times, brought onto an even grid. A spline keeps an oscillation's amplitude, where lines would not."""

import numpy as np
import scipy  # which imports its parts on first use; this one takes half a second
from numpy import ndarray

DEGREE = 3
SUDDEN = 0.3  # of the step before; where all rows are close together, none is at fault
CLOSEST = 0.1  # of a step; a spline through noisy rows that are closer than this would swing wildly


def resampled(times: ndarray, rows: ndarray, dt: float, periods: list[float]) -> tuple[ndarray, ndarray]:
    """Return the times of a grid that ends with an unbroken stretch, and the (·, d) ``rows`` on it."""
    count = int((times[-1] - times[0]) / dt + 1e-9)
    grid = times[-1] - dt * np.arange(count, -1, -1)
    apart = _well_apart(times, CLOSEST * dt)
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


def _well_apart(times: ndarray, closest: float) -> ndarray:
    """Return which times to keep: the last in each cell of width ``closest``, unless the next follows it suddenly."""
    last_in_cell = np.diff(np.floor((times - times[0]) / closest), append=np.inf) > 0
    steps, steps_before = np.diff(times), np.diff(times, prepend=-np.inf)[:-1]
    sudden = (steps <= closest) & (steps <= SUDDEN * steps_before)
    return last_in_cell & np.append(~sudden, True)


def held_means(times: ndarray, inputs: ndarray, grid: ndarray, dt: float) -> ndarray:
    """Return the mean over each step of the ``grid`` of (T, p) inputs that are held from each time to the next."""
    edges = np.append(times, times[-1] + 2 * dt)
    integrals = np.vstack([np.zeros(inputs.shape[1]), (np.diff(edges)[:, None] * inputs).cumsum(axis=0)])
    means = [(np.interp(grid + dt, edges, one) - np.interp(grid, edges, one)) / dt for one in integrals.T]
    return np.column_stack(means).clip(inputs.min(axis=0), inputs.max(axis=0))
