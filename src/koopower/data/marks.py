"""Values that mean "no reading": those that the user names, and those that are obvious."""

import re
from contextlib import suppress

import numpy as np
from numpy import ndarray

from koopower.data.pairs import CHUNK_VALUES

FAR = 1.5  # times the range of all other values
FEWEST_OTHERS = 3  # distinct values; a column of 0 and 99 is a switch
LEAST_MARK, HUGE = 98, 1e20
LIMITS = (-32768, -32767, 32767, 65535, -2147483648, -2147483647, -7999, 7999, -6999)  # the last are loggers'
_NINES = re.compile(r"-?9{2,}(\.9+)?")


def marked(values: ndarray, marks: tuple[str, ...]) -> ndarray:
    """Return which values equal one of the ``marks`` that are numbers, in the precision of the values."""
    found = np.zeros(values.shape, dtype=bool)
    for mark in marks:
        with suppress(ValueError), np.errstate(over="ignore"):
            found |= values == (values.dtype.type(mark) if values.dtype.kind == "f" else float(mark))
    return found


def obvious_marks(values: ndarray, columns: list[int], extremes: ndarray) -> dict[int, list[float]]:
    """Return the values such as −999 that lie far from all others in each column, given its (2, columns) extremes."""
    found = {}
    for place in np.flatnonzero((np.abs(extremes) >= LEAST_MARK).any(axis=0) & (extremes[0] < extremes[1])):
        j, ends = columns[place], extremes[:, place]
        suspects = [float(end) for end in dict.fromkeys(ends) if _looks_like_a_mark(end)]
        if suspects and (far := _far_ones(values[:, j], suspects)):
            found[j] = far
    return found


def _looks_like_a_mark(value: float) -> bool:
    return bool(
        np.isfinite(value) and (abs(value) >= 0.99 * HUGE or value in LIMITS or _NINES.fullmatch(f"{value:.7g}"))
    )


def _far_ones(column: ndarray, suspects: list[float]) -> list[float]:
    distinct: set[float] = set()
    low, high = np.inf, -np.inf
    for start in range(0, len(column), CHUNK_VALUES):
        chunk = np.asarray(column[start : start + CHUNK_VALUES], dtype=float)
        others = chunk[np.isfinite(chunk) & ~np.isin(chunk, suspects)]
        low, high = min(low, others.min(initial=np.inf)), max(high, others.max(initial=-np.inf))
        distinct.update(np.unique(others)[:FEWEST_OTHERS])
    if len(distinct) < FEWEST_OTHERS:
        return []
    return [value for value in suspects if max(low - value, value - high) > FAR * (high - low)]
