"""The record of each iteration."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Record:
    """Iteration 0 is the Ritz step on the untrained network. ``residuals`` are on the validation pairs.

    ``score``, ``doubt``, ``search_doubt`` and ``noise`` are those of the Ritz step. ``change`` is the sine of the
    angle by which the subspace turned, and ``orthonormality`` the largest error in the iterated functions' Gram matrix.
    The eigenfunctions may be ``linear`` in the state and sharp, so that a network has nothing to add.
    """

    iteration: int
    loss: float
    eigenvalues: list[complex]
    residuals: list[float]
    train_residuals: list[float]
    score: float
    doubt: float
    search_doubt: float
    noise: float
    change: float
    orthonormality: float
    linear: bool = False

    @property
    def residual(self) -> float:
        """The worst residual of a non-constant mode."""
        return max(self.residuals[1:], default=0.0)

    @property
    def train_residual(self) -> float:
        """The same on the training pairs."""
        return max(self.train_residuals[1:], default=0.0)

    def metrics(self) -> dict[str, float]:
        """Return the finite figures, by the tags under which they are logged."""
        metrics = {
            "fit/loss": self.loss,
            "fit/score": self.score,
            "fit/subspace_change": self.change,
            "fit/orthonormality_error": self.orthonormality,
        }
        for mode, (value, residual) in enumerate(zip(self.eigenvalues, self.residuals, strict=True)):
            metrics[f"eigenvalue_real/{mode}"] = value.real
            metrics[f"eigenvalue_imag/{mode}"] = value.imag
            metrics[f"residual/{mode}"] = residual
        return {tag: figure for tag, figure in metrics.items() if math.isfinite(figure)}
