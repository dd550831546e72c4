"""Each estimator alone, on the series of a function that is known to be the eigenfunction."""

import numpy as np
import pytest
import scipy.signal
from helpers import inputs_as_features

from koopower.data.dataset import split
from koopower.data.pairs import Pairs, Source
from koopower.data.schema import Schema
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.networks.features import Encoder
from koopower.spectrum import evaluation
from koopower.spectrum.covariances import lagged_covariances
from koopower.spectrum.eigenpairs import Eigenpair, Estimate, FeatureSpace, lepski
from koopower.spectrum.evaluation import Evaluation
from koopower.spectrum.modes import Error
from koopower.spectrum.projection import variable_projection
from koopower.spectrum.subspace import subspace_identification


def features_of(signal):
    """The features are the real and the imaginary part of a signal."""
    rows, schema = np.column_stack([signal.real, signal.imag]), Schema(["re", "im"], [0.0, 0.0], [0, 1])
    dataset = split(Pairs((Source(rows, rows),), np.array([[0, 0, len(rows) - 1, len(rows)]]), shift=1), schema)
    return Evaluation.of_features(Eigenfunctions(Encoder(schema), inputs_as_features(2), np.eye(3, 1)), dataset)


def estimated(signal, *estimators):
    itself = np.array([0, 1, 1j])
    pair, series = (
        Eigenpair(Estimate(0j), itself, itself, itself),
        features_of(signal).series(np.tile(itself, (3, 1)).T),
    )
    for estimator in estimators:
        (estimate,) = estimator([pair], series)
        pair = Eigenpair(estimate or pair.estimate, itself, itself, itself)
    return pair.estimate


def red(rng, rate, rows):
    return scipy.signal.lfilter([np.sqrt(1 - abs(rate) ** 2)], [1, -rate], rng.standard_normal(rows + 500))[500:]


def noise(rng, rows):
    return rng.standard_normal((rows, 2)) @ [1, 1j]


def covers(estimate, truth):
    return abs(abs(estimate.value) - abs(truth)) < 1.645 * estimate.error.radial


def test_lagged_covariances_have_the_error_of_theory_and_no_bias_from_sensor_noise():
    rng = np.random.default_rng(0)
    signals = [red(rng, 0.8, 20_000) for _ in range(5)]
    errors = [estimated(signal, lagged_covariances).error.radial for signal in signals]
    assert np.median(errors) == pytest.approx(np.sqrt((1 - 0.8**2) / 20_000), rel=0.35)
    values = [
        estimated(signal + 0.7 * rng.standard_normal(20_000), lagged_covariances).value.real for signal in signals
    ]
    assert np.median(values) == pytest.approx(0.8, abs=0.01)  # least squares gives 0.54


def test_the_interval_covers_a_mode_that_is_read_through_red_noise():
    """An interval of the sampling error alone covers it in none of these records."""
    records = (
        red(rng, 0.98, 20_000) + 0.4 * red(rng, 0.9, 20_000) for rng in map(np.random.default_rng, range(100, 120))
    )
    assert sum(covers(estimated(record, lagged_covariances), 0.98) for record in records) >= 15


def test_lagged_covariances_use_all_the_pairs_of_a_recording_that_does_not_fit_in_memory(monkeypatch):
    signal = red(np.random.default_rng(0), 0.8, 60_000)
    whole = estimated(signal, lagged_covariances)
    monkeypatch.setattr(evaluation, "MOST_VALUES", 30_000)
    assert not features_of(signal).is_complete
    assert estimated(signal, lagged_covariances).value == pytest.approx(whole.value, abs=1e-9)


def test_variable_projection_pins_a_tone_far_better_than_covariances_and_leaves_a_kicked_mode_alone():
    rng = np.random.default_rng(0)
    tone = np.exp(0.3j * np.arange(2000)) + 0.2 * noise(rng, 2000)
    found = estimated(tone, lagged_covariances, variable_projection)
    assert found.coherent and abs(found.value - np.exp(0.3j)) < 4 * 0.2 * np.sqrt(12 / 2000**3)
    kicked = scipy.signal.lfilter([1], [1, -0.95 * np.exp(0.3j)], noise(rng, 2000))
    assert not estimated(kicked, lagged_covariances, variable_projection).coherent


def test_variable_projection_leaves_out_the_transient_in_which_an_oscillation_sets_in():
    growth = 1 / (1 + np.exp(-0.02 * (np.arange(3000) - 1000)))
    onset = np.sqrt(growth) * np.exp(1j * np.cumsum(0.11 * (0.7 + 0.3 * growth)))
    assert np.angle(estimated(onset, lagged_covariances).value) < 0.995 * 0.11
    assert np.angle(estimated(onset, lagged_covariances, variable_projection).value) == pytest.approx(0.11, rel=1e-4)


def test_the_interval_of_a_brief_transient_allows_for_noise_that_a_window_has_smoothed():
    truth, covered = np.exp(-1 / 30 + 0.3j), 0
    for rng in map(np.random.default_rng, range(20)):
        smoothed = np.convolve(noise(rng, 1029), np.exp(0.3j * np.arange(30)) / 30, "valid")
        found = estimated(truth ** np.arange(1000) + 0.02 * smoothed, lagged_covariances, variable_projection)
        covered += covers(found, truth)
    assert covered >= 15


def test_subspace_identification_is_not_biased_by_sensor_noise():
    rng, truth = np.random.default_rng(0), 0.95 * np.exp(0.3j)
    features = features_of(scipy.signal.lfilter([1], [1, -truth], noise(rng, 20_000)) + 2 * noise(rng, 20_000))
    features.functions.network.linear_count = 2
    features.functions.network.linear = lambda inputs: inputs
    (pair,) = subspace_identification(features.functions, features.dataset.train, FeatureSpace.of(features))
    assert pair.paired and pair.value == pytest.approx(truth, abs=0.02)  # least squares gives a modulus of 0.68


def test_lepskis_rule_passes_over_a_biased_estimate_and_keeps_the_most_precise_of_the_rest():
    estimates = [
        Estimate(value, Error(error, 0), gap)
        for gap, (value, error) in enumerate([(0.5, 0.01), (0.8, 0.02), (0.81, 0.04)])
    ]
    assert lepski(estimates, lambda i, j: Error(0.03, 0)) == estimates[1]
