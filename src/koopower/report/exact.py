"""A finished model against what is known of a built-in system. Nothing that learns or judges sees these figures."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray
from scipy.optimize import linear_sum_assignment

from koopower.linalg.ritz import display_order
from koopower.systems.sampling import TEST_PAIRS
from koopower.systems.system import System


def eigenvalue_error(system: System, found: ndarray, count: int, which: str) -> float | None:
    """Match the ``count`` dominant eigenvalues one to one with those ``found``, and return the largest distance.

    Neither includes the constant's. One that has no partner is compared with 0.
    """
    if system.eigenvalues is None or not count:
        return None
    exact = system.eigenvalues[display_order(system.eigenvalues, which, tie=1e-9)[:count]]
    found = np.pad(found, (0, max(len(exact) - len(found), 0)))
    exact, found = (values.real + 1j * np.abs(values.imag) for values in (exact, found))  # a count may split a pair
    distances = np.abs(exact[:, None] - found)
    return float(distances[linear_sum_assignment(distances**2)].max())


def wrong_labels(system: System, eigenfunctions: Callable[[ndarray], ndarray], seed: int) -> float | None:
    """Return the share of fresh states whose leading eigenfunctions are nearest to those of the wrong attractor.

    So it measures the functions, whether or not they are sharp enough for the model to claim basins.
    """
    if system.attractors is None:
        return None
    states = system.draw(TEST_PAIRS, np.random.default_rng([seed, TEST_PAIRS]))
    leading = slice(1, len(system.attractors))
    at_states, at_attractors = (eigenfunctions(system.observed(x))[:, leading] for x in (states, system.attractors))
    labels = np.linalg.norm(at_states[:, None] - at_attractors, axis=2).argmin(axis=1)
    return float(np.mean(labels != system.basins(states)))
