"""The learned step, against systems whose step is known."""

import pickle
import tracemalloc
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import broken, configure, driven_rows
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from koopower import InputError
from koopower.data.dataset import describe_inputs, split
from koopower.data.pairs import Pairs, Source
from koopower.data.schema import Schema, wrapped
from koopower.dynamics import network, terms
from koopower.dynamics.backtests import Scenarios
from koopower.dynamics.fitting import learn_dynamics
from koopower.dynamics.hinges import Hinges
from koopower.dynamics.inputs import unforced
from koopower.dynamics.regression import Examples
from koopower.dynamics.step import Dynamics

A, B = np.array([[0.9, 0.2], [-0.2, 0.9]]), np.array([[0.0], [1.0]])


def schema_of(count, **keys):
    return Schema([f"x{j}" for j in range(count)], **{"periods": [0.0] * count, "kept": [*range(count)]} | keys)


def of_pairs(states, successors, **keys):
    return split(Pairs.of(states, successors), schema_of(states.shape[1], **keys))


def of_rows(rows, inputs=None, delays=1, **keys):
    table = rows if inputs is None else np.hstack([rows, inputs])
    pairs = Pairs((Source(table, table),), np.array([[0, delays - 1, len(rows) - delays, len(rows)]]), 1, delays)
    if inputs is not None:
        pairs = pairs.with_inputs(1, delays)
        keys["inputs"] = describe_inputs(["u"], pairs, None)
    return split(pairs, schema_of(rows.shape[1], delays=delays, **keys))


def uniform(*shape, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, shape)


def kinds(dynamics):
    return [type(term).__name__ for term in dynamics.step.terms]


def eigenvalues(dynamics, state):
    return np.sort_complex(np.linalg.eigvals(dynamics.jacobians(np.array([state], dtype=float))[0][0]))


def run(dynamics, states, steps):
    for _ in range(steps):
        states = dynamics.advance(states)
    return states


def test_a_linear_plant_gives_its_matrices_in_any_units_and_loses_its_inputs_exactly():
    inputs = uniform(600, 1)
    dataset = of_rows(1e3 + driven_rows(lambda x, u: A @ x + B @ u, inputs), 50 * inputs)
    dynamics = learn_dynamics(dataset, 0)
    by_state, by_inputs = dynamics.jacobians(np.full((1, 2), 1e3))
    assert dynamics.linear and dynamics.unexplained < 1e-9
    assert_allclose(np.hstack([by_state[0], 50 * by_inputs[0]]), np.hstack([A, B]), atol=1e-7)
    states, successors = unforced(dataset, dynamics).test.sample(50)
    assert_allclose(successors - 1e3, (states - 1e3) @ A.T, atol=1e-8)


def test_constant_and_copied_columns_follow_from_the_others():
    def widened(states):
        return np.column_stack([states, 3 - 2 * states[:, 0], np.full(len(states), 7.0)])

    states = uniform(300, 2)
    dynamics = learn_dynamics(of_pairs(widened(states), widened(states @ A.T), kept=[0, 1]), 0)
    assert_allclose(dynamics.advance(widened(states)), widened(states @ A.T), atol=1e-9)


def test_the_jacobian_at_a_curved_sink_has_its_principal_eigenvalues():
    def curved(states):
        return np.column_stack([np.sinh(states[:, 0]), states[:, 1] + 0.4 * np.sin(2 * states[:, 0])])

    states = uniform(2000, 2)
    dynamics = learn_dynamics(of_pairs(curved(states), curved(states * [0.9, 0.6])), 0)
    assert_allclose(np.log(eigenvalues(dynamics, [0, 0]).real), np.log([0.6, 0.9]), rtol=0.003)


def test_a_run_that_comes_to_rest_at_the_edge_of_its_data_is_not_taken_for_saturated():
    rows = [[0.5]]
    for _ in range(400):
        rows.append([0.9 * rows[-1][0] * (1 - rows[-1][0])])
    assert eigenvalues(learn_dynamics(of_rows(np.array(rows)), 0), [0]) == pytest.approx([0.9], abs=1e-3)


