"""Forecasts of systems without inputs, against simulation and exact expectations."""

import warnings

import numpy as np
import pytest
import scipy.signal
from helpers import FIXTURES, circle, fit
from numpy.testing import assert_allclose

from koopower import InputError, KoopowerWarning, NeuralPowerIteration, load
from koopower.forecast.blending import _shares

pytestmark = pytest.mark.filterwarnings("ignore::koopower.KoopowerWarning")


def test_with_driving_noise_the_forecast_is_the_mean_and_the_band_that_of_the_exact_distribution():
    kicks = np.random.default_rng(0).standard_normal(20_000)
    model, _ = fit(scipy.signal.lfilter([1], [1, -0.9], kicks), 2)
    steps = np.arange(1, 31)
    assert_allclose(model.predict([[4.0]], 30)[:, 0], 4 * 0.9**steps, atol=0.25)
    for level, deviations in ((0.9, 1.645), (0.6, 0.842)):
        low, high = model.forecast_interval([[4.0]], 30, level)
        assert_allclose((high - low)[:, 0] / 2, deviations * np.sqrt((1 - 0.81**steps) / 0.19), rtol=0.12)


def test_a_chain_between_two_wells_is_forecast_to_their_mean_though_its_mean_step_stays_in_one():
    rng = np.random.default_rng(0)
    wells = np.where(np.cumsum(rng.random(20_000) < 0.03) % 2, 1.0, -1.0)
    model, _ = fit(wells + 0.15 * rng.standard_normal(len(wells)), 2)
    assert_allclose(model.predict([[1.0]], 60)[:, 0], 0.94 ** np.arange(1, 61), atol=0.15)


def test_a_random_walk_is_forecast_to_stay_within_a_band_that_grows_as_the_root_of_the_time():
    walk = np.random.default_rng(0).standard_normal(4000).cumsum()
    model, _ = fit(walk, m=2)
    farthest = walk[np.abs(walk - walk.mean()).argmax()]
    low, high = model.forecast_interval([[farthest]], 25)
    assert model.predict([[farthest]], 25)[-1, 0] == pytest.approx(farthest, abs=0.5)
    assert (high - low)[[0, 24], 0] / 2 == pytest.approx([1.645, 5 * 1.645], rel=0.25)


def test_with_sensor_noise_the_start_comes_from_the_history():
    true = circle(4000)
    noisy = true + 0.2 * np.random.default_rng(0).standard_normal(true.shape)
    model, _ = fit(noisy[:3000])
    ends = np.arange(3100, 3900, 10)
    errors = [model.predict_many([noisy[end - rows : end] for end in ends], 1)[:, 0] - true[ends] for rows in (1, 100)]
    assert errors[0].std() > 0.15 and errors[1].std() < 0.06


def test_with_a_stride_the_band_is_that_of_single_rows():
    noisy = circle(9000, dt=0.02) + 0.1 * np.random.default_rng(0).standard_normal((9000, 2))
    low, high = fit(noisy, stride=6)[0].forecast_interval(noisy, 3)
    assert_allclose((high - low) / 2, 0.1645, rtol=0.25)


def test_koopman_modes_and_left_eigenfunctions_are_the_spectral_ones():
    """The slow coordinate is y + 4x. Its mode is the eigenvector (0, 1), where a regression would lean towards x."""
    matrix = np.array([[0.5, 0.0], [1.6, 0.9]])
    states = np.random.default_rng(0).standard_normal((3000, 2))
    model = NeuralPowerIteration(2, iterations=1, epochs=5).fit_pairs(states, states @ matrix.T).model_
    values = model.eigenfunctions(states)
    slow_part = np.outer(states @ [4, 1], [0, 1])
    assert_allclose(values @ model.koopman_modes(), slow_part, atol=0.01)
    assert_allclose(values @ model.koopman_modes(lambda rows: rows[:, 1]), slow_part[:, 1], atol=0.01)
    assert_allclose(model.left_eigenfunctions(states).conj().T @ values / len(states), np.eye(2), atol=0.15)


