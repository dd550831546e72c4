"""The stretches of a recording to which a step is refitted."""

import numpy as np
from numpy import ndarray

from koopower.data.pairs import Pairs
from koopower.forecast.episodes import Places
from koopower.forecast.predictors import Scenarios
from koopower.forecast.refinement import Prior

STRETCH_STEPS = 128
SPACING = STRETCH_STEPS // 2
FEWEST_STEPS = 4
MOST_STEPS = 20_000
MOST_WORK = 4e9  # multiplications in one iteration of the refit


def stretches(whole: Pairs, fitted: Pairs, prior: Prior) -> Scenarios | None:
    """Cut a recording into as many overlapping histories as can be afforded. None means too few, or too short.

    A history goes on through pairs that are not to be ``fitted``, with NaN for their states.
    """
    if not whole.shift:
        return None
    affordable, pieces = _affordable_steps(whole, prior), _pieces(whole)
    if not pieces or affordable * len(prior.noise) < prior.unknowns:
        return None
    owners, first, last = _chosen(pieces, fitted, whole.shift, max(affordable, STRETCH_STEPS)).T
    scenarios = Places(whole, owners, last, first, last).scenarios(STRETCH_STEPS + 1, 0)
    rows = last[:, None] - whole.shift * np.arange(scenarios.states.shape[1])[::-1]
    is_state, is_successor = (fitted.holds(owners[:, None], rows - back) for back in (0, whole.shift))
    scenarios.states[~(is_state | is_successor)] = np.nan
    return scenarios


def _affordable_steps(whole: Pairs, prior: Prior) -> int:
    of_sensitivities = len(prior.noise) * prior.unknowns * (prior.unknowns + whole.dimension)
    of_regressors = whole.dimension * len(prior.penalty) ** 2
    return min(MOST_STEPS, int(MOST_WORK / (of_sensitivities + of_regressors)))


def _pieces(whole: Pairs) -> list[tuple[int, int, int]]:
    """Return the source, the first row and the last row of each."""
    shift, pieces = whole.shift, []
    long_enough = whole.runs[whole.counts >= FEWEST_STEPS * shift]
    for source, first, count, _ in long_enough[:MOST_STEPS].tolist():
        starts = range(first, first + max(1, count - SPACING * shift), SPACING * shift)
        end = first + count - 1 + shift
        pieces += [(source, start, min(start + STRETCH_STEPS * shift, end)) for start in starts[:MOST_STEPS]]
    return pieces


def _chosen(pieces: list[tuple[int, int, int]], fitted: Pairs, shift: int, most_steps: int) -> ndarray:
    """Return (n, 3) random pieces that begin, end or have their middle among the ``fitted`` pairs."""
    shuffled = np.random.default_rng(0).permutation(pieces)
    owners, first, last = shuffled.T
    probed = np.linspace(first, last - shift, 3).astype(int)
    useful = np.any([fitted.holds(owners, rows) for rows in probed], axis=0)
    steps = useful * (last - first) // shift
    return shuffled[useful & (steps.cumsum() <= most_steps)]
