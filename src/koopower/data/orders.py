"""``delays=auto`` for data with inputs: the order of an autoregression that forecasts well enough."""

import numpy as np
from numpy import ndarray

from koopower.data.angles import unrolled, wrapped
from koopower.data.driving import MOST_INPUT_VALUES, input_rows
from koopower.data.excerpts import MOST_COORDINATES, compressed, standardized
from koopower.data.pairs import Pairs
from koopower.data.regression import BUMP_RIDGE, BUMP_WIDTHS, LONG_BLOCKS, MOST_SAMPLES, held_out_error, with_bumps
from koopower.data.schema import Schema
from koopower.data.stretches import Stretches
from koopower.data.window import MOST_STATE_VALUES, WINDOWS_PER_SHORT_STRETCH

ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
PAIRS_PER_WEIGHT = 8
NEARLY_BEST = 1.05
COMPLETE = 0.003  # of the variance of a step, which bumps may miss of a smooth map
ROUNDING = 1e-12


def choose_delays(stretches: Stretches, schema: Schema, count: int) -> tuple[int, str]:
    """Return the fewest delays that forecast nearly as well as any, beside ``count`` inputs, and the reason.

    The spectrum of a driven system is as much that of its inputs, so its peaks say nothing here.
    """
    longest = min(
        MOST_STATE_VALUES // len(schema.kept),
        (stretches.lengths.max() - schema.lag) // WINDOWS_PER_SHORT_STRETCH,
        stretches.lengths.sum() // (PAIRS_PER_WEIGHT * (len(schema.kept) + count)),
        MOST_INPUT_VALUES // count - schema.lag,
    )
    orders = [order for order in ORDERS if order <= max(longest, 1)]
    pairs = stretches.pairs(schema.lag, orders[-1])
    pairs = pairs.with_inputs(count, input_rows(schema) + orders[-1] - schema.delays)
    errors = _errors_by_order(pairs, schema, orders) if len(orders) > 1 else np.zeros(1)
    good_enough = NEARLY_BEST * errors.min() + ROUNDING
    if errors[0] <= good_enough + COMPLETE:
        return 1, "given the inputs, earlier rows were not found to improve a forecast"
    chosen = int(np.argmax(errors <= good_enough))
    gain = 1 - errors[chosen] / errors[0]
    return orders[chosen], f"given the inputs, earlier rows remove {gain:.0%} of the error of a forecast"


def _errors_by_order(pairs: Pairs, schema: Schema, orders: list[int]) -> ndarray:
    """Return the held-out error of a step, over its variance, from the newest so many rows and their inputs."""
    indices = next(pairs.chunked_indices(most=MOST_SAMPLES))
    states, successors = (side.reshape(len(indices), pairs.delays, -1) for side in pairs.take(indices))
    changes = standardized(wrapped(successors[:, -1] - states[:, -1], schema.periods))
    changes = compressed(changes, MOST_COORDINATES)
    rows, inputs = unrolled(states, schema.periods), pairs.inputs(indices)

    def known(order: int) -> ndarray:
        recent = (values[:, pairs.delays - order :].reshape(len(indices), -1) for values in (rows, inputs))
        return standardized(np.hstack([*recent]))

    newest = compressed(known(1), MOST_COORDINATES)
    bumps = [with_bumps(newest, width)[:, newest.shape[1] :] for width in BUMP_WIDTHS]

    def error(order: int) -> float:
        curved = (held_out_error(np.hstack([known(order), one]), changes, LONG_BLOCKS, BUMP_RIDGE) for one in bumps)
        return min(held_out_error(known(order), changes, LONG_BLOCKS), *curved)

    return np.array([*map(error, orders)]) / max(changes.var(axis=0).sum(), ROUNDING)
