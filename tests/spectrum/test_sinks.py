"""Near a sink any power of an eigenfunction has a small residual, and only the Jacobian tells the whole ones."""

import warnings

import numpy as np
import pytest
import scipy.signal
import torch
from helpers import assessed_as_given

from koopower import KoopowerWarning, NeuralPowerIteration
from koopower.data.dataset import split
from koopower.data.pairs import Pairs
from koopower.data.schema import Schema
from koopower.dynamics.fitting import learn_dynamics
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.networks.features import Architecture, Encoder, Features
from koopower.spectrum.eigenpairs import Eigenpair, Estimate
from koopower.spectrum.sinks import Sink, follow

pytestmark = pytest.mark.filterwarnings("ignore::koopower.KoopowerWarning")
STATES = np.linspace(0, 0.5, 2000)[:, None]


def pairs_of(step, states):
    count = states.shape[1]
    return split(Pairs.of(states, step(states)), Schema([*"xy"[:count]], [0.0] * count, [*range(count)]))


def sink_of(step, states):
    dataset = pairs_of(step, states)
    dynamics = learn_dynamics(dataset, 0)
    return Sink.of(dynamics, follow(dynamics, dataset), dataset)


class Power(Features):
    exponent = 2.6

    def forward(self, inputs):
        return torch.abs(inputs) ** self.exponent


def test_the_eigenvalues_of_a_sink_are_the_products_of_its_jacobians():
    states = np.random.default_rng(0).uniform(-1, 1, (2000, 2))
    sink = sink_of(lambda s: np.column_stack([0.9 * s[:, 0], 0.7 * s[:, 1] + 0.1 * s[:, 0] ** 2]), states)
    assert sink.products[:5] == pytest.approx([0.9, 0.81, 0.729, 0.7, 0.6561], abs=1e-4)
    refuted = [sink.refutes(Eigenpair(Estimate(value), None, None, None)) for value in (0.77, 1.001, 0.8101)]
    assert refuted == [True, True, False]


@pytest.mark.parametrize("step", [lambda x: x + 0.2 * (x - x**3), lambda x: 1.05 * x, lambda x: 2 * x**2 - 1])
def test_two_attractors_growth_and_chaos_are_no_sink(step):
    assert sink_of(step, np.linspace(-1, 1, 2000)[:, None]) is None


def test_a_fractional_power_is_not_trusted_though_it_obeys_the_equation_exactly():
    dataset = pairs_of(lambda x: 0.9 * x, STATES)
    functions = Eigenfunctions(Encoder(dataset.schema), Power(Architecture("custom", 1, 0)), np.eye(2))
    mode = assessed_as_given(functions, [1, 0.9**2.6], dataset).model.modes[1]
    assert mode.residual < 1e-9 and mode.verdict == "unresolved"


@pytest.mark.parametrize(("exponent", "verdict"), [(2.05, "resolved"), (2.15, "approximate"), (2.25, "unresolved")])
def test_a_power_that_is_nearly_whole_is_trusted_as_far_as_it_is_right(exponent, verdict, monkeypatch):
    monkeypatch.setattr(Power, "exponent", exponent)
    dataset = pairs_of(lambda x: 0.9 * x, STATES)
    functions = Eigenfunctions(Encoder(dataset.schema), Power(Architecture("custom", 1, 0)), np.eye(2))
    mode = assessed_as_given(functions, [1, 0.9**exponent], dataset).model.modes[1]
    low, high = mode.intervals["real"]
    assert mode.verdict == verdict and mode.trusted == (low < 0.81 < high)


@pytest.mark.parametrize("seed", range(2))
def test_the_principal_eigenvalue_of_a_sink_at_the_edge_of_the_data_is_found(seed):
    model = NeuralPowerIteration(random_state=seed).fit_pairs(STATES, 0.9 * STATES * (1 - STATES)).model_
    assert model.eigenvalues == pytest.approx([1, 0.9, 0.81], abs=2e-3) and model.modes[1].verdict == "resolved"


