"""As much of a recording as is needed to choose a window, in a few standardised coordinates."""

import numpy as np
from numpy import ndarray

from koopower.data.angles import unrolled
from koopower.data.schema import Schema
from koopower.data.stretches import Stretches
from koopower.linalg.bases import leading_directions

MOST_ROWS = 2**18
MOST_VALUES = 2**23
MOST_EXCERPTS = 256
MOST_COORDINATES = 16
DIRECTION_SAMPLE = 2000
ROUNDING = 1e-12  # of a column's size; a smaller spread is none


def excerpts(stretches: Stretches, schema: Schema) -> list[ndarray]:
    """Return the (rows, coordinates) beginnings of the longest stretches, with unit variance over all of them."""
    room = min(MOST_ROWS, MOST_VALUES // len(schema.columns))
    parts = []
    for stretch in np.argsort(-stretches.lengths, kind="stable")[:MOST_EXCERPTS]:
        if room > 0 and stretches.lengths[stretch]:
            parts.append(stretches.rows(stretch, slice(room)))
            room -= len(parts[-1])
    rows = unrolled(np.vstack(parts)[:, schema.kept], [schema.periods[j] for j in schema.kept])
    coordinates = compressed(rows - rows.mean(axis=0) if schema.basis else standardized(rows), MOST_COORDINATES)
    total_spread = np.sqrt(coordinates.var(axis=0).sum())
    return np.split(coordinates / total_spread, np.cumsum([len(part) for part in parts[:-1]], dtype=int))


def standardized(values: ndarray) -> ndarray:
    """Return the columns that vary, with zero mean and unit spread."""
    spread = values.std(axis=0)
    varying = spread > ROUNDING * np.abs(values).max(axis=0)
    centered = values - values.mean(axis=0)
    return centered[:, varying] / spread[varying]


def compressed(values: ndarray, most: int) -> ndarray:
    """Return the columns, or their ``most`` leading principal components if there are more."""
    if values.shape[1] <= most:
        return values
    chosen = np.random.default_rng(0).permutation(len(values))[:DIRECTION_SAMPLE]
    return values @ leading_directions(values[chosen], most)


def block_means(parts: list[ndarray], stride: int) -> list[ndarray]:
    """Return each excerpt with every ``stride`` rows averaged into one."""
    return [part[: len(part) // stride * stride].reshape(-1, stride, part.shape[1]).mean(axis=1) for part in parts]