@pytest.fixture(scope="module")
def delayed():
    return fit(circle()[:, 0], delays=4)[0]


def test_many_histories_of_any_length_are_each_forecast(delayed):
    signal = circle()[:, 0]
    forecasts = delayed.predict_many([signal[:4], signal[:90]], 5)
    assert_allclose(forecasts[..., 0], [signal[4:9], signal[90:95]], atol=1e-5)
    assert_allclose(delayed.predict(signal[:9], 5, lambda rows: rows[:, 0] ** 2), signal[9:14] ** 2, atol=1e-5)
    with pytest.raises(InputError, match="at least 4"):
        delayed.predict(signal[:3], 5)


def test_growth_is_forecast_but_running_out_of_the_data_is_announced():
    model, _ = fit(circle(200, decay=-0.05))
    with pytest.warns(KoopowerWarning, match="runs far outside"):
        assert_allclose(model.predict(circle(200, decay=-0.05), 300), circle(500, decay=-0.05)[200:], atol=1e-3)


def test_a_saved_model_keeps_its_forecasts_bands_and_left_eigenfunctions(delayed):
    delayed.save("model.safetensors")
    history, loaded = circle()[:20, 0], load("model.safetensors")
    assert_allclose(loaded.forecast_interval(history, 9), delayed.forecast_interval(history, 9))
    assert_allclose(loaded.left_eigenfunctions(history), delayed.left_eigenfunctions(history))
    with pytest.raises(InputError, match="between 0 and 1"):
        loaded.forecast_interval(history, 9, level=90)


def test_a_model_of_the_first_release_says_what_it_lacks():
    model = load(FIXTURES / "run_v1")
    for ask in (lambda: model.forecast_interval([0, 0], 3), lambda: model.left_eigenfunctions([0, 0])):
        with pytest.raises(InputError, match="Train anew"):
            ask()


def test_two_predictors_with_independent_errors_are_blended_inversely_to_their_variances():
    misses = np.random.default_rng(0).standard_normal((4000, 1, 3)) * [1, 2, 1e6]
    assert_allclose(_shares(misses), [0.8, 0.2, 0], atol=0.02)


def test_the_first_predictor_stands_alone_if_another_is_better_only_by_chance():
    common, own = np.random.default_rng(1).standard_normal((2, 200, 1, 2))
    misses = common[..., :1] + 0.01 * own
    worse_first = misses[..., np.argsort(-(misses**2).sum(axis=(0, 1)))]
    assert _shares(worse_first).tolist() == [1, 0]


def test_noisy_pairs_are_forecast_to_their_mean_though_the_mean_step_has_two_stable_points():
    """From 1 or −1, a state changes sides with a chance of 10% in each step, so its mean falls as 0.8ᵏ."""
    rng = np.random.default_rng(0)
    sides = rng.choice([-1.0, 1.0], (6000, 1))
    later = sides * np.where(rng.random(sides.shape) < 0.1, -1, 1)
    pairs = (one + 0.25 * rng.standard_normal(one.shape) for one in (sides, later))
    model = NeuralPowerIteration(2, iterations=1, epochs=5, widths=[2]).fit_pairs(*pairs).model_
    assert_allclose(model.predict([[1.0]], 20)[:, 0], 0.8 ** np.arange(1, 21), atol=0.08)


def test_a_recording_too_long_to_keep_its_features_is_forecast_alike(monkeypatch):
    monkeypatch.setattr("koopower.spectrum.evaluation.MOST_VALUES", 2**19)
    rng = np.random.default_rng(0)
    wells = np.where(np.cumsum(rng.random(20_000) < 0.03) % 2, 1.0, -1.0)
    model, _ = fit(wells + 0.15 * rng.standard_normal(len(wells)), 2)
    assert_allclose(model.predict([[1.0]], 60)[:, 0], 0.94 ** np.arange(1, 61), atol=0.15)
    with warnings.catch_warnings(action="error"):
        model.forecast_interval([[1.0]], 128)
