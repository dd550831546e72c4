"""What earlier versions stored still opens, answers and resumes.

Each file of answers was written by the version that wrote its model. Only the public API is used here.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import FIXTURES, eigenvalues_of, koopower, result_of
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from torch import nn

from koopower import Controller, KoopowerWarning, load

pytestmark = pytest.mark.usefixtures("without_figures")
SWEEP = ("system=slow_manifold", "solver=adamw,fast,paper,edmd", "N=200", "widths=[6]", "iterations=2", "epochs=30")
RUNS = {"adamw": "sweep_v1/0", "fast": "sweep_v1/1", "paper": "sweep_v1/2", "edmd": "sweep_v1/3"}
PINNED = FIXTURES / "terms_v2"
DRIVEN = {  # each model, and what it is there for
    "spring": "squares, cubes, the network's features, their products with the input, and bends",
    "tank": "walls",
    "delayed": "delays, a lag, two inputs, and products of levels and slopes",
    "strided": "a stride, and a reference input that is not zero",
    "many": "so many inputs that only the linear features multiply them, and a filtered start",
    "angle": "an angle in degrees",
    "monomials": "a network without linear features",
    "own": "a network of the user's",
}
FREE = {
    "cycle": "a blend of two steps, persistence and modal forecasts",
    "henon": "a step on the network's features",
    "tones": "modal forecasts with delays and a filtered start",
    "trend": "a bent trend",
    "walk": "a blend of persistence and a linear step",
    "field": "a complex field that is masked, compressed and delayed",
    "wells": "metastable sets and their kinetics",
    "ahead": "a flow that the network looks ahead along, and basins",
}
LEARNED = {  # models of version 4
    "spring": "hinges and a polynomial",
    "tank": "a saturation, delays and a filtered start",
    "kinks": "a network term",
    "ahead": "a flow, along which the network looks ahead",
    "wells": "a blend of modal forecasts",
}
STEPS = 40


def own_network(inputs):
    return nn.Sequential(nn.Linear(inputs, 5), nn.Tanh())


def pinned(name):
    """Return a model, and the arguments and answers that were stored with it."""
    with np.load(PINNED / f"{name}.npz") as stored:
        return load(PINNED / f"{name}.safetensors", own_network if name == "own" else None), dict(stored)


def assert_same(found, stored, tolerance=1e-8):
    assert_allclose(found, stored, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", DRIVEN | FREE)
def test_a_model_of_version_2_gives_the_modes_that_it_gave(name):
    model, stored = pinned(name)
    assert_same(model.eigenvalues, stored["eigenvalues"])
    assert_same(model.eigenfunctions(stored["history"]), stored["eigenfunctions"])
    assert_same(model.left_eigenfunctions(stored["history"]), stored["left_eigenfunctions"])
    assert_same(model.koopman_modes(), stored["koopman_modes"])
    assert [mode.verdict for mode in model.modes] == stored["verdicts"].tolist()


@pytest.mark.filterwarnings("ignore:The band leaves out", "ignore:Held-out forecasts reach")
@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("name", DRIVEN | FREE)
def test_a_model_of_version_2_gives_the_forecasts_and_bands_that_it_gave(name, saved_again):
    model, stored = pinned(name)
    if saved_again:
        model.save("again.safetensors")
        model = load("again.safetensors", own_network if name == "own" else None)
    history, plan = stored["history"], stored.get("plan")
    assert_same(model.predict(history, STEPS, inputs=plan), stored["forecast"])
    assert_same(model.forecast_interval(history, STEPS, level=0.8, inputs=plan), stored["band"])


@pytest.mark.parametrize("name", [name for name in DRIVEN | FREE if name != "trend"])  # a trend allows no observable
def test_a_model_of_version_2_gives_the_forecasts_of_an_observable_that_it_gave(name):
    model, stored = pinned(name)
    squares = model.predict(stored["history"], STEPS, lambda rows: rows[:, :1] ** 2, inputs=stored.get("plan"))
    assert_same(squares, stored["squares"])


@pytest.mark.parametrize("name", [*DRIVEN, "cycle", "henon"])
def test_a_model_of_version_2_gives_the_forecasts_that_it_gave_outside_its_data(name):
    model, stored = pinned(name)
    with pytest.warns(KoopowerWarning):
        forecast = model.predict(stored["far_history"], 3, inputs=stored.get("far_plan"))
    assert_same(forecast, stored["far_forecast"])


@pytest.mark.parametrize("name", [*DRIVEN, "cycle", "henon", "tones", "wells", "ahead"])
def test_a_model_of_version_2_gives_the_derivatives_that_it_gave(name):
    model, stored = pinned(name)
    A, B = model.linearize(stored["state"], stored.get("held"))
    assert_same(A, stored["A"], tolerance=1e-6)
    assert_same(B, stored["B"], tolerance=1e-6)


@pytest.mark.parametrize("name", DRIVEN)
def test_a_model_of_version_2_gives_the_move_that_it_gave(name):
    """The plan is found by iterating, so another solver may stop a little elsewhere."""
    model, stored = pinned(name)
    controller = Controller(model, stored["target"], horizon=4, state_cost=stored["state_cost"], input_cost=1.0)
    assert_same(controller.act(stored["history"], stored["past_inputs"]), stored["move"], tolerance=2e-3)


@pytest.mark.parametrize("name", ["wells", "ahead"])
def test_a_model_of_version_2_gives_the_sets_that_it_gave(name):
    model, stored = pinned(name)
    assert_same(model.memberships(stored["states"]), stored["memberships"])
    assert np.array_equal(model.basins(stored["states"]), stored["basins"])
    assert np.array_equal(model.uncertain(stored["states"]), stored["uncertain"])


def test_a_model_of_version_2_gives_the_kinetics_that_it_gave():
    model, stored = pinned("wells")
    assert_same(model.populations, stored["populations"])
    assert_same(model.residence_times, stored["residence_times"])
    assert_same(model.mean_first_passage_times, stored["passage_times"])
    assert_same(model.committor(stored["states"], 0, 1), stored["committor"])


def test_an_interrupted_run_of_version_2_that_looks_ahead_resumes_to_the_true_basins():
    def duffing(time, flat):
        x, velocity = flat.reshape(2, -1)
        return np.r_[velocity, x - x**3 - 0.5 * velocity]

    shutil.copytree(FIXTURES / "interrupted_ahead_v2", "run")
    assert koopower("train", "resume=run") == 0
    states = np.random.default_rng(0).uniform(-4, 4, (300, 2))
    ends_right = solve_ivp(duffing, (0, 60), states.T.ravel(), rtol=1e-8).y[:300, -1] > 0
    assert_allclose(eigenvalues_of("run"), [1, 1], atol=0.003)
    assert np.mean(load("run").basins(states) == ends_right) > 0.98


def test_an_interrupted_run_of_version_2_with_an_input_and_an_angle_resumes_to_the_true_step():
    """Its simulator was the user's own, so the stored pairs are all that it has."""
    shutil.copytree(FIXTURES / "interrupted_driven_v2", "run")
    assert koopower("train", "resume=run", "iterations=2") == 0
    model = load("run")
    for state, torque in ([1.0, 2.0], 1.5), ([3.0, 5.0], -1.0):  # the second passes half a turn
        end = solve_ivp(lambda _, x, u: [x[1], 15 * np.sin(x[0]) + 3 * u], (0, 0.05), state, args=[torque]).y[:, -1]
        end[0] = np.angle(np.exp(1j * end[0]))
        assert_allclose(model.predict([state], 1, inputs=[[torque]])[0], end, atol=0.005)


