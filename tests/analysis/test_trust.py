import numpy as np
import pytest
import scipy.signal
from helpers import circle, fit, learned, train
from numpy.testing import assert_allclose

from koopower import KoopowerWarning


def verdicts(model):
    return [mode.verdict for mode in model.modes[1:]]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("shape", "delays"), [((2000, 3), 1), ((12, 10), 1), ((1500, 1), 60)])
def test_noise_has_no_resolved_mode(shape, delays, seed):
    model, _ = fit(np.random.default_rng(seed).standard_normal(shape), 5, delays=delays, random_state=seed)
    assert "resolved" not in verdicts(model) and model.n_basins == 1


def test_a_shuffled_recording_is_unresolved():
    assert set(verdicts(fit(np.random.default_rng(0).permutation(circle(2000)))[0])) == {"unresolved"}


@pytest.mark.parametrize("system", ["tanh", "van_der_pol", "ornstein_uhlenbeck", "prinz"])
def test_true_modes_are_resolved_with_or_without_noise(system):
    assert set(verdicts(learned(system)[0])) == {"resolved"}


def test_lorenz_has_no_resolved_oscillation():
    assert not [
        mode for mode in learned("lorenz", iterations=12)[0].modes if mode.period and mode.verdict == "resolved"
    ]


def test_a_noisy_recording_is_resolved_unless_measurement_noise_biases_its_eigenvalue():
    rng = np.random.default_rng(0)
    signal = scipy.signal.lfilter([1], [1, -0.9], rng.standard_normal(20_000))
    model, warnings = fit(signal, 2)
    assert verdicts(model) == ["resolved"] and model.eigenvalues[1] == pytest.approx(0.9, abs=0.01)
    assert "incomplete" not in warnings and model.n_basins == 1
    assert verdicts(fit(signal + 2 * rng.standard_normal(20_000), 2)[0]) != ["resolved"]


def test_interval_has_the_width_that_theory_gives():
    truth = np.exp(-0.5)
    for count in (10_000, 40_000):
        low, high = learned("ornstein_uhlenbeck", N=count)[0].modes[1].intervals["modulus"]
        assert high - low == pytest.approx(2 * 1.645 * np.sqrt((1 - truth**2) / count), rel=0.2)


def test_far_from_normal_intervals_are_wide_and_no_eigenvalue_is_resolved():
    # Over seeds, this eigenvalue scatters several times more than on a reversible system, and so does its interval's
    # width. Seed 2 is 0.11 from the truth with a narrow interval, which only its condition number gives away.
    modes = [learned("noisy_logistic", seed=seed)[0].modes[1] for seed in range(12)]
    low, high = np.array([mode.intervals["real"] for mode in modes]).T
    assert "resolved" not in [mode.verdict for mode in modes]
    assert 0.1 < np.median(high - low) < 0.8
    assert np.sum((low < -0.193338) & (high > -0.193338)) >= 9  # a true 90% interval passes 97 times in 100


def test_interval_of_a_non_normal_linear_system_matches_theory():
    matrix, count = np.array([[0.6, 2.0], [0.0, 0.3]]), 20_000
    rng = np.random.default_rng(0)
    states = rng.standard_normal((count, 2))
    np.save("now.npy", states)
    np.save("later.npy", states @ matrix + 0.1 * rng.normal(size=(count, 2)))
    files = {"path": "now.npy", "successors_path": "later.npy"}
    _, assessment, dataset = train("file", "edmd", files, {"degree": 1}, m=2)
    # First-order perturbation: the standard error is the noise over √N, times the eigenvalue's condition number.
    error = 0.1 / np.sqrt(len(dataset.train)) * np.hypot(1, 2.0 / (0.6 - 0.3))
    assert np.diff(assessment.model.modes[1].intervals["real"])[0] == pytest.approx(2 * 1.645 * error, rel=0.2)


def test_auto_finds_the_gap_of_four_wells_and_none_on_a_ladder():
    model, found = learned("prinz", m="auto")
    assert_allclose([mode.timescale for mode in model.modes[1:]], [0.8340, 0.12677, 0.06510], rtol=0.07)
    assert "m=4" in found.gap
    assert "no spectral gap" in learned("ornstein_uhlenbeck", m="auto")[1].gap


def test_growth_aliasing_and_extrapolation_are_warned_of():
    assert "grows" in fit(circle(decay=-0.02))[1]
    assert "sampling limit" in fit(circle(frequency=29))[1]
    model, warnings = fit(circle())
    assert "grows" not in warnings and "sampling limit" not in warnings
    with pytest.warns(KoopowerWarning, match="1 of 2 states lie far outside"):
        model.eigenfunctions([[0, 1], [0, 9]])


def test_edmd_on_duffing_is_not_trusted():
    assert "resolved" not in verdicts(train("duffing", "edmd")[1].model)
