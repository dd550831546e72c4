"""How held-out states keep their label along the dynamics, and the band in which they do not."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from koopower.analysis.evidence import MIN_HELD_OUT, SAMPLE
from koopower.answers.records import Retention
from koopower.answers.sets import CORE, SetKind, Sets
from koopower.data.dataset import Dataset
from koopower.data.pairs import CHUNK_VALUES, THINNING, Pairs
from koopower.networks.eigenfunctions import Eigenfunctions

PATHS = 1000  # a share of them is good to 1.6% at worst, and to 0.3% near 99%
STOPS = 20  # at which a path's label is read; a simulator's paths have so many steps
RISK = 0.05  # of losing its label, from which a state belongs in the band
SUREST = 0.99  # of a membership; beyond it lies the plateau of a mode, whose ripples say nothing


def retention(sets: Sets, functions: Eigenfunctions, dataset: Dataset) -> Retention:
    """Measure on the test pairs and their paths. Metastable sets are all left in the end, so their paths are short."""
    values, kept = _one_step(sets, functions, dataset.test)
    states, one_step, uncertain = len(kept), float(kept.mean()), float(sets.uncertain(values).mean())

    steps = path_steps(dataset.paths)
    steps = steps if sets.kind == SetKind.BASINS else min(steps, STOPS)
    if steps > 1:
        values, kept = _along(sets, functions, dataset.paths, steps)
    when_sure = kept[~sets.uncertain(values)]
    return Retention(
        states=states,
        kept_one_step=one_step,
        path_steps=steps,
        kept_along_paths=float(kept.mean()) if steps > 1 else None,
        sure_membership=sets.sure_membership,
        uncertain_share=uncertain,
        kept_when_sure=float(when_sure.mean()) if len(when_sure) else None,
    )


def with_calibrated_band(sets: Sets, functions: Eigenfunctions, dataset: Dataset) -> Sets:
    """Widen the band of basins as far as validation states in it lose their label with a chance above RISK."""
    trials = [_one_step(sets, functions, dataset.validation)]
    if (steps := path_steps(dataset.validation_paths)) > 1:
        trials.append(_along(sets, functions, dataset.validation_paths, steps))
    levels = [_sure_membership(sets.memberships(values).max(axis=1), kept) for values, kept in trials]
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
    if not paths.shift or len(paths) < MIN_HELD_OUT:
        return 1
    run, rows = paths.locate(paths.spread(PATHS))
    room = np.sort((paths.ends[run] - 1 - rows) // paths.shift)
    return int(room[-max(MIN_HELD_OUT, len(room) // THINNING)])


def path_values(functions: Eigenfunctions, paths: Pairs, steps: int, stops: int = STOPS) -> list[ndarray]:
    """Return the (n, m) values at the start of paths, and at up to ``stops`` even stops until ``steps`` later."""
    reaching = paths.ahead(steps)
    run, rows = reaching.locate(reaching.spread(PATHS))
    offsets = paths.shift * np.unique(np.arange(stops + 1) * steps // stops)
    together = max(1, CHUNK_VALUES // (len(rows) * paths.dimension))  # a network is quicker on many states at once
    values = []
    for group in np.split(offsets, range(together, len(offsets), together)):
        states = np.vstack([paths.states_at(reaching.owners[run], rows + offset) for offset in group])
        values += np.split(functions.values(states), len(group))
    return values


def _one_step(sets: Sets, functions: Eigenfunctions, pairs: Pairs) -> tuple[ndarray, ndarray]:
    """Return the (n, m) values at states, and whether each keeps its label for a step."""
    now, later = map(functions.values, pairs.sample(SAMPLE))
    return now, sets.labels(now) == sets.labels(later)


def _along(sets: Sets, functions: Eigenfunctions, paths: Pairs, steps: int) -> tuple[ndarray, ndarray]:
    """Return the (n, m) values at the starts of paths, and whether each has its first label at every stop."""
    values = path_values(functions, paths, steps)
    labels = np.array([sets.labels(at_stop) for at_stop in values])
    return values[0], (labels == labels[0]).all(axis=0)
