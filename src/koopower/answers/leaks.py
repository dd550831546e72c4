"""Sets that only look like basins: a bottleneck holds states for longer than any held-out path lasts."""

import numpy as np
import torch
from numpy import ndarray

from koopower.analysis.judgement import CLOSE
from koopower.answers.sets import Sets
from koopower.data.pairs import Pairs
from koopower.linalg.bases import with_constant
from koopower.networks.eigenfunctions import Eigenfunctions, encoded

STATES = 200
STRIDE, MOST_STEPS = 32, 512
AT_REST = 1e-6  # of the spread, in a step; at that pace no state gets anywhere in the steps that remain


def steps_to_leak(sets: Sets, functions: Eigenfunctions, pairs: Pairs) -> int | None:
    """Return by when a learned flow has carried most states out of some set, or None if it never does or there is none.

    A set with under a twentieth of the states has too few here to judge.
    """
    flow = functions.network.flow
    if flow is None:
        return None
    states = encoded(functions, pairs.sample(STATES)[0])
    first = _labels(sets, functions, states)
    sizes = np.bincount(first)
    for steps in range(1, MOST_STEPS + 1):
        with np.errstate(all="ignore"):
            earlier, states = states, flow(states)
        if steps % STRIDE or not np.isfinite(states).all():
            continue
        left = np.bincount(first, _labels(sets, functions, states) != first)
        if ((2 * left > sizes) & (2 * sizes >= CLOSE * len(first))).any():
            return steps
        if np.abs(states - earlier).max() < AT_REST:
            break
    return None


def leak_warning(sets: Sets, steps: int, step: float) -> str:
    return (
        f"Mode {sets.modes[0]} tells apart sets that look like basins, but the learned flow empties one of them within "
        f"{steps} steps, a time of {steps * step:.3g}. That is a slow passage, and the mode's timescale is too long. "
        "Use a longer dt or lag to see it."
    )


@torch.no_grad()
def _labels(sets: Sets, functions: Eigenfunctions, states: ndarray) -> ndarray:
    """The states are encoded already."""
    return sets.labels(with_constant(functions.network(torch.from_numpy(states)).numpy()) @ functions.coefficients)
