"""The controller, against the Riccati equation and in closed loops."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from helpers import driven_rows, learned
from numpy.testing import assert_allclose

from benchmarks.simulated import simulator
from koopower import Controller, InputError, KoopowerWarning, NeuralPowerIteration
from koopower.control.controller import ClosedLoop

pytestmark = pytest.mark.filterwarnings("ignore::koopower.KoopowerWarning")
A, B = np.array([[1, 0.2], [-0.1, 0.95]]), np.array([[0.0], [0.2]])
INPUTS = np.repeat(np.random.default_rng(0).uniform(-2, 2, (300, 1)), 3, axis=0)
ROWS = driven_rows(lambda x, u: A @ x + B @ u, INPUTS)


def fitted(rows, **parameters):
    return NeuralPowerIteration(iterations=1, epochs=5, widths=[8], **parameters).fit(rows, inputs=INPUTS).model_


@pytest.fixture(scope="module")
def model():
    return fitted(ROWS)


def steered(act, start, steps=40):
    states, inputs = [np.array(start, dtype=float)] * 2, []
    for _ in range(steps):
        inputs.append(act(np.array(states)))
        states.append(A @ states[-1] + B @ inputs[-1])
    return np.array(states[2:]), np.array(inputs)


def test_without_active_bounds_it_is_the_linear_quadratic_regulator(model):
    costs = np.diag([1, 0.1]), np.array([[0.5]])
    riccati = scipy.linalg.solve_discrete_are(A, B, *costs)
    gain = np.linalg.solve(costs[1] + B.T @ riccati @ B, B.T @ riccati @ A)
    controller = Controller(model, [0, 0], state_cost=[1, 0.1], input_cost=0.5)
    for state in ([0.5, 0.0], [0.45, 0.1], [-0.9, 0.3]):
        assert_allclose(controller.act(state), -gain @ state, atol=1e-3)


def test_the_inputs_stay_within_their_bounds_and_the_state_near_its_own(model):
    free = steered(Controller(model, [0, 0], bounds=(-1.5, 1)).act, [-2, 0])
    held = steered(Controller(model, [0, 0], bounds=(-1.5, 1), state_bounds=(None, [None, 0.4])).act, [-2, 0], 60)
    assert free[0][:, 1].max() > 0.7 and free[1].max() == 1 and min(free[1].min(), held[1].min()) >= -1.5
    assert held[0][:, 1].max() < 0.41 and np.abs(held[0][-1]).max() < 0.02


def test_a_moving_target_is_followed_from_one_measured_variable_with_delays():
    wave = 0.5 * np.sin(0.15 * np.arange(100))
    controller = Controller(fitted(ROWS[:, 0], delays=2), 0, horizon=15, input_cost=1e-5)
    states, _ = steered(lambda rows: controller.act(rows[:, :1], target=wave[len(rows) - 2 :][:15]), [0, 0])
    assert_allclose(states[10:, 0], wave[10:40], atol=0.01)


def test_the_default_costs_do_not_depend_on_units_and_a_target_goes_by_its_labels(model):
    scaled = NeuralPowerIteration(iterations=1, epochs=5, widths=[8]).fit(ROWS / 50, inputs=300 * INPUTS).model_
    torque = Controller(scaled, {"x1": 0, "x0": 0.2 / 50}).act([0.1 / 50, 0])
    assert_allclose(torque / 300, Controller(model, [0.2, 0]).act([0.1, 0]), rtol=1e-4)


def test_a_plan_beyond_the_data_warns_and_a_failing_solver_gives_the_reference(model, monkeypatch):
    with pytest.warns(KoopowerWarning, match="leaves the training data"):
        Controller(model, [50, 0], bounds=(-50, 50)).act([0, 0])

    def failing(*arguments):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(scipy.optimize, "lsq_linear", failing)
    with pytest.warns(KoopowerWarning, match="No plan"):
        assert Controller(model, [0, 0], bounds=(0.5, 1)).act([1, 0]) == [0.5]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"target": [0, 0, 0]}, r"target has shape \(3,\)"),
        ({"bounds": (1, -1)}, "low ≤ high"),
        ({"bounds": (None, 1)}, "finite"),
        ({"state_cost": [1, -1]}, "state_cost"),
        ({"state_bounds": [(-1, 1), (-0.5, 2)]}, "a pair for each"),
        ({"horizon": 0}, "horizon"),
    ],
)
def test_a_wrong_argument_is_named(model, keys, words):
    with pytest.raises(InputError, match=words):
        Controller(model, **{"target": [0, 0]} | keys)


def test_a_saved_model_is_controlled_without_lightning(model):
    model.save("model.safetensors")
    code = (
        "import sys, koopower; koopower.Controller(koopower.load('model.safetensors'), [0, 0]).act([1, 0]);"
        "sys.exit(bool({'pytorch_lightning', 'hydra', 'matplotlib'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_duffing_oscillator_changes_wells_and_is_held_on_its_saddle():
    model, _ = learned("forced_duffing", iterations=2)
    for target in np.array([[1.0, 0], [0, 0]]):
        controller = Controller(model, target, state_cost=[1, 0.1])
        loop = ClosedLoop.of(simulator("forced_duffing"), controller.act, np.array([-1.0, 0]), 90)
        assert np.abs(loop.errors(target)[-10:]).max() < 0.02
