"""The one rule that ends the loop."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from koopower.training.history import Record
from koopower.training.settings import Settings

LEAST_GAIN = 0.01  # so that a mode that is already sharp is not polished for long
SIGNIFICANT = 2  # standard errors
SHARP_TARGETS = 0.025  # a doubt, so a misfit of 5%; the firm ridge of the search leaves exact modes with about 2%
DEFAULT_PATIENCE = 3  # by which a solver that runs every iteration is judged
STILL = (0.01, 0.3)  # the range of turning, in one iteration, that a residual can excuse
TURNING_EXCUSED = 3  # residuals: a subspace cannot be pinned down more finely than its residual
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
        return bool(still and not self.may_improve(history))

    def may_improve(self, history: list[Record]) -> bool:
        """Whether the wait for progress has not yet run out."""
        return self._overdue(history) < 0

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
        needed = max(self.settings.solver.progress * later.doubt, LEAST_GAIN) + SIGNIFICANT * later.noise
        return measure(earlier) - measure(later) > needed
