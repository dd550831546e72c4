import numpy as np
import pytest
from helpers import circle, fit, learned, public_recording, train
from numpy.testing import assert_allclose

from koopower.defaults import defaults
from koopower.systems.sampling import build_system


@pytest.mark.parametrize(
    ("name", "count", "accuracy"),
    [("duffing", 2, 0.999), pytest.param("three_wells", 3, 0.998, marks=pytest.mark.slow)],
)
def test_basins_are_counted_and_labelled_without_the_simulator(name, count, accuracy):
    model, found = learned(name)
    system = build_system(defaults("system", name))
    states = system.draw(4000, np.random.default_rng(7))
    assert model.n_basins == count and found.basins.kind == "basins"
    labels = model.basins(system.attractors)
    assert sorted(labels) == list(range(count))

    truth = labels[system.basins(states)]
    assert np.mean(model.basins(states) == truth) >= accuracy
    # The true memberships are the basins' indicators. Equal weights would misplace a half or more.
    misplaced = np.abs(model.memberships(states) - np.eye(count)[truth]).sum(axis=1) / 2
    assert np.mean(misplaced) < 0.1
    assert_allclose(found.basins.shares, np.bincount(truth) / len(truth), atol=0.04)


def test_duffing_is_forecast_by_its_learned_flow():
    model, answers = learned("duffing")
    system, rng = build_system(defaults("system", "duffing")), np.random.default_rng(1)
    path = [system.draw(2000, rng)]
    for _ in range(20):
        path.append(system.advance(path[-1], rng))
    truth = np.stack(path[1:], axis=1)
    misses = model.predict_many(path[0][:, None], 20) - truth
    errors = np.sqrt((misses**2).mean(axis=0).sum(axis=1) / truth.var(axis=0).sum(axis=1))
    assert (errors[[0, 4, 19]] <= [0.002, 0.02, 0.1]).all() and not answers.forecast.not_better_than


@pytest.mark.parametrize("name", ["tanh", "van_der_pol", "ornstein_uhlenbeck"])
def test_one_attractor_is_one_basin(name):
    assert learned(name)[0].n_basins == 1


def test_a_limit_cycle_gives_its_frequency_and_harmonic():
    model, _ = learned("van_der_pol")
    assert_allclose(np.angle(model.eigenvalues[[1, 3]]) / 0.5, [0.942956, 2 * 0.942956], rtol=2e-3)


def test_residence_times_are_those_of_a_planted_two_state_process():
    rng = np.random.default_rng(0)
    stays = np.column_stack([rng.geometric(1 / 20, 800), rng.geometric(1 / 60, 800)]).ravel()
    levels = np.repeat(np.tile([0.0, 1.0], 800), stays)
    model, _ = fit(levels + 0.05 * rng.standard_normal(len(levels)), 2)
    assert_allclose(model.residence_times, [20, 60], rtol=0.12)
    assert model.basins([0.0, 1.0]).tolist() == [0, 1]


def test_colvar_has_two_metastable_sets():
    path = public_recording("COLVAR")
    model = train("file", keys={"path": path, "columns": ["p.x", "p.y"], "lag": 5})[1].model
    rows = np.loadtxt(path)[:, 1:3]
    rows = rows[(rows[:, 1] > 1.1) | (rows[:, 1] < 0.3)]
    assert model.n_basins == 2 and np.mean(model.basins(rows) == (rows[:, 1] < 0.3)) >= 0.99


def test_lyapunov_function_falls_along_tanh():
    model, found = learned("tanh")
    x = np.random.default_rng(3).standard_normal(5000)
    assert np.mean(model.lyapunov(0.9 * np.tanh(x)) < model.lyapunov(x)) >= 0.999
    assert found.stability.decreasing_share >= 0.999


def test_phase_advances_and_amplitude_decays_at_the_planted_rates():
    rows = circle(decay=0.05)
    model, _ = fit(rows, dt=0.1)
    assert_allclose(np.diff(np.unwrap(model.phase(rows))), 0.2, atol=1e-4)
    assert_allclose(np.diff(np.log(model.amplitude(rows))), -0.005, atol=1e-4)


def test_forecast_of_the_slow_manifold_and_of_an_observable_is_the_closed_form():
    (model, found), (x, y), k = learned("slow_manifold"), (0.8, -0.5), np.arange(1, 21)
    assert_allclose(model.predict([[x, y]], 20).T, [0.9**k * x, 0.8**k * (y + x * x) - 0.81**k * x * x], atol=1e-3)
    assert_allclose(model.predict([[x, y]], 20, lambda rows: rows[:, 0] ** 2), 0.81**k * x * x, atol=1e-3)
    assert_allclose(model.eigenfunctions([[x, y]]) @ model.koopman_modes(), [[x, y]], atol=1e-3)
    assert found.forecast.not_better_than == []


def test_forecast_is_real_and_alternates_for_a_negative_eigenvalue():
    forecast = train("linear", keys={"matrix": [[-0.8]]}, m=2)[1].model.predict([1.0], 5)
    assert forecast.dtype == float
    assert_allclose(forecast[:, 0], (-0.8) ** np.arange(1, 6), atol=1e-6)


def test_a_forecast_no_better_than_a_baseline_is_owned_up_to():
    assert learned("linear")[1].forecast.not_better_than == ["linear DMD"]


def test_pseudospectrum_of_a_normal_operator_is_the_distance_to_its_spectrum():
    grid = learned("linear")[1].pseudospectrum
    at = {(x, y): grid.residual[i][j] for i, y in enumerate(grid.imag) for j, x in enumerate(grid.real)}
    assert at[0.6, 0.5] < 1e-3 < 0.2 < at[-1.1, 0.0]
