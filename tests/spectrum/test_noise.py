"""Eigenvalues of recordings with sensor noise, with noise that drives them, and with both."""

import numpy as np
import pytest
import scipy.integrate
import scipy.signal
from helpers import circle, fit, train

TURNING = np.exp(-0.02 + 0.3j)


def noisy(rows, level, seed=0):
    return rows + level * rows.std() * np.random.default_rng(seed).standard_normal(rows.shape)


def kicked(rows, seed=0):
    kicks = np.random.default_rng([1, seed]).standard_normal((rows + 300, 2)) @ [1, 1j]
    return scipy.signal.lfilter([1], [1, -TURNING], kicks)[300:, None].view(float)


def assessed(rows, solver="fast", m=3, **keys):
    np.save("rows.npy", rows)
    return train("file", solver, {"path": "rows.npy"} | keys, m=m, iterations=1, epochs=30, which="share")[1]


@pytest.mark.parametrize("solver", ["fast", "adamw"])
def test_sensor_noise_is_not_taken_for_damping(solver):
    found = assessed(noisy(circle(2000), 0.2), solver, dt=0.1)
    mode = found.model.modes[1]
    assert mode.eigenvalue == pytest.approx(np.exp(0.2j), abs=5e-5) and mode.verdict == "resolved"
    assert found.estimation.sensor_noise == pytest.approx(0.2, rel=0.15) and found.estimation.driving_noise is None
    assert found.estimation.whole_record == [1, 2]
    assert (found.estimation.linear if solver == "fast" else found.estimation.network) == [1, 2]


def test_a_noisy_ring_down_has_its_timescale_and_no_metastable_sets():
    model, _ = fit(noisy(circle(2000, 0.05, decay=1 / 40), 0.06), 5, dt=0.05)
    mode = next(mode for mode in model.modes if mode.period)
    assert mode.period == pytest.approx(np.pi, rel=2e-4) and mode.timescale == pytest.approx(40, rel=0.02)
    assert mode.verdict == "resolved" and model.n_basins == 1


@pytest.mark.parametrize(("rows", "timescale", "noise"), [(600, 100, 0.2), (6000, 2000, 1.0), (600, 600, 0.2)])
def test_the_eigenfunction_of_a_noisy_transient_is_zero_where_it_settles(rows, timescale, noise):
    cooling = 20 + 60 * np.exp(-np.arange(rows) / timescale)
    model, _ = fit(cooling + noise * np.random.default_rng(7).standard_normal(rows), 2)
    assert model.koopman_modes()[0, 0].real == pytest.approx(20, abs=1)
    first, last = model.eigenfunctions(cooling[[0, -1], None])[:, 1]
    assert last / first == pytest.approx(np.exp(-(rows - 1) / timescale), abs=0.02)


def test_a_slow_mode_at_equilibrium_keeps_a_mean_of_zero():
    rows = 20 + scipy.signal.lfilter([1], [1, -0.99], np.random.default_rng(7).standard_normal(20_000))
    model, _ = fit(rows, 2)
    assert abs(model.eigenfunctions(rows[:, None])[:, 1].mean()) < 0.1


@pytest.mark.parametrize("level", [0.0, 0.3])
def test_kicks_are_told_from_sensor_noise_and_both_are_measured(level):
    found = assessed(noisy(kicked(20_000), level))
    assert found.model.eigenvalues[1] == pytest.approx(TURNING, abs=0.004)
    assert found.estimation.driving_noise == pytest.approx(np.sqrt(1 - abs(TURNING) ** 2), rel=0.2)
    assert (found.estimation.sensor_noise or 0) == pytest.approx(level / np.hypot(1, level), rel=0.15)
    assert not found.estimation.whole_record and found.model.n_basins == 1


def test_the_error_falls_with_the_length_and_the_intervals_cover_it():
    errors, covered = {}, []
    for rows in (1000, 16_000):
        modes = [fit(noisy(kicked(rows, seed), 0.4, seed), which="share", widths=[4])[0].modes[1] for seed in range(6)]
        errors[rows] = np.mean([abs(mode.eigenvalue - TURNING) for mode in modes])
        covered += [low < abs(TURNING) < high for low, high in (mode.intervals["modulus"] for mode in modes)]
    assert errors[16_000] < errors[1000] / 2 and sum(covered) >= 9


def test_a_tone_reaches_the_cramer_rao_bound():
    rows, level = 1500, 0.2
    tone = np.cos(0.37 * np.arange(rows))
    misses = []
    for seed in range(6):
        series = tone + level * np.random.default_rng(seed).standard_normal(rows)
        misses.append(np.angle(fit(series, delays=24, widths=[4])[0].eigenvalues[1]) - 0.37)
    assert np.sqrt(np.mean(np.square(misses))) < 2 * level * np.sqrt(24 / rows**3)


def test_many_short_runs_of_a_kicked_oscillator_do_not_pass_for_undamped():
    runs = kicked(40_000).reshape(-1, 200, 2)[:, :20]
    assert fit(runs)[0].modes[1].timescale == pytest.approx(50, rel=0.3)


def test_a_swinging_pendulum_has_the_eigenvalue_of_its_small_swings():
    swing = scipy.integrate.odeint(lambda x, _: [x[1], -np.sin(x[0]) - 0.06 * x[1]], [2, 0], 0.2 * np.arange(1500))
    mode = fit(noisy(swing, 0.002), dt=0.2, which="share")[0].modes[1]
    assert mode.period == pytest.approx(2 * np.pi / np.sqrt(1 - 0.03**2), rel=1e-3)
    assert mode.timescale == pytest.approx(1 / 0.03, rel=0.02)


def test_a_longer_lag_gives_the_same_rates():
    mode = fit(noisy(circle(2000, decay=0.01), 0.1), dt=0.1, lag=7, which="share")[0].modes[1]
    assert mode.period == pytest.approx(np.pi, rel=2e-4) and mode.timescale == pytest.approx(100, rel=0.03)


def test_noisy_ready_made_pairs_say_what_they_cannot_tell_and_their_interval_allows_for_it():
    rows = noisy(circle(3000, decay=0.001), 0.2)
    np.save("later.npy", rows[1:])
    found = assessed(rows[:-1], successors_path="later.npy")
    mode = found.model.modes[1]
    assert abs(mode.eigenvalue) < 0.98 and mode.intervals["modulus"][1] > np.exp(-1e-4)
    assert mode.verdict == "approximate" and "cannot be followed further" in "".join(found.warnings)


def test_the_network_is_kept_where_the_eigenfunction_is_not_linear():
    hidden = scipy.signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], np.random.default_rng(0).standard_normal(20_000))
    found = assessed(np.sinh(1.5 * hidden), m=2)
    assert found.estimation.network == [1] and found.model.eigenvalues[1] == pytest.approx(0.9, abs=0.01)
