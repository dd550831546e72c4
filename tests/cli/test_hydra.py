"""What a user of Hydra expects: own config folders, a change of directory, and sweeps."""

import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import circle, eigenvalues_of, koopower, result_of, start
from hydra.experimental.callback import Callback
from numpy.testing import assert_allclose

from koopower.cli.overrides import forgiving

pytestmark = pytest.mark.usefixtures("without_figures")
LINEAR = ("solver=edmd", "solver.degree=1")
SIMULATOR = "def step(states):\n    return states * [0.9, 0.7]\n"
OWN_KEYS = "name: mine\nmap: plant.py:step\nmean: [0, 0]\nN: 200\n"
INHERITED = "defaults: [linear, _self_]\nname: mine\nmatrix: [[0.9, 0], [0, 0.7]]\nN: 200\n"
SPECTRUM = [1, 0.9, 0.7]


def write_system(text):
    Path("plant.py").write_text(SIMULATOR)
    Path("my_conf/system").mkdir(parents=True)
    Path("my_conf/system/mine.yaml").write_text(text)


@pytest.mark.parametrize(
    "text", [OWN_KEYS, "defaults: [custom, _self_]\n" + OWN_KEYS, INHERITED], ids=["alone", "custom", "built-in"]
)
def test_an_own_system_file_trains_repeats_by_its_command_and_resumes_without_its_files(text):
    write_system(text)
    assert koopower("train", "system=mine", "-cd", "my_conf", *LINEAR, "hydra.run.dir=run") == 0
    assert result_of("run")["name"] == "mine"
    assert_allclose(eigenvalues_of("run"), SPECTRUM, atol=1e-6)

    Path("run/result.json").unlink()
    shutil.move("my_conf", "moved")
    Path("plant.py").unlink()
    assert koopower("train", "-cd", "my_conf", "system=mine", "resume=run") == 0
    assert_allclose(eigenvalues_of("run"), SPECTRUM, atol=1e-6)

    write_system(text)
    command = result_of("run")["command"]
    assert command in Path("run/report.html").read_text()
    assert koopower(*shlex.split(command)[1:], "hydra.run.dir=again") == 0
    assert result_of("again")["modes"] == result_of("run")["modes"]


def test_a_sweep_finds_an_own_system_on_hydras_search_path_and_names_that_in_its_command():
    write_system(INHERITED)
    search = f"hydra.searchpath=[file://{Path.cwd()}/my_conf]"
    assert koopower("train", "-m", search, "system=mine", *LINEAR, "hydra.sweep.dir=sweep") == 0
    assert search in shlex.split(result_of("sweep/0")["command"])
    assert_allclose(eigenvalues_of("sweep/0"), SPECTRUM, atol=1e-6)


def test_an_own_recording_is_forecast_with_its_reading_keys_after_a_change_of_directory(capsys):
    rows = circle(403)
    pd.DataFrame({"u": rows[:400, 0], "v": rows[:400, 1]}).to_csv("rows.csv", index=False)
    write_system("name: wheel\npath: rows.csv\ndt: 0.1\nm: 3\n")
    words = ("--config-dir=my_conf", "system=mine", *LINEAR, "hydra.job.chdir=true", "hydra.run.dir=run")
    assert koopower("train", *words) == 0
    assert capsys.readouterr().out.endswith("Run folder: run\n") and result_of("run")["name"] == "wheel"
    assert koopower("forecast", "run", "--steps", 3, "-o", "next.csv") == 0
    assert_allclose(pd.read_csv("next.csv"), np.column_stack([[40, 40.1, 40.2], rows[400:]]), atol=1e-6)
    assert koopower("train", "resume=run", "iterations=99", "system.path=rows.csv", "hydra.job.chdir=true") == 0


