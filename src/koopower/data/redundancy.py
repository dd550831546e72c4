"""Columns that add nothing to a state: constant ones, and copies of others in any unit."""

import numpy as np
from numpy import ndarray

from koopower.data.pairs import Pairs
from koopower.errors import InputError, listed

SAMPLE = 2000


def informative_columns(pairs: Pairs, names: list[str]) -> tuple[list[int], list[str]]:
    """Return the columns to keep, and notes on the others."""
    rows = np.vstack(pairs.sample(SAMPLE)).reshape(-1, pairs.columns)
    low, high = rows.min(axis=0), rows.max(axis=0)
    center, size = rows.mean(axis=0), np.maximum(np.abs(low), np.abs(high))
    for j in np.flatnonzero((size > 1e100) | ((size > 0) & (size < 1e-100)))[:1]:
        raise InputError(
            f"Column {names[j]!r} is of size {size[j]:.0e}, outside the limits of 1e-100 to 1e100. Rescale it."
        )
    # Each suspect j is thought to be center[j] + slope * (column i − center[i]), to within a tolerance.
    flat = high - low <= 4 * np.finfo(float).eps * size
    center[flat] = low[flat]
    suspects = {int(j): (int(j), 0.0, 8 * np.finfo(float).eps * size[j]) for j in np.flatnonzero(flat)}
    varying = np.flatnonzero(~flat)
    spread = rows[:, varying].std(axis=0)
    for copy, original, sign in _copies((rows[:, varying] - center[varying]) / spread):
        slope = sign * spread[copy] / spread[original]
        suspects[int(varying[copy])] = (int(varying[original]), slope, 1e-7 * spread[copy])
    # The sample may have missed a rare event, so suspects are checked on every row.
    for chunk in pairs.chunks() if suspects else ():
        for rows in (side.reshape(-1, pairs.columns) for side in chunk):
            for j, (i, slope, tolerance) in list(suspects.items()):
                if np.abs(rows[:, j] - center[j] - slope * (rows[:, i] - center[i])).max() > tolerance:
                    del suspects[j]

    kept = [j for j in range(pairs.columns) if j not in suspects]
    if not kept:
        raise InputError(f"The data do not vary: every column ({listed(names)}) is constant. Choose other columns.")
    constant = [names[j] for j, (i, _, _) in sorted(suspects.items()) if i == j]
    copies = [f"{names[j]} (of {names[i]})" for j, (i, _, _) in sorted(suspects.items()) if i != j]
    found = (("constant", constant), ("duplicate", copies))
    return kept, [f"Dropped {kind} columns: {listed(columns)}." for kind, columns in found if columns]


def _copies(standardized: ndarray) -> list[tuple[int, int, float]]:
    """Return (copy, original, sign) for equal or opposite columns, found by sorting a random projection."""
    keys = np.random.default_rng(0).standard_normal(len(standardized)) @ standardized / np.sqrt(len(standardized))
    order = np.argsort(np.abs(keys))
    groups = np.split(order, np.flatnonzero(np.diff(np.abs(keys[order])) > 1e-7) + 1)
    return [
        (int(j), int(group.min()), float(np.sign(keys[j] * keys[group.min()])))
        for group in groups
        for j in group
        if j != group.min()
    ]
