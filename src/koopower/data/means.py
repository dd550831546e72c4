"""From the means that a stride makes back to single rows."""

import numpy as np
from numpy import ndarray

from koopower.data.angles import rolled, unrolled, wrapped
from koopower.data.schema import Schema
from koopower.data.stretches import Stretches

SPLINE_DEGREE = 7
MOST_VALUES = 2**20


def spare_steps(schema: Schema) -> int:
    """Return how many steps ``last_rows`` needs beyond those that it gives."""
    return SPLINE_DEGREE if schema.stride > 1 else 0


def last_rows(means: ndarray, schema: Schema) -> ndarray:
    """From (n, steps, ·) means of ``stride`` rows, return the last row of each, by a spline through them."""
    if schema.stride == 1:
        return means
    from scipy.interpolate import make_interp_spline

    times = np.arange(means.shape[1]) * schema.rows_per_step
    spline = make_interp_spline(times, means, SPLINE_DEGREE, axis=1, check_finite=False)
    last = times[:-SPLINE_DEGREE] + (schema.stride - 1) / 2
    return spline(last) - (schema.stride**2 - 1) / 24 * spline(last, nu=2)  # a mean flattens a curve by so much


def row_scatter(stretches: Stretches, schema: Schema) -> ndarray | None:
    """Return by how much, in each column, the recorded rows miss those that ``last_rows`` gives from their means."""
    columns, stride = len(schema.columns), schema.stride
    fewest = 2 * SPLINE_DEGREE * schema.rows_per_step
    if stride == 1 or stretches.lengths.max() < fewest:
        return None
    rows = stretches.rows(int(stretches.lengths.argmax()), slice(max(fewest, MOST_VALUES // columns)))[:, :columns]
    blocks = rows[: len(rows) // stride * stride].reshape(-1, stride, columns)[:: schema.lag]
    (estimates,) = rolled(last_rows(unrolled(blocks, schema.periods).mean(axis=1)[None], schema), schema.periods)
    return np.sqrt(np.mean(wrapped(blocks[: len(estimates), -1] - estimates, schema.periods) ** 2, axis=0))
