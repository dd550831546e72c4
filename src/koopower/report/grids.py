"""Functions of a planar state on a fine grid, evaluated only where a coarser grid would get them wrong."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy import ndimage
from scipy.spatial import KDTree

COARSEST = 65  # points along a side
TOLERANCE = 0.01  # of a function's range: the error of interpolation that the eye cannot see
# A point is near the data within so many typical gaps between states, which is held to a share of the sides.
LEAST_REACH, MOST_REACH, GAPS = 0.03, 0.15, 4.5
CLOSING = 2  # reaches


@dataclass(frozen=True, eq=False)
class Surface:
    """k functions as (len(y), len(x), k) ``values``, which are NaN far from the data."""

    x: ndarray
    y: ndarray
    values: ndarray


def spans_plane(states: ndarray) -> bool:
    """Whether (n, d) states have two coordinates, and do not lie on one line."""
    varied = states.shape[1] == 2 and len(states) > 2 and np.ptp(states, axis=0).all()
    return bool(varied and np.linalg.matrix_rank(np.corrcoef(states.T), 1e-6) == 2)


def surface(functions: Callable[[ndarray], ndarray], states: ndarray, halvings: int) -> Surface:
    """Return functions from (n, 2) to (n, k) over the box of ``states``, with 64 × 2^halvings cells along a side."""
    low, high = states.min(axis=0), states.max(axis=0)

    def evaluate(values: ndarray, wanted: ndarray) -> None:
        places = np.argwhere(wanted)[:, ::-1] / (len(wanted) - 1)
        if len(places):
            values[wanted] = functions(low + places * (high - low))

    values = np.empty((COARSEST, COARSEST, functions(states[:1]).shape[1]), np.float32)
    evaluate(values, np.ones(values.shape[:2], bool))
    for _ in range(halvings):
        wanted = _halved(_is_rough(values).astype(np.float32)) >= 0.5  # half their known neighbours are rough
        wanted[::2, ::2] = False  # these are known
        values = _halved(values)
        evaluate(values, wanted)
    values[~_near(len(values), (states - low) / (high - low))] = np.nan
    x, y = np.linspace(low, high, len(values)).T
    return Surface(x, y, values)


def _is_rough(values: ndarray) -> ndarray:
    """Return where a straight line between neighbours misses by more than the tolerance: by |f''| h² / 8."""
    allowed = 8 * TOLERANCE * np.ptp(values, axis=(0, 1))
    bends = (ndimage.correlate1d(values, [1, -2, 1], axis, mode="nearest") for axis in (0, 1))
    down, across = ((np.abs(bend) > allowed).any(axis=2) for bend in bends)
    return down | across


def _halved(values: ndarray) -> ndarray:
    """Return a grid of half the spacing, by linear interpolation."""
    finer = np.empty((2 * len(values) - 1, 2 * len(values) - 1, *values.shape[2:]), values.dtype)
    finer[::2, ::2] = values
    finer[1::2, ::2] = (values[1:] + values[:-1]) / 2
    finer[:, 1::2] = (finer[:, 2::2] + finer[:, :-2:2]) / 2
    return finer


def _near(side: int, places: ndarray) -> ndarray:
    """Return which points of a grid on the unit square lie near some of the (n, 2) places."""
    gaps, _ = KDTree(places).query(places, k=[2])
    empty = np.ones((side, side), bool)
    columns, rows = np.rint(places * (side - 1)).astype(int).T
    empty[rows, columns] = False
    reach = side * np.clip(GAPS * np.median(gaps), LEAST_REACH, MOST_REACH)
    # Going out further and then back in closes the holes between the discs around single states.
    margin = int((1 + CLOSING) * reach) + 2
    within = ndimage.distance_transform_edt(np.pad(empty, margin, constant_values=True)) <= (1 + CLOSING) * reach
    return ndimage.distance_transform_edt(within)[margin:-margin, margin:-margin] > CLOSING * reach