@pytest.mark.parametrize("run", [*RUNS.values(), "interrupted_v1"])
def test_a_stored_model_gives_the_eigenfunctions_and_forecasts_that_it_gave(run):
    model = load(FIXTURES / run)
    stored = {key: np.array(value) for key, value in json.loads((FIXTURES / run / "answers.json").read_text()).items()}
    assert np.array_equal(model.eigenvalues, eigenvalues_of(FIXTURES / run))
    assert_allclose(model.eigenfunctions(stored["states"]), stored["real"] + 1j * stored["imag"], atol=1e-9)
    assert_allclose(model.predict(stored["states"], 4), stored["forecast"], atol=1e-9)


def test_an_interrupted_run_of_version_1_resumes_from_a_wrong_eigenvalue_to_the_right_one():
    shutil.copytree(FIXTURES / "interrupted_v1", "run")
    before = result_of("run")
    assert abs(eigenvalues_of("run") - 0.81).min() > 0.008
    assert koopower("train", "resume=run") == 0
    assert_allclose(eigenvalues_of("run"), [1, 0.9, 0.81, 0.8], atol=0.003)
    assert result_of("run")["history"][:3] == before["history"]


@pytest.mark.parametrize("solver", ["adamw", "fast", "paper"])
def test_a_finished_run_of_version_1_resumes_with_its_history(solver):
    shutil.copytree(FIXTURES / RUNS[solver], "run")
    before = result_of("run")["history"]
    assert koopower("train", "resume=run", "iterations=3") == 0
    assert result_of("run")["history"][:3] == before and result_of("run")["settings"]["iterations"] == 3


