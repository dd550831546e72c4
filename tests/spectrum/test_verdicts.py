import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.signal
from helpers import assessed_as_given, circle, fit, inputs_as_features, learned, train
from numpy.testing import assert_allclose

from koopower import KoopowerWarning
from koopower.data.dataset import Dataset, Kind
from koopower.data.pairs import Pairs
from koopower.data.schema import Schema
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.networks.features import Encoder
from koopower.spectrum.diagnostics import Diagnostics, Lag, Misses
from koopower.spectrum.eigenpairs import Eigenpair, Estimate
from koopower.spectrum.modes import Error
from koopower.spectrum.verdicts import verdict

SHARP, LOOSE = 0.05, 0.25  # the residuals up to which docs/trust.md calls a mode resolved, and approximate


def flow(field, states, time):
    """Integrate (n, d) states with SciPy, apart from the simulators under test."""

    def derivative(_, flat):
        return np.ravel(field(*flat.reshape(states.shape[1], -1)))

    solution = scipy.integrate.solve_ivp(derivative, (0, time), states.T.ravel(), t_eval=[time], rtol=1e-7)
    return solution.y.reshape(states.shape[1], -1).T


def measured_residuals(model, states, successors):
    """Return ‖g∘F / λ − g‖ / std(g) for each mode but the constant, which gets NaN."""
    now, later = model.eigenfunctions(states)[:, 1:], model.eigenfunctions(successors)[:, 1:]
    misses = np.abs(later / model.eigenvalues[1:] - now)
    return np.r_[np.nan, np.sqrt(np.mean(misses**2, axis=0)) / now.std(axis=0)]


def verdict_on(eigenvalue, error, condition, residual):
    """Judge a mode of a long recording, whose held-out pairs follow λᵏ exactly."""
    pair = Eigenpair(Estimate(eigenvalue, Error(error, 0)), None, None, None, condition)
    lags = [Lag(k, eigenvalue**k, eigenvalue**k, 0.01, residual * eigenvalue) for k in (1, 2, 4, 8, 16)]
    misses = Misses(residual, residual, systematic=0, mixing=residual, chaotic=False)
    flags = {"incomplete": False, "too_few": False, "real": True}
    residuals = dict.fromkeys(["residual", "train_residual", "rms_residual"], residual)
    return verdict(
        Diagnostics(pair, Kind.TRAJECTORIES, 5000, 1, lags=lags, misses=misses, signal=20, **flags, **residuals)
    )[0]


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


def test_lorenz_has_complex_eigenvalues_but_none_is_resolved_since_it_mixes():
    def field(x, y, z):
        return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z

    model = learned("lorenz", iterations=12)[0]
    states = flow(field, np.random.default_rng(0).uniform(1, 20, (3000, 3)), 8)
    residuals = measured_residuals(model, states, flow(field, states, 0.25))
    turning = [j for j, mode in enumerate(model.modes) if abs(np.angle(mode.eigenvalue)) > 0.5]
    assert turning
    for j in turning:
        assert residuals[j] > SHARP and model.modes[j].verdict != "resolved"
        assert model.modes[j].residual == pytest.approx(residuals[j], rel=0.25)


def test_a_noisy_recording_is_resolved_with_or_without_sensor_noise():
    rng = np.random.default_rng(0)
    signal = scipy.signal.lfilter([1], [1, -0.9], rng.standard_normal(20_000))
    model, warnings = fit(signal, 2)
    assert verdicts(model) == ["resolved"] and model.eigenvalues[1] == pytest.approx(0.9, abs=0.01)
    assert "incomplete" not in warnings and model.n_basins == 1
    model, warnings = fit(signal + 2 * rng.standard_normal(20_000), 2)
    assert verdicts(model) == ["resolved"] and model.eigenvalues[1] == pytest.approx(0.9, abs=0.02)
    assert "incomplete" not in warnings


def test_interval_has_the_width_that_theory_gives():
    truth = np.exp(-0.5)
    for count in (10_000, 40_000):
        low, high = learned("ornstein_uhlenbeck", N=count)[0].modes[1].intervals["modulus"]
        assert high - low == pytest.approx(2 * 1.645 * np.sqrt((1 - truth**2) / count), rel=0.2)


def test_far_from_normal_intervals_cover_the_scatter_over_samples_and_the_error_of_the_features():
    fits = [train("noisy_logistic", "edmd", solver_keys={"degree": 8}, N=100_000, seed=seed) for seed in range(20)]
    modes = [assessment.model.modes[1] for _, assessment, _ in fits]
    width = np.median([np.diff(mode.intervals["real"]) for mode in modes])
    scatter = np.std([mode.eigenvalue.real for mode in modes])
    assert 1 < width / (2 * 1.645 * scatter) < 2.5
    assert sum(low < -0.193338 < high for low, high in (mode.intervals["real"] for mode in modes)) >= 17
    assert width > 3 * (2 * 1.645 / np.sqrt(100_000))  # a reversible system's standard error is at most 1 / √N


