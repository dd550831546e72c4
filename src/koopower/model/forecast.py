"""The algebra of a forecast: Σ λⱼᵏ gⱼ(x) vⱼ, with angles carried as cosine and sine."""

from numpy import ndarray

from koopower.data.angles import unrolled
from koopower.data.dataset import Schema


def advance(values: ndarray, eigenvalues: ndarray, steps: ndarray, vectors: ndarray) -> ndarray:
    """Return the sum for (n, m) ``values`` at each of ``steps``, as (n, len(steps), ·).

    Whole powers are right for negative λ.
    """
    return (eigenvalues ** steps[:, None] * values[:, None]) @ vectors


def to_linear(states: ndarray, schema: Schema) -> ndarray:
    """Return the newest row of each state, each angle replaced by its cosine, with the sines appended."""
    return unrolled(states[:, -len(schema.columns) :], schema.periods)