def test_a_sweep_of_version_1_skips_its_finished_jobs_and_finishes_the_rest():
    shutil.copytree(FIXTURES / "sweep_v1", "sweep")
    Path("sweep/3/result.json").unlink()
    assert koopower("train", "-m", *SWEEP, "hydra.sweep.dir=sweep") == 0
    assert result_of("sweep/0") == result_of(FIXTURES / "sweep_v1/0")
    assert_allclose(eigenvalues_of("sweep/3"), [1, 0.9, 0.81, 0.8], atol=1e-6)


@pytest.mark.parametrize("run", ["run_v1", "run_v2"])
def test_a_run_of_each_version_resumes_without_its_simulator(run):
    shutil.copytree(FIXTURES / run, "run")
    assert koopower("train", "resume=run", "iterations=2") == 0
    assert result_of("run")["iterations"] == 2
    assert_allclose(eigenvalues_of("run"), [1, 0.6 + 0.5j, 0.6 - 0.5j], atol=1e-6)


def test_a_run_on_a_recording_of_version_1_resumes_with_the_pairs_that_it_held_out():
    shutil.copytree(FIXTURES / "recording_v1", "run")
    assert koopower("train", "resume=run", "iterations=2") == 0
    assert_allclose(eigenvalues_of("run"), np.exp([0, -0.01 + 0.4j, -0.01 - 0.4j]), atol=1e-5)


def test_a_model_of_version_2_keeps_its_stride_and_its_trend():
    model = load(FIXTURES / "model_v2")
    time = np.arange(440)
    rows = np.cos(0.1 * time) + 0.02 * time
    assert_allclose(model.predict(rows[:400], 10)[:, 0], rows[403::4], atol=0.01)
    assert model.step == 4 and model.modes[1].share == pytest.approx(0.5, abs=0.01)


def test_a_model_of_version_2_keeps_its_inputs_and_angles():
    with np.load(FIXTURES / "driven_v2" / "pairs.npz") as pairs:
        states, inputs = np.split(pairs["test"][0, :5, None], [2], axis=2)
    stored = json.loads((FIXTURES / "driven_v2" / "answers.json").read_text())
    assert_allclose(load(FIXTURES / "driven_v2").predict_many(states, 1, inputs), stored["forecast"], atol=1e-9)


def test_a_model_of_version_2_keeps_its_basis_its_mask_and_its_convolutions():
    wave = np.cos(0.4 * np.arange(15)[:, None, None] + np.linspace(0, 3, 72).reshape(8, 9))
    wave[:, 0, 0] = np.nan
    assert_allclose(load(FIXTURES / "field_v2").predict(wave[:5], 10), wave[5:], atol=1e-6)


def test_a_model_of_version_2_keeps_its_rates():
    """It was fitted to 1,200 steps of a chain with mean stays of 20 and 10."""
    model = load(FIXTURES / "sets_v2")
    assert_allclose(model.mean_first_passage_times, [[0, 20], [10, 0]], rtol=0.3)
    assert_allclose(model.committor([0, 1], 0, 1), [0, 1], atol=0.03)


def test_a_model_of_version_3_keeps_its_field_its_inputs_and_its_stand_ins():
    """It was fitted to Re(z × shape), with one point masked, where z⁺ = 0.9 exp(0.5i) z + u."""
    model, eigenvalue = load(FIXTURES / "model_v3"), 0.9 * np.exp(0.5j)
    shape = np.exp(1j * np.arange(6.0)).reshape(2, 3)
    shape[0, 0] = np.nan
    assert_allclose(model.predict(shape[None].real, 1, inputs=[0.5])[0], ((eigenvalue + 0.5) * shape).real, atol=1e-5)
    last_point = model.eigenfunctions(shape[None].real) @ model.koopman_modes(lambda rows: rows[:, -1])
    assert_allclose(last_point, np.cos(5), atol=1e-5)


@pytest.mark.filterwarnings("ignore::koopower.KoopowerWarning")
@pytest.mark.parametrize("name", LEARNED)
def test_a_model_of_version_4_gives_the_answers_that_it_gave(name):
    model, stored = load(FIXTURES / "terms_v4" / f"{name}.safetensors"), np.load(FIXTURES / "terms_v4" / f"{name}.npz")
    with stored:
        history, plan = stored["history"], stored.get("plan")
        assert_same(model.eigenfunctions(history), stored["eigenfunctions"])
        assert_same(model.predict(history, STEPS, inputs=plan), stored["forecast"])
        assert_same(model.forecast_interval(history, STEPS, level=0.8, inputs=plan), stored["band"])
        assert_same(np.hstack(model.linearize(history[-1])), np.hstack([stored["A"], stored["B"]]), tolerance=1e-6)
        far_plan = None if plan is None else plan[: len(history) + 2]
        assert_same(model.predict(3 * history + 5, 3, inputs=far_plan), stored["far_forecast"])
