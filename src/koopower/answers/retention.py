"""How held-out states keep their labels along their recorded paths, and the band in which they may well not."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from koopower.answers.records import Retention
from koopower.answers.sets import CORE, SetKind, Sets
from koopower.data.dataset import Dataset
from koopower.data.pairs import THINNING, Pairs
from koopower.dynamics.orbits import Destinations
from koopower.spectrum.diagnostics import FEWEST_HELD_OUT
from koopower.spectrum.evaluation import SAMPLE

PATHS = 1000  # a share of them is good to 1.6% at worst, and to 0.3% near 99%
STOPS = 20  # at which a path's label is read; a simulator's paths have so many steps
RISK = 0.05  # of losing its label, that puts a state in the band
SUREST = 0.99  # of a membership; beyond it lies the plateau of a mode, whose ripples say nothing


def retention(sets: Sets | Destinations, dataset: Dataset) -> Retention:
    """Measure on the test pairs and their paths: of the modes' values for ``Sets``, and else of the states.

    Metastable sets are all left in the end, so their paths are short.
    """
    starts, kept = _along(sets, dataset.test, 1)
    states, one_step, uncertain = len(kept), float(kept.mean()), sets.uncertain(starts)
    share, steps = float(uncertain.mean()), path_steps(dataset.paths)
    if isinstance(sets, Sets) and sets.kind == SetKind.METASTABLE:
        steps = min(steps, STOPS)
    if steps > 1:
        starts, kept = _along(sets, dataset.paths, steps)
        uncertain = sets.uncertain(starts)
    return Retention(
        states=states,
        kept_one_step=one_step,
        path_steps=steps,
        kept_along_paths=float(kept.mean()) if steps > 1 else None,
        sure_membership=sets.sure_membership,
        uncertain_share=share,
        kept_when_sure=None if uncertain.all() else float(kept[~uncertain].mean()),
    )


def with_calibrated_band(sets: Sets, values: Dataset) -> Sets:
    """Widen the band of basins as far as validation states in it lose their label with a chance above RISK."""
    trials = [_along(sets, values.validation, 1)]
    if (steps := path_steps(values.validation_paths)) > 1:
        trials.append(_along(sets, values.validation_paths, steps))
    levels = [_sure_membership(sets.memberships(starts).max(axis=1), kept) for starts, kept in trials]
    return replace(sets, sure_membership=max(CORE, *levels))


def _sure_membership(largest: ndarray, kept: ndarray) -> float:
    """Return the cut in the (n,) ``largest`` memberships below which losses most exceed a share RISK of the states.

    That is where the monotone regression of the losses on the membership crosses RISK.
    """
    order = np.argsort(largest)[: np.count_nonzero(largest < SUREST)]
    excess = np.append(0, np.cumsum(~kept[order] - RISK))
    inside = int(excess.argmax())
    return float(np.append(largest[order], SUREST)[inside]) if inside else 0.0


def path_steps(paths: Pairs) -> int:
    """Return the most steps for which a good part of the states can be followed: 1 for ready-made pairs."""
    if not paths.shift or len(paths) < FEWEST_HELD_OUT:
        return 1
    run, rows = paths.locate(paths.spread(PATHS))
    room = np.sort((paths.ends[run] - 1 - rows) // paths.shift)
    return int(room[-max(FEWEST_HELD_OUT, len(room) // THINNING)])


def _along(sets: Sets | Destinations, paths: Pairs, steps: int) -> tuple[ndarray, ndarray]:
    """Return the starts of some paths, and whether each has its first label at every stop.

    A label by an orbit is dear, so fewer paths are asked, and only at their end.
    """
    most, stops = PATHS if steps > 1 else SAMPLE, min(steps, STOPS)
    if isinstance(sets, Destinations):
        most, stops = sets.traps.affordable // 8, 1
    reaching = paths.ahead(steps)
    chosen = reaching.spread(most)
    starts, later = reaching.take(chosen)[0], np.arange(1, stops + 1) * steps // stops
    labels = [sets.labels(reaching.shifted(k * paths.shift).take(chosen)[1]) for k in later.tolist()]
    return starts, (np.array(labels) == sets.labels(starts)).all(axis=0)
