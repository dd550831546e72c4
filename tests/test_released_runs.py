"""What earlier versions stored still opens, answers and resumes. Each answers.json was written by that version."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import FIXTURES, eigenvalues_of, koopower, result_of
from numpy.testing import assert_allclose

from koopower import load
from koopower.systems.simulation import Simulation

pytestmark = pytest.mark.usefixtures("without_figures")
SWEEP = ("system=slow_manifold", "solver=adamw,fast,paper,edmd", "N=200", "widths=[6]", "iterations=2", "epochs=30")
RUNS = {"adamw": "sweep_v1/0", "fast": "sweep_v1/1", "paper": "sweep_v1/2", "edmd": "sweep_v1/3"}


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


def test_a_model_and_pairs_of_version_2_keep_their_inputs_and_angles():
    dataset = Simulation.load(FIXTURES / "driven_v2" / "pairs.npz").dataset()
    assert dataset.schema.inputs.names == ["u"] and dataset.schema.periods == [2 * np.pi, 0]
    states, inputs = dataset.test.take(np.arange(5))[0], dataset.test.inputs(np.arange(5))
    stored = json.loads((FIXTURES / "driven_v2" / "answers.json").read_text())
    assert_allclose(
        load(FIXTURES / "driven_v2").predict_many(states[:, None], 1, inputs), stored["forecast"], atol=1e-9
    )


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
