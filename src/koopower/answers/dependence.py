"""The columns that each slow mode depends on most."""

import numpy as np
from numpy import ndarray

from koopower.analysis.evidence import SAMPLE
from koopower.answers.records import Dependence
from koopower.data.pairs import Pairs
from koopower.model.parts import ModelParts

BINS = 24
MOST_MODES, MOST_COLUMNS = 4, 5
MOST_TRIED = 2000  # columns


def dependences(parts: ModelParts, pairs: Pairs) -> list[Dependence]:
    """Rank the columns by the share of a mode's variance that a function of each alone explains.

    A gradient would not do: among columns that nearly repeat each other, it is large in directions that never occur.
    """
    schema = parts.schema
    slow = [j for j, mode in enumerate(parts.modes) if j and mode.trusted and not mode.eigenvalue.imag][:MOST_MODES]
    if schema.basis or not slow or not 1 < len(schema.kept) <= MOST_TRIED:
        return []
    states, _ = pairs.sample(SAMPLE)
    values, rows = parts.functions.values(states)[:, slow].real, states[:, -len(schema.columns) :]
    columns = (rows[:, j] % schema.periods[j] if schema.periods[j] else rows[:, j] for j in schema.kept)
    explained = np.array([_explained(column, values - values.mean(axis=0)) for column in columns])
    found = []
    for j, shares in zip(slow, explained.T, strict=True):
        best = np.argsort(-shares)[:MOST_COLUMNS]
        found.append(Dependence(j, [schema.columns[schema.kept[i]] for i in best], shares[best].tolist()))
    return found


def _explained(column: ndarray, centered: ndarray) -> ndarray:
    """Return the correlation ratio η² of each of (n, m) centred values, less what chance gives it."""
    bins = np.digitize(column, np.linspace(column.min(), column.max(), BINS + 1)[1:-1])
    counts = np.bincount(bins)
    sums = np.array([np.bincount(bins, values) for values in centered.T])
    between = (sums**2 / counts.clip(min=1)).sum(axis=1) / (centered**2).sum(axis=0).clip(min=1e-300)
    return (between - np.count_nonzero(counts) / len(column)).clip(min=0)
