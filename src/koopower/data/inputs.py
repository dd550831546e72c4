"""Data with inputs: how many act on a pair, their range and their reference."""

from typing import Any

import numpy as np
from numpy import ndarray

from koopower.data.pairs import Pairs
from koopower.data.schema import Inputs, Schema
from koopower.errors import InputError
from koopower.phrases import listed

MOST_INPUT_VALUES = 512  # of one pair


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
