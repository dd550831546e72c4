"""Columns that add nothing to a state: constant ones, and copies of others in any unit."""

from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy import ndarray

from koopower.data.pairs import Pairs
from koopower.errors import InputError
from koopower.limits import MAX_SIZE
from koopower.phrases import listed

SAMPLE = 2000
SAME = 1e-7  # of the spread; single precision rounds a copy by about that


@dataclass(frozen=True)
class _Suspect:
    """A column that seems to follow the column ``original`` linearly, within a ``tolerance``. A constant is its own."""

    original: int
    slope: float
    tolerance: float

    def holds(self, column: int, rows: ndarray, center: ndarray) -> bool:
        expected = self.slope * (rows[:, self.original] - center[self.original])
        return bool(np.abs(rows[:, column] - center[column] - expected).max() <= self.tolerance)


def informative_columns(pairs: Pairs, names: list[str]) -> tuple[list[int], list[str]]:
    """Return the columns to keep, and notes on the others."""
    rows = np.vstack(pairs.sample(SAMPLE)).reshape(-1, pairs.columns)
    _require_moderate_sizes(rows, names)
    center, suspects = _suspects(rows)
    redundant = _borne_out(suspects, center, pairs)
    kept = [j for j in range(pairs.columns) if j not in redundant]
    if not kept:
        raise InputError(f"The data do not vary: every column ({listed(names)}) is constant. Choose other columns.")
    return kept, _notes(redundant, names)


def _require_moderate_sizes(rows: ndarray, names: list[str]) -> None:
    size = np.abs(rows).max(axis=0)
    extreme = (size > MAX_SIZE) | ((size > 0) & (size < 1 / MAX_SIZE))
    if extreme.any():
        j = extreme.argmax()
        raise InputError(
            f"Column {names[j]!r} is of size {size[j]:.0e}, outside the limits of {1 / MAX_SIZE:g} to {MAX_SIZE:g}. "
            "Rescale it."
        )


def _suspects(rows: ndarray) -> tuple[ndarray, dict[int, _Suspect]]:
    """Return the centre of each column of a sample, and those columns that are constant or copies within it."""
    rounding = 4 * np.finfo(float).eps * np.abs(rows).max(axis=0)
    flat = np.ptp(rows, axis=0) <= rounding
    center = np.where(flat, rows.min(axis=0), rows.mean(axis=0))
    suspects = {int(j): _Suspect(int(j), 0.0, 2 * rounding[j]) for j in np.flatnonzero(flat)}
    varying = np.flatnonzero(~flat)
    spread = rows[:, varying].std(axis=0)
    for copy, original, sign in _copies((rows[:, varying] - center[varying]) / spread):
        slope = sign * spread[copy] / spread[original]
        suspects[int(varying[copy])] = _Suspect(int(varying[original]), slope, SAME * spread[copy])
    return center, suspects


def _borne_out(suspects: dict[int, _Suspect], center: ndarray, pairs: Pairs) -> dict[int, _Suspect]:
    """The sample may have missed a rare event, so suspects are checked on every row."""
    if not suspects:
        return suspects
    for side in chain.from_iterable(pairs.chunks()):
        rows = side.reshape(-1, pairs.columns)
        suspects = {j: suspect for j, suspect in suspects.items() if suspect.holds(j, rows, center)}
    return suspects


def _notes(redundant: dict[int, _Suspect], names: list[str]) -> list[str]:
    originals = {j: redundant[j].original for j in sorted(redundant)}
    dropped = {
        "constant": [names[j] for j, original in originals.items() if original == j],
        "duplicate": [f"{names[j]} (of {names[original]})" for j, original in originals.items() if original != j],
    }
    return [f"Dropped {kind} columns: {listed(columns)}." for kind, columns in dropped.items() if columns]


def _copies(standardized: ndarray) -> list[tuple[int, int, float]]:
    """Return (copy, original, sign) for equal or opposite columns, found by sorting a random projection."""
    keys = np.random.default_rng(0).standard_normal(len(standardized)) @ standardized / np.sqrt(len(standardized))
    order = np.argsort(np.abs(keys))
    groups = np.split(order, np.flatnonzero(np.diff(np.abs(keys[order])) > SAME) + 1)
    return [
        (int(j), int(group.min()), float(np.sign(keys[j] * keys[group.min()])))
        for group in groups
        for j in group
        if j != group.min()
    ]
