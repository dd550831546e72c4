"""What it means that a run has not settled: the likely cause, or that only modes which are dropped were at fault."""

from collections.abc import Sequence

from koopower.model.modes import Mode, Verdict
from koopower.phrases import counted
from koopower.training.history import Record
from koopower.training.settings import Settings

OVERFIT = 1.5  # the held-out residual over that in training
NEGLIGIBLE_RESIDUAL, SMALL_RESIDUAL = 1e-3, 0.1
FAR_SHARPER = 3  # the ratio of two modes' residuals
SWAPPING = 0.7  # a subspace that turns by 45° has exchanged one mode for another


def diagnosis(newest: Record, best: Record, settings: Settings, *, may_improve: bool, used_all_pairs: bool) -> str:
    """Say why the loop has not settled, and what to change."""
    cause = _too_few_samples(best, used_all_pairs) or _other_cause(newest, best, settings, may_improve)
    return f"Not converged after {counted(newest.iteration, 'iteration')}. The likely cause is {cause}."


def only_spare_modes_unsettled(trained: int, kept: Sequence[Mode]) -> bool:
    """``m=auto`` trains more modes than it keeps. That those which it drops never settle says nothing of the others."""
    return 1 < len(kept) < trained and all(mode.verdict == Verdict.RESOLVED for mode in kept)


def _too_few_samples(best: Record, used_all_pairs: bool) -> str | None:
    """A run that looks ahead takes only so many pairs, and more would not reach it."""
    if not best.residual > max(OVERFIT * best.train_residual, NEGLIGIBLE_RESIDUAL):
        return None
    remedy = "Raise N, or give a longer recording"
    if not used_all_pairs:
        remedy = "Lower widths, or set solver.lookahead=0 to train on all the pairs"
    return (
        f"too few samples: the residual is {best.residual:.2g} on held-out pairs but {best.train_residual:.2g} in "
        f"training. {remedy}"
    )


def _other_cause(newest: Record, best: Record, settings: Settings, may_improve: bool) -> str:
    if may_improve:
        return "too short a run: it may still improve. Raise iterations"
    sharpest = min(best.residuals[1:], default=0)
    some_are_sharp = best.residual < SMALL_RESIDUAL or sharpest < best.residual / FAR_SHARPER
    if some_are_sharp or newest.change > SWAPPING:
        return _no_gap(len(best.eigenvalues), settings)
    return f"too narrow a network: the residual stays at {best.train_residual:.2g} even in training. Raise widths"


def _no_gap(trained: int, settings: Settings) -> str:
    modes = f"the {trained} modes that m=auto trains" if settings.auto else f"the {trained} modes"
    remedy = "Give m as a number" if settings.auto else "Change m"
    if settings.which != "slowest":
        remedy += ", or try which=slowest"
    return f"no spectral gap after {modes}: some of them still change from one iteration to the next. {remedy}"
