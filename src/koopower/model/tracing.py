"""The eigenfunctions along a recording that has breaks, with one row of values for each row given."""

import numpy as np
from numpy import ndarray

from koopower.model.drift import FEWEST_ROWS
from koopower.model.parts import ModelParts
from koopower.model.states import as_states


def values_along(parts: ModelParts, rows: ndarray, stretches: list[ndarray], pad: bool) -> ndarray:
    """Return (T, m) values at (T, d) ``rows``, where each of ``stretches`` numbers rows that follow each other.

    A row that ends no whole state gets NaN. With ``pad``, it gets the values of its stretch's first state.
    """
    span = parts.schema.span
    needed = max(span, FEWEST_ROWS) if parts.schema.trend else span
    values = np.full((len(rows), len(parts.modes)), np.nan, dtype=complex)
    usable = [stretch for stretch in stretches if pad or len(stretch) >= needed]
    # A stretch that is too short for one state is lengthened with its own first row.
    filled = [np.pad(stretch, (max(needed - len(stretch), 0), 0), mode="edge") for stretch in usable]
    states = [as_states(rows[stretch], parts, allow_nan=True) for stretch in filled]
    if not states:
        return values

    found = parts.checked_values(states[0] if len(states) == 1 else np.vstack(states))
    for stretch, own in zip(usable, np.split(found, np.cumsum([*map(len, states[:-1])], dtype=int)), strict=True):
        own = own[-len(stretch) :]
        values[stretch[len(stretch) - len(own) :]] = own
        if pad:
            values[stretch[: len(stretch) - len(own)]] = own[0]
    return values
