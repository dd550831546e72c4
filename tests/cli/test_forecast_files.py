from pathlib import Path

import numpy as np
import pytest
from helpers import circle, koopower, result_of


def test_a_forecast_overwrites_neither_the_runs_recording_nor_its_model(without_figures, monkeypatch):
    Path("trial [2]").mkdir()
    monkeypatch.chdir("trial [2]")
    np.savetxt("a1.csv", circle(), delimiter=",")
    np.savetxt("other.csv", circle(phase=1), delimiter=",")
    assert koopower("analyze", "a*.csv", "hydra.run.dir=run") == 0
    assert result_of("run")["modes"][1]["period"] == pytest.approx(10 * np.pi)
    for file in map(Path, ("a1.csv", "run/model.safetensors")):
        before = file.read_bytes()
        assert koopower("forecast", "run", "other.csv", "-o", file) == 2
        assert file.read_bytes() == before


def test_a_forecast_spares_the_recording_of_a_project_that_was_moved(without_figures, monkeypatch, tmp_path):
    Path("before").mkdir()
    monkeypatch.chdir("before")
    for name in ("data.csv", "other.csv"):
        np.savetxt(name, circle(), delimiter=",")
    assert koopower("analyze", "data.csv", "hydra.run.dir=run") == 0
    monkeypatch.chdir((tmp_path / "before").rename(tmp_path / "after"))
    assert koopower("forecast", "run", "other.csv", "-o", "data.csv") == 2
    assert len(np.loadtxt("data.csv", delimiter=",")) == 400
    assert [koopower("forecast", "run", "other.csv", "-o", "next.csv") for _ in range(2)] == [0, 0]


def test_a_file_in_the_place_of_a_folder_is_named_as_such(capsys):
    Path("data.csv").write_text("1\n")
    assert koopower("summarize", "data.csv") == 2 and "data.csv is a file" in capsys.readouterr().err
