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
