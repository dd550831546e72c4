"""The one rule that ends the loop, and what it says about a run that has not settled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from koopower.errors import counted
from koopower.model.modes import Mode, Verdict
from koopower.training.history import Record
from koopower.training.settings import Settings

LEAST_GAIN = 0.01  # so that a mode that is already sharp is not polished for long
STANDARD_ERRORS = 2
SHARP_TARGETS = 0.025  # a doubt, so a misfit of 5%; the firm ridge of the search leaves exact modes with about 2%
DEFAULT_PATIENCE = 3  # by which a solver that runs every iteration is judged
STILL = (0.01, 0.3)  # the range of turning, in one iteration, that a residual can excuse
TURNING_EXCUSED = 3  # residuals: a subspace cannot be pinned down more finely than its residual
# These only choose the words of a diagnosis.
OVERFIT = 1.5  # the held-out residual over that in training
NEGLIGIBLE_RESIDUAL, SMALL_RESIDUAL = 1e-3, 0.1
SWAPPING = 0.7  # a subspace that turns by 45° has exchanged one mode for another
SCORE = attrgetter("score")


@dataclass(frozen=True)
class Stopping:
    """Stop at a negligible residual, or once nothing has improved for a while. docs/algorithm.md has the rule.

    A sharp linear start is the answer, unless there is more to a fit than its modes. ``must_fit`` says so where a
    step under inputs is to be learned, or the user's callbacks or optimiser are to run. Arguments for the Trainer
    count as well.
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

    def diagnosis(self, history: list[Record], best: Record, used_all_pairs: bool = True) -> str:
        """Say why the loop has not settled, and what to change. More pairs help only a run that used all it had."""
        cause = self._likely_cause(history, best, used_all_pairs)
        return f"Not converged after {counted(history[-1].iteration, 'iteration')}. The likely cause is {cause}."

    def _sharp(self, record: Record) -> bool:
        """Exact modes need not be the dominant ones. Those show first as targets that the features cannot yet hold."""
        exact = record.linear or record.residual <= self.settings.solver.tolerance
        return exact and record.search_doubt <= SHARP_TARGETS

    def _overdue(self, history: list[Record]) -> int:
        """Return by how many iterations the wait for progress has run out. A run that has come far waits longer.

        The first fits may be worse than a linear start, so the wait also lasts while each improves on the one before.
        """
        solver, progressed = self.settings.solver, self._last_progress(history)
        wait = (solver.patience or DEFAULT_PATIENCE) + min(progressed, solver.persistence)
        overdue = history[-1].iteration - progressed - wait
        catching_up = not progressed and len(history) > 1 and self._fell(history[-2], history[-1], SCORE)
        return min(overdue, -1) if catching_up else overdue

    def _last_progress(self, history: list[Record]) -> int:
        """The score alone would not do: an early eigenvalue may be too large by luck, or belong to a lesser mode."""
        falls = [self._last_fall(history, attrgetter(name)) for name in ("score", "doubt", "search_doubt")]
        if history[0].residual <= self.settings.solver.tolerance:
            # The targets began as these exact modes. If their doubt has risen, a more dominant one has been taken up.
            hardest = max(history, key=attrgetter("search_doubt"))
            if hardest.search_doubt > SHARP_TARGETS:
                falls.append(self._last_fall(history[history.index(hardest) :], attrgetter("search_doubt")))
        return max(falls)

    def _last_fall(self, history: list[Record], measure: Callable[[Record], float]) -> int:
        """Return the last iteration in which ``measure`` had fallen clearly since the one before that did."""
        mark = history[0]
        for record in history[1:]:
            if self._fell(mark, record, measure):
                mark = record
        return mark.iteration

    def _fell(self, earlier: Record, later: Record, measure: Callable[[Record], float]) -> bool:
        needed = max(self.settings.solver.progress * later.doubt, LEAST_GAIN) + STANDARD_ERRORS * later.noise
        return measure(earlier) - measure(later) > needed

    def _likely_cause(self, history: list[Record], best: Record, used_all_pairs: bool) -> str:
        trained, change = max(best.train_residuals[1:], default=0.0), history[-1].change
        if used_all_pairs and best.residual > max(OVERFIT * trained, NEGLIGIBLE_RESIDUAL):
            return (
                f"too few samples: the residual is {best.residual:.2g} on held-out pairs but {trained:.2g} in "
                "training. Raise N, or give a longer recording"
            )
        if self._overdue(history) < 0:
            return "too short a run: it may still improve. Raise iterations"
        some_are_sharp = best.residual < SMALL_RESIDUAL or min(best.residuals[1:], default=0) < best.residual / 3
        if some_are_sharp or change > SWAPPING:
            return (
                f"no spectral gap after mode {len(best.eigenvalues)}: the subspace still turns by {change:.2g} "
                "each iteration. Change m, or try which=slowest"
            )
        return f"too narrow a network: the residual stays at {trained:.2g} even in training. Raise widths"


def only_spare_modes_unsettled(settings: Settings, trained: int, kept: Sequence[Mode]) -> bool:
    """``m=auto`` trains more modes than it keeps. That those which it drops never settle says nothing of the others."""
    all_resolved = all(mode.verdict == Verdict.RESOLVED for mode in kept)
    return settings.auto and 1 < len(kept) < trained and all_resolved
