"""The few patterns to which a wide state is compressed."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from koopower.limits import require_memory

ARRAYS = ("mean", "scale", "directions", "left_over")


@dataclass(frozen=True, eq=False)
class Basis:
    """A row of the d ``columns`` is ``mean`` + ``scale`` × (``directions`` @ coordinates), and a rest.

    The (d, r) directions are orthonormal, and carry a ``share`` of the variance. The rest has the spread ``left_over``.
    """

    columns: list[str]
    share: float
    mean: ndarray
    scale: ndarray
    directions: ndarray
    left_over: ndarray

    def coordinates(self, rows: ndarray) -> ndarray:
        """(..., d) to (..., r)."""
        with np.errstate(invalid="ignore"):
            scaled = ((rows - self.mean) / self.scale).astype(self.directions.dtype, copy=False)
            return (scaled @ self.directions).astype(float)

    def rows(self, coordinates: ndarray) -> ndarray:
        """(..., r) to (..., d)."""
        return self.mean + self.patterns(coordinates)

    def patterns(self, vectors: ndarray) -> ndarray:
        """The same without the mean, for real or complex vectors."""
        if np.iscomplexobj(vectors):
            return self.patterns(vectors.real) + 1j * self.patterns(vectors.imag)
        count = vectors.size // vectors.shape[-1]
        require_memory(32 * count * len(self.mean), f"Giving {count:,} whole states", "Ask for fewer at a time.")
        return self.scale * (vectors.astype(self.directions.dtype) @ self.directions.T)

    def noise_of_rows(self, of_coordinates: float) -> float:
        """Return the spread of white noise against that of whole rows, given the same for their coordinates.

        Such noise is as large along every direction that was left out, but cannot exceed all that those carry.
        """
        columns, rank = self.directions.shape
        within = self.share * of_coordinates**2
        beyond = min(within * (columns - rank) / rank, 1 - self.share)
        return float(np.sqrt(within + beyond))

    def half_widths(self, widths: ndarray, deviations: float) -> ndarray:
        """Return (n, d) from the (n, r) of independent errors, with the rest at so many standard ``deviations``."""
        carried = (widths**2).astype(self.directions.dtype) @ (self.directions**2).T
        return np.hypot(self.scale * np.sqrt(carried), deviations * self.left_over)
