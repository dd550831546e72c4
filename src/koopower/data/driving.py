"""Data with inputs: their range and reference, and the window that makes a state of the rows."""

from typing import Any

import numpy as np
from numpy import ndarray

from koopower.data.angles import unrolled, wrapped
from koopower.data.excerpts import MOST_COORDINATES, compressed, standardized
from koopower.data.pairs import Pairs
from koopower.data.regression import BUMP_RIDGE, BUMP_WIDTHS, LONG_BLOCKS, MOST_SAMPLES, held_out_error, with_bumps
from koopower.data.schema import Inputs, Schema
from koopower.data.stretches import Stretches
from koopower.data.window import MOST_STATE_VALUES, WINDOWS_PER_SHORT_STRETCH
from koopower.errors import InputError, listed

MOST_INPUT_VALUES = 512  # of one pair
ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
PAIRS_PER_WEIGHT = 8
NEARLY_BEST = 1.05
COMPLETE = 0.003  # of the variance of a step, which bumps may miss of a smooth map
ROUNDING = 1e-12


def input_rows(schema: Schema) -> int:
    """Return how many rows of inputs act on a pair. The mean of several rows also feels the inputs among them."""
    return schema.delays + schema.lag - 1 + (schema.stride > 1)


def describe_inputs(names: list[str], pairs: Pairs, reference: Any) -> Inputs:
    """Without a given ``reference``, each input has zero if the data cover that, and otherwise its mean."""
    if pairs.input_rows * len(names) > MOST_INPUT_VALUES:
        raise InputError(
            f"{pairs.input_rows * len(names):,} values of the inputs act on each pair, over the limit of "
            f"{MOST_INPUT_VALUES}. Lower lag or delays, and use a stride instead."
        )
    low, high, total = np.full(len(names), np.inf), np.full(len(names), -np.inf), np.zeros(len(names))
    for indices in pairs.chunked_indices():
        values = pairs.inputs(indices)
        low, high = np.minimum(low, values.min(axis=(0, 1))), np.maximum(high, values.max(axis=(0, 1)))
        total += values[:, -1].sum(axis=0)
    usual = np.where((low <= 0) & (high >= 0), 0.0, total / len(pairs))
    chosen = usual if reference is None else _checked_reference(reference, names)
    return Inputs(names, chosen.tolist(), low.tolist(), high.tolist(), pairs.input_rows)


def _checked_reference(reference: Any, names: list[str]) -> ndarray:
    try:
        values = np.broadcast_to(np.asarray(reference, dtype=float), len(names))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise InputError(f"reference_input={reference} cannot be used. Give a number for each of: {listed(names)}.")
    return values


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
