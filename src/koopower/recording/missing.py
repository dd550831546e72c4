"""Missing and bad readings: the values that mark them, the points of a field that lack any, and lone outliers."""

from collections.abc import Collection, Iterator
from contextlib import suppress

import numpy as np
from numpy import ndarray

from koopower.data.pairs import CHUNK_VALUES
from koopower.errors import InputError
from koopower.formats.arrays import release
from koopower.formats.table import HUGE, MANY_ROWS

FAR = 1.5  # times the range of all other values
FEWEST_OTHERS = 3  # distinct values; a column of 0 and 99 is a switch
LARGEST = 1e300  # beyond it lie only the marks that simulators write for nothing
LIMITS = (-32768, -32767, 32767, 65535, -2147483648, -2147483647, -7999, 7999, -6999)  # the last are loggers'
NINES = [float(f"{sign}{'9' * i}.{'9' * j}") for sign in "+-" for i in range(2, 8) for j in range(8 - i)]

MOST_LOST = 0.2  # of the rows, that may be given up to keep the points that they lack
BLANK = 0.5  # of the points; a row that lacks more is itself missing

BULK = 0.005, 0.995  # the quantiles between which the usual values of a column lie


def row_chunks(values: ndarray, columns: ndarray | list[int] | None = None) -> Iterator[tuple[int, ndarray]]:
    """Yield the first row and the values of each chunk of an array, which may be larger than memory."""
    size = max(1, CHUNK_VALUES // values.shape[1])
    for start in range(0, len(values), size):
        yield start, values[start : start + size, slice(None) if columns is None else columns]
        release(values)


def marked(values: ndarray, marks: Collection[str]) -> ndarray:
    """Return which values equal one of the ``marks`` that are numbers, in the precision of the values."""
    found = np.zeros(values.shape, dtype=bool)
    for mark in marks:
        with suppress(ValueError), np.errstate(over="ignore"):
            found |= values == (values.dtype.type(mark) if values.dtype.kind == "f" else float(mark))
    return found


def without_marks(values: ndarray, marks: Collection[str]) -> ndarray:
    """Return the values with NaN in place of the ``marks``."""
    return np.where(marked(values, marks), np.nan, values) if marks else values


def looks_like_a_mark(values: ndarray) -> ndarray:
    """Return which values are such as −999, 32767 or 1e20. They may have been stored in single precision."""
    sizes = values.clip(-HUGE, HUGE).astype(np.float32)
    return np.isin(sizes, np.array([*LIMITS, *NINES], dtype=np.float32)) | (np.abs(sizes) >= 0.99 * HUGE)


def obvious_marks(values: ndarray, column: int, extremes: ndarray) -> list[float]:
    """Return those of the two ``extremes`` of a column that look like marks, and lie far from all its other values."""
    suspects, others = extremes[looks_like_a_mark(extremes)].tolist(), np.empty(0)
    for _, chunk in row_chunks(values, [column]):
        others = np.union1d(others, chunk[np.isfinite(chunk) & ~np.isin(chunk, suspects)])
        others = np.delete(others, slice(FEWEST_OTHERS, -1))  # a few of the least, and the greatest
    if len(others) < FEWEST_OTHERS:
        return []
    return [value for value in suspects if max(others[0] - value, value - others[-1]) > FAR * np.ptp(others)]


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
    return (np.isnan(chunk) | marked(chunk, marks) for _, chunk in row_chunks(cells))


def lone_outliers(values: ndarray, columns: list[int], linked: ndarray) -> list[tuple[int, int]]:
    """Return the row, and the place in ``columns``, of each value that is far out while both of its neighbours are not.

    Far out is beyond the bulk of the column by more than the width of that. ``linked[i]`` says that rows i and i + 1
    are both whole, and follow each other in time.
    """
    inner = np.concatenate([[False], linked[:-1] & linked[1:], [False]])
    rows = np.flatnonzero(inner)
    if len(rows) * BULK[0] < 1 or not columns:  # too few rows to have such quantiles
        return []
    sample = values[rows[:: 1 + len(rows) // MANY_ROWS, None], columns].astype(float)
    low, high = np.quantile(sample, BULK, axis=0)
    width = np.where(high > low, high - low, np.inf)  # a column that hardly ever changes marks rare events

    far = (
        np.argwhere((chunk < low - width) | (chunk > high + width)) + np.array([start, 0])
        for start, chunk in row_chunks(values, columns)
    )
    rows, places = np.vstack([*far]).T
    cells = places * len(values) + rows  # so that neighbours in a column differ by one
    alone = inner[rows] & ~np.isin(cells - 1, cells) & ~np.isin(cells + 1, cells)
    return list(zip(rows[alone].tolist(), places[alone].tolist(), strict=True))