@pytest.fixture(scope="module")
def duffing():
    return learn_dynamics(configure("duffing", N=3000)[0], 0)


def test_the_flow_takes_states_of_the_duffing_oscillator_to_their_own_wells(duffing):
    def field(time, flat):
        x, speed = flat.reshape(2, -1)
        return np.concatenate([speed, x - x**3 - 0.5 * speed])

    states = 4 * uniform(500, 2)
    ends = solve_ivp(field, (0, 16), states.T.ravel(), rtol=1e-9, atol=1e-9).y[:500, -1]
    assert kinds(duffing) == ["Flow"] and duffing.error < 1e-4
    assert np.array_equal(run(duffing, states, 16)[:, 0] > 0, ends > 0)


def test_a_polynomial_follows_chaos_and_brings_a_state_from_far_away_back():
    rows = driven_rows(lambda x, _: np.array([1 - 1.4 * x[0] ** 2 + x[1], 0.3 * x[0]]), np.zeros(1000))[50:]
    dynamics = learn_dynamics(of_rows(rows), 0)
    assert_allclose(run(dynamics, rows[:100], 20), rows[20:120], atol=1e-4)
    assert np.abs(run(dynamics, np.array([[50.0, -50.0]]), 200)).max() < 5


def test_a_run_stays_on_a_torus_although_no_pair_lies_beside_it():
    phases = np.outer(np.arange(5000), [0.3, 0.3 * 1.618])
    rows = np.tanh(0.5 * np.cos(phases[:, :1]) + 0.4 * np.cos(phases[:, 1:]) + 0.3)
    dynamics = learn_dynamics(of_rows(rows[:4000], delays=12), 0)
    assert_allclose(run(dynamics, rows[4000:4012].T, 500), rows[4500:4512].T, atol=0.05)


def test_an_angle_goes_on_past_its_cut():
    states = uniform(1500, 2) * [180, 1]
    successors = np.column_stack([states[:, 0] + 40 + 10 * states[:, 1], 0.5 * np.sin(np.radians(states[:, 0]))])
    dynamics = learn_dynamics(of_pairs(states, wrapped(successors, [360.0, 0.0]), periods=[360.0, 0.0]), 0)
    assert_allclose(dynamics.advance(states), successors, atol=1e-3)
    assert_allclose(dynamics.module()(torch.tensor(states)), successors, atol=1e-3)


def test_sensor_noise_is_filtered_out_and_does_not_damp_the_step():
    """Least squares on these pairs gives a modulus of 0.92."""
    phases = 0.4 * np.arange(4000)
    rows = np.column_stack([np.cos(phases), np.sin(phases)])
    seen = rows + 0.2 * np.random.default_rng(0).standard_normal(rows.shape)
    dynamics = learn_dynamics(of_rows(seen), 0)
    starts = dynamics.start(Scenarios(seen.reshape(40, 100, 2), np.empty((40, 100, 0, 0))))
    assert (starts - rows[99::100]).std() < 0.08
    assert np.linalg.norm(run(dynamics, rows[:50], 20), axis=1).mean() == pytest.approx(1, abs=0.1)


def test_an_actuator_that_saturates_smoothly_never_acts_the_wrong_way():
    """A cubic, which fits these pairs about as well, turns back at 0.9."""
    inputs = uniform(2000, 1)
    rows = driven_rows(lambda x, u: 0.7 * x - 0.1 * x**3 + 0.5 * np.tanh(1.5 * u), inputs, 1)
    dynamics = learn_dynamics(of_rows(rows + 0.03 * uniform(2000, 1, seed=1), inputs), 0)
    applied = np.linspace(-1, 1, 9)
    slopes = dynamics.jacobians(np.zeros((9, 1)), applied[:, None, None])[1].ravel()
    assert_allclose(slopes, 0.75 / np.cosh(1.5 * applied) ** 2, atol=0.1)


