"""What a user meets after a run: its page, the commands that it suggests, and ``koopower report``."""

import html
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, driven_rows, koopower, result_of

from koopower.cli.folder import RunFolder
from koopower.cli.reporting import next_steps


def figures():
    return {path.name: path.read_bytes() for path in Path("run/figures").iterdir()}


def test_a_vibration_is_told_in_hertz_and_is_redrawn_from_the_folder_alone(capsys):
    time = np.arange(800) / 200
    ringing = np.exp(-0.02 * 2 * np.pi * 5 * time) * np.sin(2 * np.pi * 5 * np.sqrt(1 - 0.02**2) * time)
    pd.DataFrame({"time (s)": time, "accel": ringing}).to_csv("my beam.csv", index=False)
    assert (
        koopower("analyze", "my beam.csv", "delays=4", "m=3", "solver=edmd", "solver.degree=1", "hydra.run.dir=run")
        == 0
    )
    assert re.search(r"oscillates at 4\.999 Hz.*damping ratio of 2%", capsys.readouterr().out)
    page, drawn = Path("run/report.html").read_text(encoding="utf-8"), figures()
    assert re.search('<figure id="(\\w+)"', page)[1] == "free_run"

    forecast, *_ = (shlex.split(html.unescape(command)) for command in re.findall("<pre>(koopower.*)</pre>", page))
    assert forecast[1] == "forecast" and koopower(*forecast[1:]) == 0

    shutil.rmtree("run/figures")
    for name in ("my beam.csv", "run/model.safetensors", "run/report.html"):
        Path(name).unlink()
    assert koopower("report", "run") == 0
    assert figures() == drawn and Path("run/report.html").read_text(encoding="utf-8") == page


def test_a_run_without_charts_gets_its_eigenfunctions_from_the_model_and_keeps_a_figure_that_it_had():
    shutil.copytree(FIXTURES / "run_v1", "run")
    assert koopower("report", "run") == 0 and "eigenfunctions.png" in figures()
    Path("run/figures/eigenfunctions.png").write_bytes(b"earlier")
    assert koopower("report", "run") == 0 and figures()["eigenfunctions.png"] == b"earlier"


@pytest.mark.usefixtures("without_figures")
@pytest.mark.slow
def test_each_suggested_command_runs_and_changes_what_it_says():
    assert koopower("train", "system=tanh", "N=200", "m=3", "iterations=1", "epochs=2", "hydra.run.dir=run") == 0
    folder = RunFolder(Path("run"))
    resume, *others = (shlex.split(step.command)[1:] for step in next_steps(folder.result(), folder))
    assert koopower(*resume) == 0 and result_of("run")["settings"]["iterations"] == 2
    for number, words in enumerate(others):
        assert koopower(*words, f"hydra.run.dir=next{number}") == 0
    assert result_of(f"next{len(others) - 1}")["settings"]["seed"] == 1


@pytest.mark.usefixtures("without_figures")
def test_a_run_with_inputs_suggests_a_control_command_that_reaches_its_target():
    Path("tank.py").write_text("def step(x, u):\n    return 0.9 * x + 0.5 * u\n")
    plant = "system=custom", "system.map=tank.py:step", "system.box=[[-1,3]]", "system.input_box=[[-1,1]]"
    assert koopower("train", *plant, "solver=fast", "N=300", "m=2", "iterations=1", "hydra.run.dir=run") == 0
    folder = RunFolder(Path("run"))
    (command,) = (step.command for step in next_steps(folder.result(), folder) if " control " in step.command)
    assert koopower(*shlex.split(command)[1:], "--steps", "10") == 0
    levels = np.genfromtxt("run/control.csv", delimiter=",", skip_header=1)[:, 1]
    assert levels[[0, -1]] == pytest.approx([2, 1], abs=0.02)


