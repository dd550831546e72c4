"""Putting the rows of one trajectory in the order of time, and dropping those that are one too many."""

from collections import Counter
from collections.abc import Callable

import numpy as np
from numpy import ndarray

from koopower.errors import InputError

NEWEST_FIRST = 0.8  # of the steps go backwards
SHUFFLED = 0.25
STANDING = 0.3
TIED = 0.01  # of the sorted times; more repeat only if several runs cover the same span
MOSTLY_USUAL = 0.8  # of the steps
ON_GRID = 0.05  # of a step

# What can be done to rows, in words that take their number.
REVERSED = "{} were newest first, and were reversed"
SORTED = "{} were out of order, and were sorted by time"
REPEATED = "{} repeated the one before, and were dropped"
EXTRA = "{} lay between two regular readings, and were dropped"


def in_order(
    times: ndarray, same_values: Callable[[ndarray, ndarray], ndarray], mended: Counter[str], where: str
) -> ndarray:
    """Return the positions of the rows to keep, in their order, and count what was done in ``mended``."""
    order = np.arange(len(times))
    steps = np.diff(times)
    if np.sum(steps < 0) > NEWEST_FIRST * np.count_nonzero(steps):
        order = order[::-1]
        mended[REVERSED] += len(order)
    if _is_unsorted(times[order]):
        sorting = np.argsort(times[order], kind="stable")
        mended[SORTED] += int(np.count_nonzero(sorting != np.arange(len(order))))
        order = order[sorting]

    ties = np.flatnonzero(np.diff(times[order]) == 0)
    repeats = 1 + ties[same_values(order[ties], order[ties + 1])]
    mended[REPEATED] += len(repeats)
    _require_moving(times, len(ties) - len(repeats), where)
    order = np.delete(order, repeats)
    extras = _extra_readings(times[order])
    mended[EXTRA] += len(extras)
    return np.delete(order, extras)


def _is_unsorted(times: ndarray) -> bool:
    """Time that restarts also steps back, but it goes over the same span again: sorting would interleave the runs."""
    steps, sorted_steps = np.diff(times), np.diff(np.sort(times))
    if not (steps < 0).any() or np.mean(sorted_steps == 0) > TIED:
        return False
    if np.mean(steps < 0) > SHUFFLED:
        return True
    usual = np.median(steps[steps > 0])
    return bool(np.sum(sorted_steps < usual / 2) <= np.sum(np.abs(steps) < usual / 2))


def _require_moving(times: ndarray, standing: int, where: str) -> None:
    if standing > max(2, STANDING * len(times)):
        raise InputError(
            f"{where}: time stands still on {standing:,} of {len(times):,} rows. If they belong to several "
            "trajectories, name their id in system.trajectory_column. If the times are only coarsely written, "
            f"set system.time_column=none and system.dt, which is about {np.ptp(times) / (len(times) - 1):.3g} here."
        )


def _extra_readings(times: ndarray) -> ndarray:
    """Return the rows that split one usual step into two, where nearly all other steps are the usual one."""
    steps = np.diff(times)
    usual = np.median(steps) if len(steps) else 0
    if usual <= 0 or np.mean(np.abs(steps - usual) < ON_GRID * usual) < MOSTLY_USUAL:
        return np.empty(0, dtype=int)
    off_grid = np.abs(steps[:-1] + steps[1:] - usual)
    found = np.flatnonzero((steps[:-1] > 0) & (steps[1:] > 0) & (off_grid < ON_GRID * usual))
    # Of two rows that nearly coincide, either seems to split a step.
    doubled = np.flatnonzero(np.diff(found) == 1)
    worse = np.where(off_grid[found[doubled]] > off_grid[found[doubled + 1]], doubled, doubled + 1)
    return 1 + np.delete(found, worse)