def test_a_stable_plant_under_one_step_has_no_basins_and_no_trusted_mode_that_grows():
    inputs = (np.arange(1500) >= 200).astype(float)
    plant = [[0.98, 0.1], [-0.1, 0.98]], [[0.0], [0.1]], np.eye(2), np.zeros((2, 1)), 1
    rows = scipy.signal.dlsim(plant, inputs)[1]
    with warnings.catch_warnings(action="ignore"):
        model = NeuralPowerIteration("auto", iterations=2).fit(rows, inputs=inputs).model_
    trusted = [mode.eigenvalue for mode in model.modes[1:] if mode.trusted]
    assert model.n_basins == 1 and max(map(abs, trusted)) < 1
    assert min(abs(value - (0.98 + 0.1j)) for value in trusted) < 1e-4


def test_a_rotation_with_noise_on_both_ends_of_its_pairs_is_not_said_to_decay():
    rng = np.random.default_rng(0)
    states = rng.uniform(-1, 1, (2000, 2))
    successors = (states.view(complex) * np.exp(1j)).view(float)
    noisy = [side + 0.03 * side.std() * rng.standard_normal(side.shape) for side in (states, successors)]
    mode = next(mode for mode in NeuralPowerIteration(iterations=2).fit_pairs(*noisy).model_.modes if mode.period)
    assert mode.period == pytest.approx(2 * np.pi, rel=0.01)
    assert mode.intervals["timescale"][1] is None and mode.verdict != "resolved"


def test_a_sink_is_found_however_short_the_step():
    sink = sink_of(lambda x: x * (0.998 - 0.004 * x), STATES)
    assert sink.products[:2] == pytest.approx([0.998, 0.998**2], abs=2e-5)


def test_a_sink_with_a_core_that_the_step_misses_is_not_vouched_for_precisely():
    sink = sink_of(lambda x: 0.9 * x - 0.12 * x / (1 + (x / 0.02) ** 2), np.linspace(-1, 1, 4000)[:, None])
    assert abs(np.log(sink.products[0].real) / np.log(0.78) - 1) < sink.accuracies[0]


def test_no_mode_of_the_network_is_trusted_where_all_orbits_leave_the_data():
    states = np.linspace(0.1, 0.5, 2000)[:, None]
    model = NeuralPowerIteration(iterations=3).fit_pairs(states, 0.9 * states * (1 - states)).model_
    assert not any(mode.trusted for mode in model.modes[1:])


