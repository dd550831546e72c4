"""The record of each iteration, the rule that ends the loop, and the likely cause if it has not settled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from koopower.linalg.moments import significant
from koopower.phrases import counted, listed, plural
from koopower.spectrum.modes import Mode, Verdict
from koopower.training.settings import Settings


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
        metrics |= mode_metrics(self.eigenvalues, self.residuals)
        return {tag: figure for tag, figure in metrics.items() if math.isfinite(figure)}


def mode_metrics(eigenvalues: Sequence[complex], residuals: Sequence[float]) -> dict[str, float]:
    metrics = {}
    for mode, (value, residual) in enumerate(zip(eigenvalues, residuals, strict=True)):
        metrics[f"eigenvalue_real/{mode}"] = value.real
        metrics[f"eigenvalue_imag/{mode}"] = value.imag
        metrics[f"residual/{mode}"] = residual
    return metrics


LEAST_GAIN = 0.01  # so that a mode that is already sharp is not polished for long
SHARP_TARGETS = 0.025  # a doubt, so a misfit of 5%; the firm ridge of the search leaves exact modes with about 2%
DEFAULT_PATIENCE = 3  # by which a solver that runs every iteration is judged
STILL = (0.01, 0.3)  # the range of turning, in one iteration, that a residual can excuse
TURNING_EXCUSED = 3  # residuals: a subspace cannot be pinned down more finely than its residual
OVERFIT = 1.5  # the held-out residual over that in training
NEGLIGIBLE_RESIDUAL = 1e-3  # polishing takes it from there
SMALL_RESIDUAL = 0.1
FAR_SHARPER = 3  # the ratio of two modes' residuals
SWAPPING = 0.7  # a subspace that turns by 45° has exchanged one mode for another


@dataclass(frozen=True)
class Stopping:
    """Stop at a negligible residual, or once nothing has improved for a while. docs/algorithm.md has the rule.

    A sharp linear start is the answer, unless there is more to a fit than its modes. ``must_fit`` says so where the
    user's callbacks or optimiser are to run. Arguments for the Trainer count as well.
    """

    settings: Settings
    must_fit: bool = False

    def finished(self, history: list[Record], best: Record) -> bool:
        patience = self.settings.solver.patience
        if history[-1].iteration >= self.settings.iterations:
            return True
        if patience is None:
            return False
        if len(history) == 1:
            return best.linear and self._sharp(best) and not (self.must_fit or self.settings.trainer.arguments)
        return self.settled(history, best) or self._overdue(history) >= patience

    def settled(self, history: list[Record], best: Record) -> bool:
        """Whether the residuals are negligible, or have stopped improving on a subspace that has stopped moving."""
        if self._sharp(best):
            return True
        still = history[-1].change <= np.clip(TURNING_EXCUSED * best.residual, *STILL)
        return bool(still and self._overdue(history) >= 0)

    def diagnosis(self, history: list[Record], best: Record, used_all_pairs: bool) -> str:
        """Say why the loop has not settled, and what to change. More pairs would not reach a run that left some."""
        if len(history) == 1:
            return f"{_not_converged(history)} The network is untrained, whatever any aid has found. Raise iterations."
        sharpest = min(best.residuals[1:], default=0)
        some_are_sharp = best.residual < SMALL_RESIDUAL or sharpest < best.residual / FAR_SHARPER
        if best.residual > max(OVERFIT * best.train_residual, NEGLIGIBLE_RESIDUAL):
            remedy = "Raise N, or give a longer recording"
            if not used_all_pairs:
                remedy = "Lower widths, or set solver.lookahead=0 to train on all the pairs"
            cause = (
                f"too few samples: the residual is {best.residual:.2g} on held-out pairs but {best.train_residual:.2g} "
                f"in training. {remedy}"
            )
        elif self._overdue(history) < 0:
            cause = "too short a run: it may still improve. Raise iterations"
        elif some_are_sharp or history[-1].change > SWAPPING:
            whose, remedy = (" that m=auto trains", "Give m as a number") if self.settings.auto else ("", "Change m")
            if self.settings.which != "slowest":
                remedy += ", or try which=slowest"
            cause = (
                f"no spectral gap after the {len(best.eigenvalues)} modes{whose}: some of them still change from one "
                f"iteration to the next. {remedy}"
            )
        else:
            cause = (
                f"too narrow a network: the residual stays at {best.train_residual:.2g} even in training. Raise widths"
            )
        return f"{_not_converged(history)} The likely cause is {cause}."

    def _sharp(self, record: Record) -> bool:
        """Exact modes need not be the dominant ones. Those show first as targets that the features cannot yet hold."""
        exact = record.linear or record.residual <= self.settings.solver.tolerance
        return exact and record.search_doubt <= SHARP_TARGETS

    def _overdue(self, history: list[Record]) -> int:
        """Return by how many iterations the wait for progress has run out. A run that has come far waits longer.

        The first fits may be worse than a linear start, so the wait also lasts while each improves on the one before.
        """
        # The score alone would not do: an early eigenvalue may be too large by luck, or belong to a lesser mode.
        progressed = max(self._last_fall(history, measure) for measure in ("score", "doubt", "search_doubt"))
        wait = (self.settings.solver.patience or DEFAULT_PATIENCE) + min(progressed, self.settings.solver.persistence)
        overdue = history[-1].iteration - progressed - wait
        catching_up = not progressed and self._last_fall(history[-2:], "score")
        return min(overdue, -1) if catching_up else overdue

    def _last_fall(self, history: list[Record], measure: str) -> int:
        """Return the last iteration in which ``measure`` had fallen clearly since the one before that did, or 0."""
        mark, fell = history[0], 0
        for record in history[1:]:
            needed = max(self.settings.solver.progress * record.doubt, LEAST_GAIN) + significant() * record.noise
            if getattr(mark, measure) - getattr(record, measure) > needed:
                mark, fell = record, record.iteration
        return fell


def only_spare_modes_unsettled(trained: int, kept: Sequence[Mode]) -> bool:
    """``m=auto`` trains more modes than it keeps. That those which it drops never settle says nothing of the others."""
    return 1 < len(kept) < trained and all(mode.verdict == Verdict.RESOLVED for mode in kept)


def why_not_borne_out(kept: Sequence[Mode], history: list[Record]) -> str | None:
    """Modes also stop improving where a network cannot learn, or the system has none to find."""
    doubted = [number for number, mode in enumerate(kept) if not mode.trusted]
    if not doubted:
        return None
    ending = "The modes only stopped improving" if history[-1].iteration else "There was no fit"
    return (
        f"{_not_converged(history)} {ending}, and held-out data do not bear out "
        f"{plural('mode', len(doubted))} {listed(doubted)}. See the reasons for the verdicts, or lower m."
    )


def _not_converged(history: list[Record]) -> str:
    return f"Not converged after {counted(history[-1].iteration, 'iteration')}."
