"""The step and the gaps of a time column, telling rounding from unevenness."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray

from koopower.errors import InputError

JITTER = 0.02
GAP = 1.5


def step_and_gaps(times: ndarray, joined: ndarray, where: Callable[[int], str]) -> tuple[float | None, ndarray]:
    """Return dt, and for each row but the last whether a gap in time follows it.

    ``joined`` (T − 1,) says which neighbouring rows both have a time and belong to one trajectory.
    """
    steps = np.diff(times)
    if not joined.any():
        return None, np.zeros_like(joined)
    if joined.all() and 0 < steps.max() < (1 + 1e-6) * steps.min():  # the usual case, in few passes
        return _shortest((times[-1] - times[0]) / len(steps), np.ptp(steps) / len(steps)), ~joined
    if (wrong := joined & (steps <= 0)).any():
        row = int(wrong.argmax()) + 1
        fault = "stands still" if steps[row - 1] == 0 else f"runs backwards, by {-steps[row - 1]:.10g}"
        raise InputError(
            f"{where(row)}: time {fault}. Sort the rows by rising time and remove repeated ones; "
            "if the file holds several trajectories, name their id in system.trajectory_column."
        )
    inside = steps[joined]
    usual = float(np.quantile(inside[:: 1 + len(inside) // 9973], 0.5, method="lower"))
    gaps = joined & (steps > (GAP + 1e-6) * usual)
    regular = joined & ~gaps
    dt = float(steps[regular].mean())
    uneven = regular & (np.abs(steps - dt) > JITTER * dt)
    if uneven.any() and _is_rounding(times, regular, dt):
        uneven[:] = False
    elif uneven.any():
        uneven = regular & (np.abs(steps - usual) > JITTER * usual)
    if not uneven.any() and gaps.sum() >= 8:
        # Gaps back to back are a change of sampling rate.
        uneven = np.convolve(gaps, np.ones(8), mode="full")[7:] == 8
    if uneven.any():
        row = int(uneven.argmax()) + 1
        raise InputError(
            f"{where(row)}: time runs unevenly, with a step of {steps[row - 1]:.6g} where most are {usual:.6g}. "
            "Resample to an even step, or keep an even stretch with system.time_range."
        )
    return _shortest(dt, np.abs(steps[regular] - dt).max() / regular.sum()), gaps


def _shortest(dt: float, doubt: float) -> float:
    """Return the step with no more digits than the times determine."""
    roundings = (float(f"{dt:.{digits}g}") for digits in range(1, 18))
    return next(short for short in roundings if abs(short - dt) <= 2 * doubt + 1e-12 * dt)


def _is_rounding(times: ndarray, regular: ndarray, dt: float) -> bool:
    """Whether each unbroken stretch stays on an even grid, to within the digits with which times were written."""
    known = times[np.isfinite(times)]
    largest = np.abs(known).max()
    resolution = 0.1 * dt  # a logger's clock may wobble about the grid, as long as it does not drift
    for unit in (*10.0 ** np.arange(6, -10, -1), 1 / 86400, 1 / 86400e3):
        if unit <= dt / 2 and np.allclose(known / unit, np.round(known / unit), rtol=0, atol=1e-4):
            resolution = max(resolution, unit)
    if np.array_equal(known, known.astype(np.float32)):
        resolution = max(resolution, float(np.spacing(np.float32(largest))))
    sixth_digit = 10.0 ** (np.floor(np.log10(largest)) - 5)
    late = known[np.abs(known) >= sixth_digit * 1e5] / sixth_digit
    if np.allclose(late, np.round(late), rtol=0, atol=1e-4):  # written by %g
        resolution = max(resolution, sixth_digit)
    for stretch in np.split(times, np.flatnonzero(~regular) + 1):
        if len(stretch) > 1:
            grid = np.linspace(stretch[0], stretch[-1], len(stretch))
            slip = abs(grid[1] - grid[0] - dt) - JITTER * dt
            if max(np.abs(stretch - grid).max(), slip * (len(stretch) - 1)) > 1.01 * min(resolution, dt / 2):
                return False
    return True
