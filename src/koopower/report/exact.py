"""A finished model against what is known of a built-in system. Nothing that learns or judges sees these figures."""

import numpy as np
from numpy import ndarray
from scipy.optimize import linear_sum_assignment

from koopower.linalg.ritz import display_order
from koopower.model.parts import ModelParts
from koopower.systems.plan import TEST_PAIRS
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


def wrong_labels(system: System, parts: ModelParts, seed: int) -> float | None:
    """Return the share of fresh states that are not labelled as the attractor is which a long simulation reaches."""
    if system.attractors is None:
        return None
    states = system.draw(TEST_PAIRS, np.random.default_rng([seed, TEST_PAIRS]))
    return float(np.mean(are_wrong(system, parts, states)))


def are_wrong(system: System, parts: ModelParts, states: ndarray) -> ndarray:
    """Where no orbit gives the labels, a state goes to the attractor that is nearest in the leading eigenfunctions.

    So it measures the functions, whether or not they are sharp enough for the model to claim basins.
    """
    assert system.attractors is not None
    seen, reached = [system.observed(x) for x in (states, system.attractors)], system.basins(states)
    if parts.destinations is None:
        return nearness(parts, seen[1], seen[0]).argmax(axis=1) != reached
    labels, of_attractors = map(parts.labels, seen)
    shared = np.bincount(of_attractors)[of_attractors] > 1
    return (labels != of_attractors[reached]) | shared[reached]


def nearness(parts: ModelParts, attractors: ndarray, states: ndarray) -> ndarray:
    """Return minus the (n, k) distances from states to attractors, in the k − 1 eigenfunctions after the constant."""
    at_states, at_attractors = (parts.functions.values(x)[:, 1 : len(attractors)] for x in (states, attractors))
    return -np.linalg.norm(at_states[:, None] - at_attractors, axis=2)
