"""Basins from end to end, on data that are made here."""

import numpy as np
import pytest
from helpers import fit

from koopower import NeuralPowerIteration
from koopower.systems.integrators import runge_kutta


def duffing(states):
    x, v = states.T
    return np.column_stack([v, x - x**3 - 0.5 * v])


@pytest.mark.parametrize("seed", [6, 7, pytest.param(8, marks=pytest.mark.slow)])
def test_trajectories_that_settle_apart_keep_the_eigenvalue_one(seed):
    step, rows = runge_kutta(duffing, 0.5, 0.025), [np.random.default_rng(seed).uniform(-2, 2, (300, 2))]
    for _ in range(24):
        rows.append(step(rows[-1]))
    model, _ = fit(np.stack(rows, axis=1), m=2)
    assert model.eigenvalues.tolist() == [1, 1] and model.basins([[-1, 0], [1, 0]]).tolist() == [0, 1]


def test_a_bottleneck_that_states_pass_in_240_time_units_is_no_basin():
    states = np.random.default_rng(0).uniform(-2, 2, (2000, 1))
    successors = runge_kutta(lambda x: x - x**3 + 2 / np.sqrt(27) + 1e-4, 2, 0.05)(states)
    model = NeuralPowerIteration(2, iterations=1, epochs=30).fit_pairs(states, successors).model_
    assert model.n_basins == 1 and model.attractors[0].states.item() == pytest.approx(2 / np.sqrt(3), abs=1e-2)
