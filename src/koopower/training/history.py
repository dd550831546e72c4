"""The record of each iteration, and the rule that ends the loop."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from koopower.training.settings import Settings
from koopower.training.subspace import ACCURATE

SETTLED = 0.3
COOL = 0.12


@dataclass(frozen=True)
class Record:
    """Residuals are on the validation pairs. Iteration 0 is the Ritz step on the untrained network."""

    iteration: int
    loss: float
    eigenvalues: list[complex]
    residuals: list[float]
    train_residuals: list[float]
    merit: float
    search_merit: float
    penalty: float
    change: float
    orthonormality: float
    state_error: float = 0.0  # of predicting the successor itself from the features
    rung: int | None = None  # of the ladder of ridges, where the next survey starts

    @property
    def residual(self) -> float:
        return max(self.residuals[1:], default=0.0)


def best_of(history: list[Record], settings: Settings) -> Record:
    """The paper's algorithm has no held-out pairs, so it returns its last iterate."""
    return history[-1] if settings.solver.network == "separate" else max(history, key=lambda record: record.merit)


def stalled_for(history: list[Record], settings: Settings) -> int:
    """Return the iterations since the last sign of progress."""
    found = searched = predicted = history[0]
    for previous, record in pairwise(history):
        if record.merit > found.merit + settings.solver.progress * max(found.penalty, 0.01):
            found = record
        if record.search_merit > searched.search_merit + settings.solver.progress:
            searched = record
        # A mode can take some iterations to emerge, even while a less dominant one already fits well. Until then,
        # progress shows in how well the network predicts, and the search's earlier merits set no bar.
        learning = record.state_error < 0.9 * predicted.state_error or record.loss < previous.loss / 2
        if record.iteration <= 10 and record.residual > ACCURATE and learning:
            predicted = searched = record
    return history[-1].iteration - max(found.iteration, searched.iteration, predicted.iteration)


def _is_annealing(history: list[Record], settings: Settings) -> bool:
    """Where training has clearly helped, a plateau at a high learning rate is the optimiser's noise, not the end."""
    best, first = best_of(history, settings), history[0]
    helped = best.merit > first.merit + 0.05 and best.state_error < first.state_error / 2
    return helped and settings.solver.decay < 1 and settings.solver.decay ** history[-1].iteration > COOL


def settled(history: list[Record], settings: Settings) -> bool:
    """Whether the residuals are negligible, or have stopped improving on a subspace that has stopped moving."""
    best = best_of(history, settings)
    if settings.solver.optimizer is None or best.residual <= settings.solver.tolerance:
        return True
    # A subspace cannot be pinned down more finely than its residual.
    still = history[-1].change <= np.clip(3 * best.residual, 0.01, SETTLED)
    return bool(still and stalled_for(history, settings) >= patience(settings) and not _is_annealing(history, settings))


def patience(settings: Settings) -> int:
    return settings.solver.patience or 3


def finished(history: list[Record], settings: Settings) -> bool:
    if history[-1].iteration >= settings.iterations or settings.solver.optimizer is None:
        return True
    if settings.solver.patience is None or len(history) == 1:
        return False
    wandering = stalled_for(history, settings) >= 2 * patience(settings) and not _is_annealing(history, settings)
    return wandering or settled(history, settings)


def diagnose(history: list[Record], settings: Settings) -> str:
    """Say why the loop has not settled, and what to change."""
    best, last = best_of(history, settings), history[-1]
    trained = max(best.train_residuals[1:], default=0.0)
    if best.residual > 1.5 * trained and best.residual > 1e-3:
        cause = (
            f"too few samples: the residual is {best.residual:.2g} on held-out pairs but {trained:.2g} in training. "
            "Raise N, or give a longer recording"
        )
    elif stalled_for(history, settings) < patience(settings) or _is_annealing(history, settings):
        cause = "too short a run: the residuals were still falling. Raise iterations"
    elif best.residual < 0.1 or min(best.residuals[1:], default=0) < best.residual / 3 or last.change > 0.7:
        cause = (
            f"no spectral gap after mode {len(best.eigenvalues)}: the subspace still turns by {last.change:.2g} "
            "each iteration. Change m, or try which=slowest"
        )
    else:
        cause = f"too narrow a network: the residual stays at {trained:.2g} even in training. Raise widths"
    return f"Not converged after {last.iteration} iterations. The likely cause is {cause}."
