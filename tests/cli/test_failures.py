"""A failure in analysis or drawing costs neither the model nor the result, and is never taken for a success."""

import csv
import json
import shlex
import shutil
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from helpers import FIXTURES, broken, circle, eigenvalues_of, koopower, result_of
from numpy.testing import assert_allclose

from koopower import InputError, load
from koopower.cli.folder import RunFolder
from koopower.training.settings import Settings

RUN = ("train", "system=linear", "solver=edmd", "solver.degree=1", "N=200", "hydra.run.dir=run")
FAULTS = {
    "judging": ["pipeline.judge"],
    "answers": ["pipeline.metastable_sets", "model.assessment.score_forecasts", "model.assessment.pseudospectrum"],
    "drawing": ["report.drawing.png", "report.monitor.Monitor.__call__"],
    "logging": ["report.monitor.Monitor.finish"],
    "wording": ["report.page.findings", "cli.job.findings"],
}


@pytest.mark.parametrize("stage", FAULTS)
def test_the_run_keeps_its_model_and_result_but_fails_until_it_is_resumed(stage, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        for target in FAULTS[stage]:
            patch.setattr(f"koopower.{target}", broken)
        assert koopower(*RUN) == 1
    out, err = capsys.readouterr()
    assert "0.6 ± 0.5i" in out and "ZeroDivisionError" in err and "koopower train resume=run" in err

    failures = result_of("run")["failures"]
    assert result_of("run")["status"] == "failed" and failures and all("planted" in text for text in failures)
    assert len(failures) >= len(FAULTS[stage]) or stage == "wording"  # the terminal is told after the result is stored
    assert_allclose(eigenvalues_of("run"), [1, 0.6 + 0.5j, 0.6 - 0.5j], atol=1e-6)
    assert_allclose(load("run").predict([[1.0, 0.0]], 1), [[0.6, 0.5]], atol=1e-6)
    assert Path("run/report.html").exists() == (stage != "wording")
    assert koopower("report", "run") == 0 and "planted" in Path("run/report.html").read_text()

    assert koopower("train", "resume=run") == 0
    assert (result_of("run")["status"], result_of("run")["failures"]) == ("converged", [])
    assert "planted" not in Path("run/report.html").read_text() and Path("run/figures/eigenvalues.png").exists()


@pytest.mark.usefixtures("without_figures")
def test_a_sweep_shows_such_a_job_as_failed_and_redoes_it_without_training_further(monkeypatch):
    def row():
        (only,) = csv.DictReader(Path("sweep/summary.csv").read_text().splitlines())
        return only

    sweep = "train", "-m", "system=tanh", "N=200", "iterations=2", "epochs=2", "hydra.sweep.dir=sweep"
    with monkeypatch.context() as patch:
        patch.setattr(f"koopower.{FAULTS['answers'][1]}", broken)
        assert koopower(*sweep) == 1
    failed = row()
    assert failed["status"] == "failed" and "planted" in failed["error"]
    assert koopower(*sweep) == 0 and result_of("sweep/0")["forecast"]["steps"]
    assert row() == failed | {"status": "not_converged", "error": "", "seconds": row()["seconds"]}


def test_a_report_that_cannot_be_drawn_is_written_but_fails(monkeypatch, capsys):
    shutil.copytree(FIXTURES / "run_v1", "run")
    monkeypatch.setattr("koopower.report.drawing.png", broken)
    assert koopower("report", "run") == 1 and "planted" in capsys.readouterr().err
    assert Path("run/report.html").exists()


def test_modes_that_could_not_be_judged_are_all_kept_and_none_is_trusted(monkeypatch):
    monkeypatch.setattr("koopower.pipeline.judge", broken)
    assert koopower(*RUN, "m=auto") == 1
    assert [(mode["verdict"], mode["residual"]) for mode in result_of("run")["modes"]] == [("unresolved", None)] * 3


def paths_of_keys(node, path=()):
    for key, value in node.items() if isinstance(node, dict) else ():
        yield (*path, key)
        yield from paths_of_keys(value, (*path, key))


@pytest.mark.parametrize(("name", "read"), [("result.json", "result"), ("checkpoints/settings.json", "recipe")])
def test_a_run_with_a_key_missing_is_read_whole_or_refused(name, read):
    shutil.copytree(FIXTURES / "run_v1", "run")
    original, refused = Path("run", name).read_text(), []
    for *parents, key in paths_of_keys(json.loads(original)):
        content = json.loads(original)
        del reduce(dict.get, parents, content)[key]
        Path("run", name).write_text(json.dumps(content))
        try:
            Settings.of(getattr(RunFolder(Path("run")), read)().settings)
        except InputError:
            refused.append(key)
    assert {"seed", "precision", "rollout"} <= set(refused)


def test_the_stored_command_keeps_an_escaped_interpolation():
    np.save("a${b}.npy", circle())
    word = r"system.path='a\${b}.npy'"
    assert koopower("train", "system=file", "solver=edmd", word, "logger=none", "hydra.run.dir=run") == 0
    assert word in shlex.split(result_of("run")["command"])
