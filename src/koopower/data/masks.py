"""The columns of an array that are left out for want of values, such as land in a field of the sea."""

from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from koopower.data.marks import marked
from koopower.data.pairs import CHUNK_VALUES
from koopower.errors import InputError
from koopower.formats.mapped import release

MOST_LOST = 0.2  # of the rows, that may be given up to keep the points that they lack
BLANK = 0.5  # of the points; a row that lacks more is itself missing


def empty_columns(cells: ndarray, marks: tuple[str, ...]) -> ndarray:
    """Return the numbers of the columns that have no value at all."""
    empty = np.ones(cells.shape[1], dtype=bool)
    for missing in _missing(cells, marks):
        empty &= missing.all(axis=0)
        if not empty.any():
            break
    return np.flatnonzero(empty)


def masked_points(cells: ndarray, marks: tuple[str, ...]) -> ndarray:
    """Return the empty points of a field, and those that come and go, like sea ice, if they would cost many rows."""
    empty = empty_columns(cells, marks)
    sometimes, lost = np.zeros(cells.shape[1], dtype=bool), 0
    for missing in _missing(cells, marks):
        lacking = missing.sum(axis=1) - len(empty)
        patchy = (lacking > 0) & (lacking < BLANK * (cells.shape[1] - len(empty)))
        sometimes |= missing[patchy].any(axis=0)
        lost += int(patchy.sum())
    if lost <= MOST_LOST * len(cells):
        return empty
    points, patchy_points = cells.shape[1] - len(empty), int(sometimes.sum()) - len(empty)
    if patchy_points > BLANK * points:
        raise InputError(
            f"Missing values are scattered over {lost:,} of {len(cells):,} rows and {patchy_points:,} of {points:,} "
            "points, so too little would be left without either. Fill them first, as by interpolating in time."
        )
    return np.flatnonzero(sometimes)


def _missing(cells: ndarray, marks: tuple[str, ...]) -> Iterator[ndarray]:
    size = max(1, CHUNK_VALUES // cells.shape[1])
    for start in range(0, len(cells), size):
        chunk = cells[start : start + size]
        yield np.isnan(chunk) | marked(chunk, marks)
        release(cells)
