"""A command touches only what koopower wrote, and one command at a time has a folder."""

import os
import shutil
import stat
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import FIXTURES, circle, eigenvalues_of, koopower, start
from numpy.testing import assert_allclose
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

RUN = ("train", "system=linear", "solver=edmd", "solver.degree=1", "N=200")
SPECTRUM = [1, 0.6 + 0.5j, 0.6 - 0.5j]
THEIRS = b"another program's"
WAITING = """import pathlib, time
def step(states):
    pathlib.Path("started").touch()
    while not pathlib.Path("go").exists():
        time.sleep(0.02)
    return 0.5 * states
"""


def plant(*names):
    for path in map(Path, names):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(THEIRS)


def contents(folder="."):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


@pytest.mark.parametrize("typo", [(), ("which=fastest",)], ids=["right", "mistyped"])
@pytest.mark.parametrize(
    "name",
    [
        *("report.html", "figures/basins.png", "tensorboard/events.out.1", ".hydra/config.yaml", "charts.npz"),
        *("checkpoints/pairs.npz", "checkpoints/last.ckpt", "modes.nc", "result.json", "model.safetensors"),
    ],
)
def test_a_run_refuses_a_folder_with_anothers_file_at_one_of_its_names(name, typo, capsys):
    plant(f"shared/{name}")
    before = contents()
    assert koopower(*RUN, *typo, "hydra.run.dir=shared", "hydra.output_subdir=.hydra") == 2
    assert name in capsys.readouterr().err and contents() == before


def test_a_link_that_leads_nowhere_is_not_written_through():
    Path("shared").mkdir()
    Path("shared/report.html").symlink_to("../elsewhere.html")
    assert koopower(*RUN, "hydra.run.dir=shared") == 2
    assert Path("shared/report.html").is_symlink() and not Path("elsewhere.html").exists()


def test_a_refusal_leaves_the_users_empty_folders_and_none_of_its_own():
    Path("mine/tensorboard").mkdir(parents=True)
    Path("private").mkdir(mode=0o700)
    before = contents()
    for folder in ("mine", "private", "new/within/new"):
        assert koopower(*RUN, "which=fastest", f"hydra.run.dir={folder}") == 2
    assert contents() == before


def test_a_run_shares_its_folder_with_other_files_and_keeps_its_own_private_when_resumed():
    others = ["figures/photo.png", "tensorboard/notes.txt", "checkpoints/best.ckpt", "summary.csv"]
    plant(*others)
    np.save("rows.npy", circle() + 0.1 * np.random.default_rng(0).standard_normal((400, 2)))
    assert koopower("train", "system=file", "system.path=rows.npy", "iterations=1", "epochs=3", "hydra.run.dir=.") == 0
    own = ["model.safetensors", "charts.npz", "figures/eigenvalues.png", "report.html"]
    for name in own:
        os.chmod(name, 0o600)
    assert koopower("train", "resume=.", "iterations=2") == 0
    assert all(Path(name).read_bytes() == THEIRS for name in others)
    assert {stat.S_IMODE(os.stat(name).st_mode) for name in own} == {0o600}
    images = EventAccumulator("tensorboard").Reload().Tags()["images"]
    assert "figures/eigenvalues" in images and "figures/photo" not in images


@pytest.mark.parametrize(
    "command", [("report", "run"), ("train", "resume=run", "iterations=2")], ids=["report", "resume"]
)
@pytest.mark.parametrize("linked", [False, True], ids=["page", "link"])
def test_a_page_or_a_link_that_the_user_put_into_a_run_stays(command, linked):
    shutil.copytree(FIXTURES / "run_v1", "run")
    plant("mine.png", "run/figures/mine.png" if linked else "run/report.html")
    if linked:
        Path("run/figures/eigenvalues.png").symlink_to("../../mine.png")
    before = contents()
    assert koopower(*command) == 2 and contents() == before


@pytest.mark.parametrize("name", ["summary.csv", "summary.png", "multirun.yaml", "optimization_results.yaml"])
def test_a_sweep_refuses_a_folder_with_anothers_file_at_one_of_its_names(name, capsys):
    plant(f"shared/{name}")
    before = contents()
    assert koopower(*RUN, "-m", "seed=0,1", "hydra.sweep.dir=shared") == 2
    assert name in capsys.readouterr().err and contents() == before


@pytest.mark.usefixtures("without_figures")
def test_a_job_goes_round_a_numbered_folder_of_another_program():
    plant("shared/0/report.html", "shared/0/.hydra/config.yaml")
    before = contents("shared/0")
    assert koopower(*RUN, "-m", "hydra.sweep.dir=shared") == 0 and contents("shared/0") == before
    assert_allclose(eigenvalues_of("shared/0_2"), SPECTRUM, atol=1e-6)


def test_summarize_replaces_its_own_table_and_no_other():
    shutil.copytree(FIXTURES / "sweep_v1", "sweep")
    assert koopower("summarize", "sweep") == koopower("summarize", "sweep") == 0
    plant("sweep/summary.csv")
    assert koopower("summarize", "sweep") == 2 and Path("sweep/summary.csv").read_bytes() == THEIRS


@pytest.mark.usefixtures("without_figures")
def test_control_replaces_its_own_table_and_no_other():
    Path("tank.py").write_text("def step(x, u):\n    return 0.9 * x + 0.5 * u\n")
    tank = "system=custom", "system.map=tank.py:step", "system.box=[[-1,3]]", "system.input_box=[[-1,1]]"
    assert koopower("train", *tank, "solver=fast", "N=300", "m=2", "iterations=1", "hydra.run.dir=run") == 0
    control = ("control", "run", tank[1], "--start", "2", "--target", "1", "--steps", "2", "--horizon", "3")
    assert koopower(*control) == koopower(*control) == 0
    Path("run/control.csv").write_text("time,valve,cost\n0,1,2\n")
    assert koopower(*control) == 2 and Path("run/control.csv").read_text() == "time,valve,cost\n0,1,2\n"


@pytest.mark.usefixtures("without_figures")
def test_a_second_command_is_refused_while_the_first_lives_and_goes_on_once_that_is_killed(capsys):
    Path("waiting.py").write_text(WAITING)
    system = ("system=custom", "system.map=waiting.py:step", "system.mean=[0]", "m=2", *RUN[2:])
    sweep = ("-m", *system, "hydra.sweep.dir=sweep")
    with start(*sweep) as first:
        try:
            while not Path("started").exists():
                assert first.poll() is None, first.communicate()
                time.sleep(0.02)
            before = contents()
            for words in (
                ("train", "-m", "system=tanh", "hydra.sweep.dir=sweep"),
                (*RUN, "hydra.run.dir=sweep/0"),
                ("train", "resume=sweep/0"),
                ("report", "sweep/0"),
                ("summarize", "sweep"),
            ):
                assert koopower(*words) == 2 and "is in use" in capsys.readouterr().err
            assert contents() == before
        finally:
            first.kill()
    Path("go").touch()
    assert koopower("train", *sweep) == 0
    assert_allclose(eigenvalues_of("sweep/0"), [1, 0.5], atol=1e-6)
    assert not list(Path().rglob("*.lock"))