def test_noise_alone_gets_a_linear_step_and_trains_nothing(monkeypatch):
    monkeypatch.setattr(terms.Flow, "_fitted", broken)
    monkeypatch.setattr(network, "Soap", broken)
    rows = driven_rows(lambda x, kick: 0.8 * x + kick, np.random.default_rng(0).standard_normal((5000, 2)))
    dynamics = learn_dynamics(of_rows(rows), 0)
    assert dynamics.linear and dynamics.gain == 1
    assert (dynamics.error, dynamics.unexplained) == pytest.approx((0.6, 0.9**0.5), rel=0.05)


def test_growth_that_the_data_show_is_kept():
    states = uniform(500, 1)
    assert eigenvalues(learn_dynamics(of_pairs(states, 1.05 * states + 0.01 * uniform(500, 1, seed=1)), 0), [0]) > 1.04
    rows = 1.01 ** np.arange(300)[:, None]
    assert eigenvalues(learn_dynamics(of_rows(rows), 0), [1]) == pytest.approx([1.01], abs=1e-6)


def test_a_noisy_integrator_never_gets_a_step_that_grows():
    for seed in range(4):
        inputs = np.repeat(uniform(30, 1, seed=seed), 20, axis=0)
        rows = driven_rows(lambda x, u: np.array([x[0] + x[1], x[1] + u[0]]), inputs)[:, :1]
        dynamics = learn_dynamics(of_rows(rows + 0.01 * rows.std() * uniform(600, 1, seed=9), inputs, delays=2), 0)
        beyond = 100 * rows.std() * np.ones(2)
        assert np.abs(eigenvalues(dynamics, beyond)).max() < 1 + 1e-5


@pytest.fixture(scope="module")
def folded():
    """No flow can fold the plane, and no polynomial has creases."""
    states = uniform(3000, 2)
    successors = np.column_stack([np.abs(states[:, 0] - 0.3), np.abs(np.abs(states.sum(axis=1)) - 0.7)])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(network, "ROUNDS", (500,))
        return learn_dynamics(of_pairs(states, successors), 0), states, successors


def test_a_network_learns_what_neither_a_flow_nor_a_polynomial_can(folded):
    dynamics, states, successors = folded
    assert kinds(dynamics) == ["Network"] and (dynamics.advance(states) - successors).std() < 0.01


@pytest.mark.filterwarnings("error::torch.jit.TracerWarning")
def test_a_step_is_the_same_when_stored_pickled_and_traced_and_torch_gives_its_jacobian(duffing, folded):
    states = uniform(20, 2)
    for dynamics in (duffing, folded[0]):
        expected, module = dynamics.advance(states), dynamics.module()
        for copy in (Dynamics.restored(dynamics.arrays(), dynamics.schema), pickle.loads(pickle.dumps(dynamics))):
            assert np.array_equal(copy.advance(states), expected) and copy.error == dynamics.error
        assert_allclose(torch.jit.trace(module, torch.tensor(states[:3]))(torch.tensor(states)), expected, atol=1e-12)
        by_torch = torch.autograd.functional.jacobian(module, torch.tensor(states[:1]))[0, :, 0]
        assert_allclose(dynamics.jacobians(states[:1])[0][0], by_torch, atol=1e-6)


def test_a_new_kind_of_term_needs_only_its_line_in_the_table(monkeypatch):
    @dataclass(frozen=True)
    class Signs:
        reach = 0.0
        columns: np.ndarray

        def __call__(self, points):
            return 1.0 * (points[:, self.columns] > 0)

        @classmethod
        def proposals(cls, train, rng):
            yield [cls(np.arange(1 + train.state_size, train.points.shape[1]))]

    monkeypatch.setitem(terms.TERMS, "signs", Signs)
    monkeypatch.setattr(terms, "TERMS", {name: kind for name, kind in terms.TERMS.items() if not kind.reach})
    inputs = uniform(800, 1)
    dynamics = learn_dynamics(of_rows(driven_rows(lambda x, u: 0.5 * x + np.sign(u), inputs, 1), inputs), 0)
    restored = Dynamics.restored(dynamics.arrays(), dynamics.schema)
    assert restored.advance(np.ones((1, 1)), np.full((1, 1, 1), 0.001)) == pytest.approx(1.5, abs=1e-6)