@pytest.mark.parametrize("target", ["plant.py:step", "plant_beside_the_command:step"])
def test_a_simulator_is_found_from_where_the_command_was_given(target):
    Path(target.split(":")[0]).with_suffix(".py").write_text(SIMULATOR)
    words = ("system=custom", f"system.map={target}", "system.mean=[0,0]", "N=200", *LINEAR)
    assert koopower("train", *words, "hydra.job.chdir=true", "hydra.run.dir=run") == 0
    assert_allclose(eigenvalues_of("run"), SPECTRUM, atol=1e-6)


def test_a_refusal_after_a_change_of_directory_leaves_nothing_behind(capsys):
    assert koopower("train", "system=file", "system.path=none.csv", "hydra.job.chdir=true", "hydra.run.dir=run") == 2
    assert str(Path("none.csv").absolute()) in capsys.readouterr().err and not Path("run").exists()


@pytest.mark.parametrize(
    ("text", "choice", "message"), [("name: mine\nm: 3\n", "mine", "defaults: [duffing"), (OWN_KEYS, "mien", "'mine'?")]
)
def test_a_mistake_in_an_own_system_is_refused_with_the_remedy(text, choice, message, capsys):
    write_system(text)
    assert koopower("train", "-cd", "my_conf", f"system={choice}", "hydra.run.dir=run") == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_two_processes_find_an_own_system_after_a_change_of_directory():
    write_system(OWN_KEYS)
    words = ("-cd", "my_conf", "system=mine", *LINEAR, "trainer.devices=2", "hydra.job.chdir=true", "hydra.run.dir=run")
    process = start(*words)
    out, err = process.communicate(timeout=120)
    assert process.returncode == 0 and out.count("Run folder") == 1, err
    assert_allclose(eigenvalues_of("run"), SPECTRUM, atol=1e-6)
    assert not Path("outputs").exists() and not Path("run/run").exists()


@pytest.mark.parametrize(
    "value",
    [
        *("sort(3,1,2)", "int(range(1,3))", "interval(0.1,1)", "tag(log,interval(1e-4,1e-2))", "shuffle(1,2)"),
        *("sort(sweep=range(1,4),reverse=true)", "glob(*,exclude=file)", "1,int(2.0)", "a,'b c'", "choice(a,b)"),
    ],
)
def test_sweep_grammar_reaches_hydra_as_it_was_typed(value):
    assert forgiving(f"key={value}") == f"key={value}"


@pytest.mark.parametrize("value", ["speed (m/s)", "range (m)", "wake(1).csv", "données.csv"])
def test_text_that_only_looks_like_grammar_is_quoted(value):
    assert forgiving(f"key={value}") == f"key='{value}'"


class Returns(Callback):
    """Writes what each task returns, which is all that a sweeper sees of it, into the job's working directory."""

    def on_job_end(self, config, job_return, **kwargs):
        Path("returned").write_text(repr(job_return.return_value))


def test_a_sweeper_gets_each_score_and_the_lowest_is_that_of_the_exact_features(monkeypatch):
    monkeypatch.setattr("helpers.Returns", Returns, raising=False)
    words = ("system=slow_manifold", "solver=edmd", "m=3", "N=200", "solver.degree=sort(int(range(0,3)),reverse=true)")
    watch = ("+hydra.callbacks.returns._target_=helpers.Returns", "hydra.job.chdir=true")
    assert koopower("train", *words, "-m", *watch, "hydra.sweep.dir=sweep") == 2  # degree 0 is refused
    assert pd.read_csv("sweep/summary.csv")["solver.degree"].tolist() == [2, 1, 0]
    exact, linear, refused = (float(Path(f"sweep/{job}/returned").read_text()) for job in range(3))
    assert [exact, linear] == [result_of(f"sweep/{job}")["score"] for job in (0, 1)]
    assert exact < linear < refused == np.inf


def test_an_interval_without_an_optimising_sweeper_is_refused_and_leaves_the_folder_free(capsys):
    sweep = ("train", "-m", "system=linear", "N=200", *LINEAR, "hydra.sweep.dir=sweep")
    assert koopower(*sweep, "system.std=interval(1,2)") == 2 and "hydra/sweeper=optuna" in capsys.readouterr().err
    assert koopower(*sweep, "system.std=1") == 0