def test_two_clusters_that_a_stable_linear_system_draws_together_are_no_basins():
    rng = np.random.default_rng(0)
    states = rng.choice([-1, 1], (3000, 1)) + 0.03 * rng.standard_normal((3000, 1))
    model = NeuralPowerIteration().fit_pairs(states, 0.98 * states + 0.005 * rng.standard_normal((3000, 1))).model_
    assert model.n_basins == 1 and model.eigenvalues[1] == pytest.approx(0.98, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_no_broken_power_of_a_noisy_amplitude_is_trusted(seed):
    rng, turning = np.random.default_rng(seed), 0.984 * np.exp(0.58j)
    runs = rng.uniform(0.7, 1.5, (8, 1)) * np.exp(2j * np.pi * rng.random((8, 1))) * turning ** np.arange(250)
    rows = np.stack([runs.real, runs.imag], axis=2) + 0.04 * rng.standard_normal((8, 250, 2))
    modes = NeuralPowerIteration(4, random_state=seed).fit(list(rows)).model_.modes[1:]
    trusted = np.array([mode.eigenvalue for mode in modes if mode.trusted])
    assert np.abs(trusted - turning).min() < 0.003
    powers = np.log(np.abs(trusted)) / np.log(abs(turning))
    assert powers[trusted.imag == 0] == pytest.approx(2, abs=0.2)


POLES = 0.92 + 0.3j, 0.92 - 0.3j


def noisy_response(inputs, dead_time, seed):
    rows = scipy.signal.lfilter([0] * (1 + dead_time) + [1], np.poly(POLES).real, inputs)
    return rows + 0.02 * rows.std() * np.random.default_rng(seed).standard_normal(len(rows))


@pytest.mark.parametrize(
    ("inputs", "dead_time"),
    [(np.random.default_rng(0).uniform(-1, 1, 300).repeat(5), 0), (np.repeat([0.0, 1, 0], [250, 30, 320]), 7)],
    ids=["levels", "pulse"],
)
def test_of_a_plant_with_one_noisy_output_only_the_poles_and_their_products_are_trusted(inputs, dead_time):
    model = NeuralPowerIteration(7, iterations=2).fit(noisy_response(inputs, dead_time, 0), inputs=inputs).model_
    trusted = np.array([mode.eigenvalue for mode in model.modes[1:] if mode.trusted])
    products = np.outer(*(pole ** np.arange(8) for pole in POLES)).ravel()
    assert np.abs(trusted - POLES[0]).min() < 0.002
    assert np.abs(trusted[:, None] - products).min(axis=1).max() < 0.005


def test_a_plant_that_is_given_too_few_delays_has_a_warning_and_no_trusted_mode():
    inputs = np.random.default_rng(0).uniform(-1, 1, 300).repeat(5)
    with pytest.warns(KoopowerWarning, match="incomplete"):
        model = NeuralPowerIteration(delays=1, iterations=2).fit(noisy_response(inputs, 0, 0), inputs=inputs).model_
    assert not any(mode.trusted for mode in model.modes[1:])


def test_a_rough_linear_mode_is_not_trusted_where_trajectories_end_before_their_sink():
    runs = [np.random.default_rng(0).uniform(1, 2, (60, 1))]
    for _ in range(29):
        runs.append(runs[-1] - 0.02 * (runs[-1] + runs[-1] ** 3))
    model = NeuralPowerIteration(iterations=3).fit(list(np.stack(runs, axis=1))).model_
    assert not any(mode.trusted for mode in model.modes[1:])


def test_a_quick_decay_that_sensor_noise_soon_drowns_has_only_whole_powers():
    rng = np.random.default_rng(2)
    runs = [sign * 0.8 ** np.arange(60) + 0.01 * rng.standard_normal(60) for sign in rng.choice([-1, 1], 30)]
    trusted = [mode.eigenvalue for mode in NeuralPowerIteration().fit(runs).model_.modes[1:] if mode.trusted]
    assert trusted[0] == pytest.approx(0.8, abs=0.005) and trusted[1:] in ([], [pytest.approx(0.64, abs=0.03)])


def trusted_poles(rows, inputs, count=3):
    model = NeuralPowerIteration(count, iterations=2).fit(rows, inputs=inputs).model_
    return [mode.eigenvalue for mode in model.modes[1:] if mode.trusted]


def test_kicks_that_outweigh_the_inputs_and_a_column_of_noise_hide_no_pole():
    inputs, kicks, noise = np.random.default_rng(0).standard_normal((3, 4000))
    rows = np.column_stack([scipy.signal.lfilter([0, 1], [1, -0.9], inputs + 2 * kicks), noise])
    assert trusted_poles(rows, inputs)[0] == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize("rows", [200, 1000])
def test_one_step_without_noise_gives_the_slower_lag_of_a_plant(rows):
    inputs = (np.arange(rows) >= 100).astype(float)
    response = scipy.signal.lfilter([0, 0, 1], np.poly([0.9, 0.7]), inputs)
    assert trusted_poles(response, inputs, 4)[0] == pytest.approx(0.9, abs=2e-3)


def test_a_long_dead_time_gives_no_false_pole():
    rng = np.random.default_rng(1)
    inputs = rng.uniform(-1, 1, 400).repeat(5)
    rows = scipy.signal.lfilter([0] * 31 + [0.2], [1, -0.8], inputs) + 0.004 * rng.standard_normal(2000)
    assert all(abs(pole - 0.8) < 0.02 for pole in trusted_poles(rows, inputs))


def test_an_integrator_has_no_basins_where_its_input_has_left_it():
    rng = np.random.default_rng(0)
    inputs = np.diff(np.repeat(rng.choice([-1.0, 1.0], 40), 50) + 0.02 * rng.standard_normal(2000), append=0)
    model = NeuralPowerIteration(iterations=2).fit(np.cumsum(inputs) - inputs, inputs=inputs).model_
    assert model.n_basins == 1


def test_orbits_that_leave_the_data_refute_a_decay_but_no_lasting_cycle():
    lost = Sink(np.empty(0), np.empty(0), np.empty(0))
    cycle, spiral = (
        Eigenpair(Estimate(modulus * np.exp(0.2j)), None, None, None, linear=False, paired=True) for modulus in (1, 0.9)
    )
    assert lost.refutes(spiral) and not lost.refutes(cycle)
