"""Single readings that lie far from all others, as a sensor's dropouts do. They are pointed out, and kept."""

import numpy as np
from numpy import ndarray

from koopower.data.pairs import CHUNK_VALUES
from koopower.formats.mapped import release

BULK = 0.005, 0.995  # the quantiles between which the usual values of a column lie
FEWEST_ROWS, SAMPLE = 200, 20_000  # for those quantiles


def lone_outliers(values: ndarray, columns: list[int], linked: ndarray) -> list[tuple[int, int]]:
    """Return the row, and the place in ``columns``, of each value that is far out while both of its neighbours are not.

    Far out is beyond the bulk of the column by more than the width of that. ``linked[i]`` says that rows i and i + 1
    are both whole, and follow each other in time.
    """
    inner = np.concatenate([[False], linked[:-1] & linked[1:], [False]])
    rows = np.flatnonzero(inner)
    if len(rows) < FEWEST_ROWS or not columns:
        return []
    sample = values[rows[:: 1 + len(rows) // SAMPLE, None], columns].astype(float)
    low, high = np.quantile(sample, BULK, axis=0)
    width = np.where(high > low, high - low, np.inf)  # a column that hardly ever changes marks rare events

    found, size = [], max(1, CHUNK_VALUES // values.shape[1])
    for start in range(0, len(values), size):
        chunk = values[start : start + size + 2][:, columns]
        far = (chunk < low - width) | (chunk > high + width)
        alone = far[1:-1] & ~far[:-2] & ~far[2:] & inner[start + 1 : start + len(chunk) - 1, None]
        found += [(start + 1 + row, place) for row, place in np.argwhere(alone).tolist()]
        release(values)
    return found
