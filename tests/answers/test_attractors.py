"""Attractors and their basins from end to end, against what the equations give."""

import warnings
from functools import cache

import numpy as np
import pytest
from helpers import FIXTURES
from numpy.testing import assert_allclose
from scipy.stats import binom

import koopower
from benchmarks.multistable.problem import flow
from koopower.answers.attractors import upper_bound
from koopower.model.koopman import parts_of
from koopower.report.figures import makers_of_model


def fitted(step, columns, m="auto", **parameters):
    """Return the estimator, and its warnings as one text."""
    states = np.random.default_rng(0).uniform(-2, 2, (3000, columns))
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimator = koopower.NeuralPowerIteration(m, **{"iterations": 3} | parameters).fit_pairs(states, step(states))
    return estimator, "\n".join(str(warning.message) for warning in caught)


def beside_a_decay(states):
    """The edge lies at x = 0.5, and the attractors at x = −1 and 1.5. The decay of y is exact, and slow."""
    x, y = states.T
    return np.column_stack([x - 0.05 * (x + 1) * (x - 0.5) * (x - 1.5), 0.97 * y])


def four_corners(states):
    """Each of the first two variables ends at ±1, and the others at 0."""
    return np.hstack([1.2 * states[:, :2] - 0.2 * states[:, :2] ** 3, 0.5 * states[:, 2:]])


@cache
def corners():
    return fitted(four_corners, 5)[0].model_


def test_the_eigenvalue_1_comes_before_an_exact_decay_only_with_steering():
    steered, _ = fitted(beside_a_decay, 2, m=3)
    assert_allclose(steered.eigenvalues_, [1, 1, 0.97], atol=1e-4)
    assert "steering" in steered.aids_ and all(mode.verdict == "resolved" for mode in steered.model_.modes)
    values = steered.model_.eigenfunctions([[-1.5, 1], [0.3, -1], [0.7, 1], [1.9, 0]])[:, 1].real
    assert_allclose(values[[1, 3]], values[[0, 2]], atol=0.1)

    plain, said = fitted(beside_a_decay, 2, m=2, variant="plain", iterations=0)
    assert plain.model_.n_basins == 1 and "end on 2 attractors" in said and "solver.steering=true" in said


def test_each_attractor_has_its_place_share_multipliers_and_least_shock():
    low, high = fitted(beside_a_decay, 2)[0].model_.attractors
    assert_allclose([low.states, high.states], [[[-1, 0]], [[1.5, 0]]], atol=1e-4)
    assert_allclose([low.multipliers, high.multipliers], [[0.97, 1 - 0.05 * 3.75], [0.97, 1 - 0.05 * 2.5]], atol=1e-6)
    assert_allclose([low.least_shock, high.least_shock], [1.5, 1], rtol=0.01)
    assert low.share_interval[0] < 2.5 / 4 < low.share_interval[1] < low.share + 0.02
    assert (low.kind, low.period, low.confirmed) == ("point", None, None)


def test_auto_gives_a_mode_to_each_basin():
    model, states = corners(), np.random.default_rng(1).uniform(-2, 2, (1000, 5))
    assert model.eigenvalues.tolist() == [1] * 4 and all(mode.verdict == "resolved" for mode in model.modes)
    ends = np.array([attractor.states[0] for attractor in model.attractors])[model.basins(states)]
    assert_allclose(ends, np.sign(states) * [1, 1, 0, 0, 0], atol=1e-4)
    assert_allclose([attractor.least_shock for attractor in model.attractors], 1, rtol=0.02)
    assert np.array_equal(model.memberships(states).argmax(axis=1), model.basins(states))


def test_too_small_an_m_is_named_and_loses_no_basin():
    estimator, said = fitted(four_corners, 2, m=2)
    assert "Set m=4." in said and len(estimator.eigenvalues_) == 2 and estimator.model_.n_basins == 4


def test_basins_in_five_variables_are_drawn_on_a_slice_through_their_attractors():
    (panel,) = makers_of_model(parts_of(corners()))["basins"]().panels
    (stars,), shading = panel.series, panel.shading
    rows, columns = (
        np.abs(grid[:, None] - at).argmin(axis=0) for grid, at in [(shading.y, stars.y), (shading.x, stars.x)]
    )
    assert shading.values[rows, columns].tolist() == [0, 1, 2, 3]


def test_a_model_keeps_its_attractors_in_its_file():
    model, states = corners(), np.random.default_rng(2).uniform(-2.2, 2.2, (200, 5))
    model.save("model.safetensors")
    loaded = koopower.load("model.safetensors")
    assert np.array_equal(loaded.memberships(states), model.memberships(states)) and loaded.uncertain(states).any()
    assert repr(loaded.attractors) == repr(model.attractors)


def test_a_model_of_version_5_still_labels_the_states_of_the_henon_map():
    model = koopower.load(FIXTURES / "attractors_v5")
    assert [attractor.kind for attractor in model.attractors] == ["chaos", "escape"]
    assert model.basins([[0, 0], [0.6, 0.2], [-1.9, 0], [1.9, -1]]).tolist() == [0, 0, 1, 1]


def test_the_phase_response_of_a_cycle_with_shear_is_the_exact_one():
    """With ṙ = r (1 − r²) and θ̇ = 2 + 0.5 r², the asymptotic phase is θ + 0.5 ln r."""

    def field(time, x):
        squared = (x * x).sum(axis=0)
        return x * (1 - squared) + (2 + 0.5 * squared) * np.array([-x[1], x[0]])

    model = fitted(flow(field, 0.3), 2, m=3, dt=0.3)[0].model_
    (cycle,) = model.attractors
    assert cycle.period == pytest.approx(2 * np.pi / 2.5, rel=1e-4)
    assert np.log(np.abs(cycle.multipliers)) / cycle.period == pytest.approx([0, -2], abs=0.01)
    states = np.vstack([cycle.states, 1.4 * cycle.states])
    exact = (states[:, ::-1] * [-1, 1] + 0.5 * states) / (states**2).sum(axis=1, keepdims=True)
    assert_allclose(model.phase_response(states), exact, atol=0.01)

    isochrons, response = makers_of_model(parts_of(model))["isochrons"]().panels
    assert len(np.unique(isochrons.shading.values[np.isfinite(isochrons.shading.values)])) == 16
    assert np.ptp(response.series[0].y) / parts_of(model).samples[:, 0].std() == pytest.approx(2 * 1.25**0.5, rel=0.02)


@pytest.mark.parametrize(("count", "total"), [(0, 1000), (3, 1000), (40, 50)])
def test_at_the_bound_so_few_would_be_seen_one_time_in_twenty(count, total):
    assert binom.cdf(count, total, upper_bound(count, total)) == pytest.approx(0.05)


def test_the_least_shock_lies_along_the_variable_of_the_smallest_unit():
    units, states = np.array([1e-4, 1e3]), np.random.default_rng(0).uniform(-2, 2, (3000, 2))
    estimator = koopower.NeuralPowerIteration("auto", iterations=1)
    with warnings.catch_warnings(action="ignore"):
        model = estimator.fit_pairs(states * units, beside_a_decay(states) * units).model_
    assert_allclose([attractor.least_shock for attractor in model.attractors], [1.5e-4, 1e-4], rtol=0.05)