def test_intervals_of_a_non_normal_system_cover_its_eigenvalue_nine_times_in_ten():
    matrix, covered = np.array([[0.6, 2.0], [0.0, 0.3]]), 0
    schema = Schema(["x", "y"], [0.0, 0.0], [0, 1])
    encoder = Encoder(schema)
    for seed in range(100):
        states, noise = np.random.default_rng(seed).standard_normal((2, 4000, 2))
        successors = states @ matrix + 0.1 * noise
        values, vectors = np.linalg.eig(np.linalg.lstsq(states, successors)[0])
        leading = np.argmax(values)
        functions = Eigenfunctions(encoder, inputs_as_features(2), scipy.linalg.block_diag(1, vectors[:, [leading]]))
        pairs = Pairs.of(states, successors)
        others, other_noise = np.random.default_rng([1, seed]).standard_normal((2, 100, 2))
        few = Pairs.of(others, others @ matrix + 0.1 * other_noise)
        repeats = others @ matrix + 0.1 * other_noise[::-1]
        dataset = Dataset(pairs, few, few, few, few, schema, len(pairs), repeats=repeats)
        model = assessed_as_given(functions, [1, values[leading]], dataset).model
        low, high = model.modes[1].intervals["real"]
        covered += low < 0.6 < high
    assert 82 <= covered <= 97  # a true 90% interval passes 99 times in 100


@pytest.mark.parametrize("seed", range(4))
def test_far_from_normal_an_eigenvalue_that_misses_the_truth_is_not_resolved(seed):
    mode = learned("noisy_logistic", seed=seed)[0].modes[1]
    truth = -0.193338 + 0.190943j
    assert mode.verdict != "resolved" or abs(mode.eigenvalue - truth) < 0.1 * abs(truth)


def test_an_ill_conditioned_eigenvalue_is_approximate_though_it_passes_every_held_out_check():
    assert verdict_on(0.3, error=0.01, condition=1, residual=3) == "resolved"
    assert verdict_on(0.3, error=0.01, condition=10, residual=3) == "approximate"


def test_two_close_frequencies_are_not_resolved_as_one_between_them():
    steps = np.arange(6000)
    beat = np.exp(0.16j * steps) + 0.4 * np.exp(0.21j * steps)
    np.save("beat.npy", beat[:, None].view(float))
    model = train("file", "edmd", {"path": "beat.npy", "delays": 1}, {"degree": 1}, m=3)[1].model
    assert 0.16 < np.angle(model.eigenvalues[1]) < 0.21
    assert model.modes[1].verdict == "approximate"


def test_an_arc_of_a_noisy_cycle_is_too_short_to_resolve_its_period():
    rng = np.random.default_rng(0)
    arc = np.exp(1j * (4e-4 * np.arange(4000) + 5e-5 * rng.standard_normal(4000).cumsum()))
    np.save("arc.npy", arc[:, None].view(float))
    mode = train("file", "edmd", {"path": "arc.npy"}, {"degree": 1}, m=3)[1].model.modes[1]
    assert mode.verdict == "approximate" and "too slowly" in mode.reason


def test_a_sharp_mode_is_not_resolved_if_its_residual_could_move_its_eigenvalue_far():
    assert verdict_on(0.9, error=0, condition=2, residual=0.005) == "resolved"
    assert verdict_on(0.9, error=0, condition=17, residual=0.005) == "approximate"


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
    mode = assessment.model.modes[1]
    low, high = mode.intervals["real"]
    assert mode.eigenvalue.real - low == pytest.approx(1.645 * error, rel=0.2)
    assert high - mode.eigenvalue.real > mode.eigenvalue.real - low  # the noise might be a sensor's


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


def test_polynomials_are_resolved_where_they_span_the_eigenfunctions_and_not_on_duffing():
    exact = train("slow_manifold", "edmd", solver_keys={"degree": 2})[1].model
    assert_allclose(exact.eigenvalues, [1, 0.9, 0.81, 0.8], atol=1e-6)
    assert verdicts(exact) == ["resolved"] * 3

    model = train("duffing", "edmd")[1].model
    states = np.random.default_rng(0).uniform(-4, 4, (5000, 2))
    residual = measured_residuals(model, states, flow(lambda x, v: (v, x - x**3 - 0.5 * v), states, 1))[1]
    assert model.modes[1].residual == pytest.approx(residual, rel=0.1)
    assert residual > LOOSE and model.modes[1].verdict == "unresolved"


def test_a_real_function_has_no_period_even_if_its_unpaired_eigenvalue_has_a_stray_angle():
    outcome, _, dataset = train("tanh", "edmd", m=2, solver_keys={"degree": 12})
    modes = assessed_as_given(outcome.functions, [1, 0.9 + 0.008j], dataset).model.modes
    assert modes[1].period is None