def test_the_states_of_the_test_have_no_effect():
    inputs = uniform(800, 1)
    rows = driven_rows(lambda x, u: 0.9 * x + u, inputs, 1) + 0.3 * uniform(800, 1, seed=1)
    dataset = of_rows(rows, inputs)
    before = learn_dynamics(dataset, 0)
    for _, first, count, _ in dataset.test.runs:
        dataset.whole.sources[0].states[first + 1 : first + count, 0] = 100
    after = learn_dynamics(dataset, 0)
    assert before.gain < 1 and np.array_equal(before.step.weights, after.step.weights)


def test_a_very_wide_field_is_stepped_in_bounded_memory():
    rows = np.sin(np.linspace(0, 20, 30_000) - 0.3 * np.arange(200)[:, None]).astype(np.float32)
    dataset = of_rows(rows)
    tracemalloc.start()
    dynamics = learn_dynamics(dataset, 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3e8
    assert_allclose(run(dynamics, rows[:1].astype(float), 10), rows[10:11], atol=1e-4)


@pytest.mark.parametrize("count", [9, 12, 30])
def test_a_handful_of_rows_is_enough_for_a_linear_step(count):
    rows = np.array([np.linalg.matrix_power(A, power)[0] for power in range(count)])
    assert_allclose(learn_dynamics(of_rows(rows), 0).advance(rows[:-1]), rows[1:], atol=1e-6)


def test_a_fit_with_many_weights_for_its_rows_says_that_its_own_errors_are_too_small():
    """With k weights and n rows, the error on fresh rows is about 1 + k / n times that on the fitted ones."""
    rows = driven_rows(lambda x, kick: 0.5 * x + kick, np.random.default_rng(0).standard_normal((150, 1)), 1)
    dynamics = learn_dynamics(of_rows(rows, delays=20), 0)
    restored = Dynamics.restored(dynamics.arrays(), dynamics.schema)
    assert restored.optimism[0, 0] == 1 and 1.1 < restored.optimism[1, 0] < 1.6


def test_an_unstable_plant_that_was_recorded_under_feedback_keeps_its_growth():
    rng, rows, inputs = np.random.default_rng(0), np.zeros((3000, 1)), np.zeros((3000, 1))
    for k in range(2999):
        inputs[k] = -0.3 * rows[k] + rng.normal()
        rows[k + 1] = 1.03 * rows[k] + inputs[k] + 0.005 * rng.normal()
    assert_allclose(eigenvalues(learn_dynamics(of_rows(rows, inputs), 0), [0]), [1.03], atol=1e-3)


def test_a_stored_step_with_a_term_of_a_later_release_is_refused():
    dynamics = learn_dynamics(of_pairs(uniform(100, 1), 0.5 * uniform(100, 1)), 0)
    with pytest.raises(InputError, match="waves_rates"):
        Dynamics.restored(dynamics.arrays() | {"waves_rates": np.ones(3)}, dynamics.schema)


def test_a_noisy_step_test_gives_the_plant_although_all_held_out_pairs_lie_at_rest():
    inputs = np.repeat([0.0, 1.0], [100, 300])[:, None]
    rows = driven_rows(lambda x, u: A @ x + B @ u, inputs) + 0.02 * np.random.default_rng(0).standard_normal((400, 2))
    assert_allclose(eigenvalues(learn_dynamics(of_rows(rows, inputs), 0), [0, 0]), [0.9 - 0.2j, 0.9 + 0.2j], atol=0.01)


def test_hinges_bend_only_at_levels_that_an_input_takes():
    def knots(levels):
        points = np.column_stack([np.ones(600), uniform(600), np.resize(levels, 600)])
        train = Examples(points, points[:, 1:2], points[:, 1:2], np.zeros(2))
        return [term.knots.tolist() for terms in Hinges.proposals(train, None) for term in terms]

    assert knots([-1, 1]) == [] and knots([-1, 0.3, 1]) == [[0.3]]
