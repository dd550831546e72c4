"""A sweep knows a job by its settings and its data, under each sweeper and launcher."""

import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import FIXTURES, circle, eigenvalues_of, koopower, result_of, start
from numpy.testing import assert_allclose

pytestmark = pytest.mark.usefixtures("without_figures")
LINEAR = ("solver=edmd", "solver.degree=1", "logger=none", "hydra.sweep.dir=sweep")
RECORDING = ("system=file", "system.path=rows.csv", "m=3")
SIMULATOR = ("system=custom", "system.map=swept.py:step", "system.mean=[0]", "m=2", "N=200")
SEARCH = ("hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "hydra.sweeper.n_jobs=1")
SIGNALLED = """import os, pathlib
def step(states):
    if not pathlib.Path("sent").exists():
        pathlib.Path("sent").touch()
        os.kill(os.getpid(), {number})
    return states / (2 + states**2)
"""


def record(frequency):
    np.savetxt("rows.csv", circle(frequency=frequency), delimiter=",")


def program(factor):
    Path("swept.py").write_text(f"def step(states):\n    return {factor} * states\n")


def contents(pattern="*"):
    return {path: path.read_bytes() for path in Path("sweep").rglob(pattern) if path.is_file()}


def as_an_earlier_release_stored_it():
    for path in Path("sweep").rglob("settings.json"):
        stored = json.loads(path.read_text())
        del stored["digests"], stored["release"]
        path.write_text(json.dumps(stored | {"format_version": 2}))


def search(seed):
    words = ("system=linear", "N=200", "system.std=interval(1,2)", f"hydra.sweeper.sampler.seed={seed}")
    return koopower("train", "-m", *words, *LINEAR, *SEARCH, "hydra.job.chdir=true")


def test_a_repeated_search_adds_its_trials_to_the_earlier_ones_and_knows_those_it_draws_again():
    assert search(seed=1) == 0
    first, optimum = contents("[01]/*"), Path("sweep/optimization_results.yaml").read_text()
    assert search(seed=2) == 0
    assert contents("[01]/*") == first and Path("sweep/optimization_results_1.yaml").read_text() == optimum
    table = pd.read_csv("sweep/summary.csv", dtype={"run": str})
    assert sorted(table.run) == ["0", "0_2", "1", "1_2"] and table["system.std"].nunique() == 4
    best = yaml.safe_load(Path("sweep/optimization_results.yaml").read_text())["best_value"]
    assert best == min(result_of(f"sweep/{run}")["score"] for run in ("0_2", "1_2"))

    results = contents("result.json")
    assert search(seed=2) == 0 and contents("result.json") == results


def test_a_trial_that_an_earlier_search_left_interrupted_does_not_decide_the_status():
    assert search(seed=1) == 0
    Path("sweep/1/result.json").write_text(json.dumps(result_of("sweep/1") | {"status": "interrupted"}))
    assert search(seed=2) == 0 and result_of("sweep/1")["status"] == "interrupted"


def test_a_job_is_found_under_another_number():
    def sweep(seeds):
        Path("mine/experiment/seeds.yaml").write_text(f"# @package _global_\nhydra: {{sweeper: {{params: {seeds}}}}}\n")
        return koopower("train", "-m", "-cd", "mine", "experiment=seeds", "system=linear", "N=200", *LINEAR)

    Path("mine/experiment").mkdir(parents=True)
    assert sweep({"seed": "1,2"}) == 0
    results = contents("result.json")
    assert sweep({"seed": "3,2,1"}) == 0
    assert results.items() < contents("result.json").items()
    assert pd.read_csv("sweep/summary.csv").seed.sort_values().tolist() == [1, 2, 3]
    assert not Path("sweep/2").exists()


@pytest.mark.parametrize("earlier_release", [False, True])
@pytest.mark.parametrize(
    ("system", "write", "name"),
    [(RECORDING, record, "rows.csv"), (SIMULATOR, program, "swept.py")],
    ids=["file", "code"],
)
def test_changed_data_are_refused_until_they_are_restored(system, write, name, earlier_release, capsys):
    sweep = ("train", "-m", *system, "seed=0,1", *LINEAR)
    write(0.5)
    assert koopower(*sweep) == 0
    if earlier_release:
        as_an_earlier_release_stored_it()
    jobs = contents("[01]/**/*")
    write(0.75)
    capsys.readouterr()
    assert koopower(*sweep) == 2
    out, err = capsys.readouterr()
    assert out == "" and "data have changed" in err and name in err
    write(0.5)
    assert koopower(*sweep) == 0 and contents("[01]/**/*") == jobs


def test_a_search_does_not_mix_trials_on_changed_data_with_the_earlier_ones():
    sweep = ("train", "-m", *RECORDING, "system.dt=interval(1,2)", *LINEAR, *SEARCH)
    record(2)
    assert koopower(*sweep, "hydra.sweeper.sampler.seed=1") == 0
    before = contents()
    record(3)
    assert koopower(*sweep, "hydra.sweeper.sampler.seed=2") == 2 and contents() == before


@pytest.mark.parametrize(("frequency", "status"), [(2, 0), (3, 2)])
def test_a_sweep_that_moved_with_its_recording_goes_by_the_content(frequency, status, monkeypatch):
    Path("old").mkdir()
    monkeypatch.chdir("old")
    record(2)
    assert koopower("train", "-m", *RECORDING, *LINEAR) == 0
    results = contents("result.json")
    os.rename("../old", "../new")
    record(frequency)
    assert koopower("train", "-m", *RECORDING, *LINEAR) == status and contents("result.json") == results


def test_a_changed_config_file_is_refused_by_the_key_that_changed(capsys):
    Path("mine/system").mkdir(parents=True)
    for factor, status in ((0.9, 0), (0.8, 2)):
        Path("mine/system/own.yaml").write_text(f"defaults: [linear, _self_]\nmatrix: [[{factor}, 0], [0, 0.7]]\n")
        assert koopower("train", "-m", "-cd", "mine", "system=own", "N=200", *LINEAR) == status
    assert "system.matrix" in capsys.readouterr().err


def test_a_job_that_its_data_made_fail_runs_once_they_are_mended():
    Path("rows.csv").write_text("1,2\n")
    assert koopower("train", "-m", *RECORDING, *LINEAR) == 2
    record(2)
    assert koopower("train", "-m", *RECORDING, *LINEAR) == 0
    assert_allclose(eigenvalues_of("sweep/0"), np.exp([0, 0.2j, -0.2j]), atol=1e-6)


def test_a_sweep_of_version_2_finishes_its_job_on_the_same_data_alone(monkeypatch):
    monkeypatch.setattr("koopower.__version__", "later than the fixture's")
    shutil.copytree(FIXTURES / "sweep_v2", ".", dirs_exist_ok=True)
    assert koopower("train", "-m", *SIMULATOR, *LINEAR) == 0
    assert_allclose(eigenvalues_of("sweep/0"), [1, 0.5], atol=1e-6)
    program(0.75)
    assert koopower("train", "-m", *SIMULATOR, *LINEAR) == 2


@pytest.mark.parametrize("finished", [True, False])
def test_a_sweep_of_version_1_on_a_recording_goes_on_with_the_same_data_alone(finished):
    shutil.copytree(FIXTURES / "recorded_sweep_v1", ".", dirs_exist_ok=True)
    if not finished:
        Path("sweep/0/result.json").unlink()
    assert koopower("train", "-m", *RECORDING, *LINEAR) == 0
    assert_allclose(eigenvalues_of("sweep/0"), np.exp([0, 0.2j, -0.2j]), atol=1e-5)
    record(3)
    assert koopower("train", "-m", *RECORDING, *LINEAR) == 2


def submitted():
    """Return the exit status of a sweep by submitit, and what it logged about its jobs."""
    training = ("solver=fast", "iterations=2", "epochs=5", "logger=none")
    process = start("-m", *SIMULATOR, *training, "hydra/launcher=submitit_local", "hydra.sweep.dir=sweep")
    process.communicate(timeout=300)
    return process.returncode, "".join(path.read_text() for path in Path("sweep/.submitit").rglob("*.out"))


@pytest.mark.parametrize(
    "number",
    [
        pytest.param(signal.SIGTERM, id="ignored"),
        pytest.param(signal.SIGINT, id="interrupted", marks=pytest.mark.slow),
        pytest.param(signal.SIGUSR2, id="requeued", marks=pytest.mark.slow),
    ],
)
def test_under_submitit_only_a_finished_job_is_a_success(number):
    Path("swept.py").write_text(SIGNALLED.format(number=number.value))
    status, log = submitted()
    if number == signal.SIGINT:
        assert status == 143 and "completed successfully" not in log and result_of("sweep/0")["status"] == "interrupted"
        status, log = submitted()
    assert status == 0 and log.count("completed successfully") == 1
    assert result_of("sweep/0")["iterations"] == 2


@pytest.mark.slow
def test_jobs_side_by_side_are_skipped_when_finished_and_refused_when_their_settings_changed():
    def sweep(factor):
        Path("mine/system/own.yaml").write_text(f"defaults: [linear, _self_]\nmatrix: [[{factor}, 0], [0, 0.7]]\n")
        launcher = ("hydra/launcher=joblib", "hydra.launcher.n_jobs=2")
        process = start("-m", "-cd", "mine", "system=own", "N=200", "seed=0,1", *LINEAR, *launcher)
        process.communicate(timeout=300)
        return process.returncode

    Path("mine/system").mkdir(parents=True)
    assert sweep(0.9) == 0
    results = contents("result.json")
    assert [sweep(0.9), sweep(0.8)] == [0, 2] and len(results) == 2 and contents("result.json") == results


@pytest.mark.parametrize("change", ["data", "config", "nothing"])
def test_a_search_that_was_moved_goes_on_only_with_the_same_data_and_config(change, tmp_path, monkeypatch, capsys):
    def search_lags(seed):
        words = ("system=mine", "system.lag=range(1,60)", f"hydra.sweeper.sampler.seed={seed}")
        return koopower("train", "-m", "--config-dir", "conf", *words, *LINEAR, *SEARCH)

    def configure(dt):
        Path("conf/system/mine.yaml").write_text(f"defaults: [file]\npath: rows.csv\nm: 3\ndt: {dt}\n")

    Path("before/conf/system").mkdir(parents=True)
    monkeypatch.chdir("before")
    record(2)
    configure(1)
    assert search_lags(seed=1) == 0
    monkeypatch.chdir((tmp_path / "before").rename(tmp_path / "after"))
    record(3 if change == "data" else 2)
    configure(60 if change == "config" else 1)
    assert search_lags(seed=2) == (0 if change == "nothing" else 2)
    assert len(contents("result.json")) == (4 if change == "nothing" else 2)
    assert {"data": "data have changed", "config": "system.dt", "nothing": ""}[change] in capsys.readouterr().err