@pytest.mark.usefixtures("without_figures")
def test_spare_modes_that_never_settle_do_not_make_a_run_unconverged(monkeypatch):
    time, noise = np.arange(1500), np.random.default_rng(0).standard_normal(1500)
    np.savetxt("tone.csv", np.sin(0.3 * time) + 0.05 * noise)
    monkeypatch.setattr("koopower.training.stopping.Stopping.settled", lambda *arguments: False)
    for m, status in {"auto": "converged", "3": "not_converged"}.items():
        assert koopower("analyze", "tone.csv", "delays=8", "epochs=3", f"m={m}", f"hydra.run.dir=m{m}") == 0
        assert (result_of(f"m{m}")["status"], len(result_of(f"m{m}")["modes"])) == (status, 3)


def first_advice(run):
    folder = RunFolder(Path(run))
    return shlex.split(next_steps(folder.result(), folder)[0].command)[1:]


@pytest.mark.usefixtures("without_figures")
def test_a_field_is_refused_without_its_axis_and_with_it_has_its_true_noise(capsys):
    place, time = np.linspace(0, 6, 20 * 24).reshape(20, 24), np.arange(800)[:, None, None]
    field = np.sin(3 * place - 0.3 * time) + 0.1 * np.random.default_rng(0).standard_normal((800, 20, 24))
    np.save("field.npy", field)
    brief = "analyze", "field.npy", "m=3", "iterations=1", "epochs=5", "hydra.run.dir=field"
    assert koopower(*brief) == 2 and "time_axis=0" in capsys.readouterr().err

    assert koopower(*brief, "time_axis=0") == 0
    result, noise = result_of("field"), 0.1 / field.std()
    missed = float(re.search(r"miss by ([\d.]+)%", capsys.readouterr().out)[1]) / 100
    assert result["modes"][1]["period"] == pytest.approx(2 * np.pi / 0.3, rel=1e-3)
    assert [result["estimation"]["sensor_noise"], missed] == pytest.approx([noise, noise], rel=0.15)


@pytest.mark.usefixtures("without_figures")
def test_a_wide_matrix_is_offered_its_other_axis():
    np.save("wave.npy", np.sin(0.8 * np.arange(60)[:, None] - 0.3 * np.arange(200)))
    assert koopower("analyze", "wave.npy", "m=3", "iterations=1", "epochs=5", "hydra.run.dir=guessed") == 0
    assert koopower(*first_advice("guessed"), "hydra.run.dir=turned") == 0
    assert result_of("turned")["modes"][1]["period"] == pytest.approx(2 * np.pi / 0.3, rel=1e-3)


@pytest.mark.usefixtures("without_figures")
def test_a_column_that_moves_in_steps_is_offered_as_an_input():
    force = np.random.default_rng(0).uniform(-1, 1, (40, 1)).repeat(10, axis=0)
    level = driven_rows(lambda row, applied: 0.9 * row + 0.5 * applied, force, columns=1)
    pd.DataFrame({"level": level[:, 0], "force": force[:, 0]}).to_csv("tank.csv", index=False)
    assert koopower("analyze", "tank.csv", "m=2", "iterations=1", "epochs=5", "hydra.run.dir=guessed") == 0
    assert koopower(*first_advice("guessed"), "hydra.run.dir=driven") == 0
    result = result_of("driven")
    assert result["columns"] == ["level"] and result["modes"][1]["eigenvalue"] == pytest.approx([0.9, 0], abs=0.01)
    assert not [warning for warning in result["warnings"] if "like an input" in warning]


@pytest.mark.usefixtures("without_figures")
@pytest.mark.parametrize(("second", "is_harmonic"), [(0.6, True), (0.7, False)])
def test_a_mode_is_called_a_harmonic_only_if_its_eigenvalue_is_a_product(second, is_harmonic, capsys):
    time = np.arange(600)
    np.savetxt("tones.csv", np.sin(0.3 * time) + 0.5 * np.sin(second * time))
    assert koopower("analyze", "tones.csv", "delays=8", "m=5", "hydra.run.dir=run") == 0
    shares = re.findall(
        r"square of mode 1's, so it may be only a harmonic. It carries ([\d.]+)%", capsys.readouterr().out
    )
    assert [*map(float, shares)] == pytest.approx([20] * is_harmonic, rel=0.1)
