"""Inputs on the command line: files, simulators, resuming, several processes, forecasts and control."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import driven_rows, eigenvalues_of, koopower, result_of, start
from numpy.testing import assert_allclose

from koopower import load
from koopower.training import datamodule

BRIEF = ("solver=fast", "widths=[8]", "epochs=10", "iterations=1", "logger=none")
INPUTS = np.random.default_rng(0).uniform(-1, 1, (600, 1))
ROWS = driven_rows(lambda x, u: 0.8 * x + np.tanh(x) * u / 4 + u, INPUTS, 1)
PLANT = "import numpy as np\ndef field(x, u):\n    return np.column_stack([x[:, 1], u[:, 0] - x[:, 0] - x[:, 1]])\n"


def test_a_file_with_inputs_is_analyzed_and_forecast_with_a_band(capsys):
    frame = pd.DataFrame({"time": np.arange(600) / 2, "pump": INPUTS[:, 0], "level": ROWS[:, 0]})
    frame[:500].to_csv("data.csv", index=False)
    frame[499:509][["time", "pump"]].to_csv("planned.csv", index=False)
    assert koopower("analyze", "data.csv", "inputs=pump", *BRIEF, "hydra.run.dir=run") == 0
    assert "held at pump = 0" in capsys.readouterr().out and Path("run/figures/free_run.png").exists()
    assert result_of("run")["reference_input"] == {"pump": 0} and result_of("run")["columns"] == ["level"]

    assert koopower("forecast", "run", "--inputs", "planned.csv", "--interval", "0.8", "-o", "out.csv") == 0
    forecast = pd.read_csv("out.csv")
    assert_allclose(forecast[["time", "level"]], frame[500:510][["time", "level"]], atol=0.02)
    assert (forecast.level_low < forecast.level).all() and (forecast.level < forecast.level_high).all()
    assert koopower("forecast", "run") == 2 and "--inputs" in capsys.readouterr().err
    assert koopower("forecast", "run", "--inputs", "planned.csv", "--steps", 11) == 2

    plans = frame[:509], frame[500:509][::-1], frame[499:509][["pump"]], frame[:509][["pump"]], frame[499:509]
    for plan in plans:
        plan.to_csv("planned.csv", index=False)
        assert koopower("forecast", "run", "--inputs", "planned.csv", "-o", "out.csv") == 0
        assert_allclose(pd.read_csv("out.csv").level, forecast.level)
    frame[499:509][["time", "level"]].to_csv("planned.csv", index=False)
    assert koopower("forecast", "run", "--inputs", "planned.csv") == 2 and "inputs (pump)" in capsys.readouterr().err
    frame[499:509].drop(503).to_csv("planned.csv", index=False)
    assert koopower("forecast", "run", "--inputs", "planned.csv", "--steps", 9) == 2


@pytest.mark.slow
def test_resuming_streaming_and_two_processes_give_the_same_model(monkeypatch):
    np.save("data.npy", np.hstack([INPUTS, ROWS]))
    keys = ["system=file", "system.path=data.npy", "system.inputs=[0]", "m=2", "widths=[8]", "epochs=20", "logger=none"]
    keys += ["trainer.precision=64-true"]
    ranks = start(*keys, "iterations=2", "trainer.devices=2", "hydra.run.dir=ranks")
    assert koopower("train", *keys, "iterations=2", "hydra.run.dir=whole") == 0
    monkeypatch.setattr(datamodule, "CACHE_BYTES", 0)
    assert koopower("train", *keys, "iterations=1", "hydra.run.dir=resumed") == 0
    assert koopower("train", "resume=resumed", "iterations=2") == 0
    assert ranks.wait(120) == 0, ranks.stderr.read()

    assert eigenvalues_of("whole")[1] == pytest.approx(0.8, abs=0.01)
    for run in ("resumed", "ranks"):
        assert_allclose(eigenvalues_of(run), eigenvalues_of("whole"), atol=1e-5)
        forecasts = (load(one).predict(ROWS[:1], 9, inputs=INPUTS[:9]) for one in (run, "whole"))
        assert_allclose(*forecasts, atol=1e-4)


def test_a_simulator_of_ones_own_resumes_and_is_controlled_only_when_named_again(capsys):
    Path("plant.py").write_text(PLANT)
    plant = "system.vector_field=plant.py:field"
    keys = ["system=custom", plant, "system.dt=0.2", "system.box=[[-1,1],[-1,1]]", "system.input_box=[[-2,2]]", "N=300"]
    assert koopower("train", *keys, *BRIEF, "hydra.run.dir=run") == 0
    assert koopower("train", "resume=run", "iterations=2") == 0
    assert_allclose(eigenvalues_of("run")[1], np.exp(0.2 * (-0.5 + 0.75**0.5 * 1j)), atol=1e-5)

    control = ["control", "run", "--start", "-1,0", "--target", "0.5,0", "--steps", 30, "--horizon", 10]
    assert koopower(*control) == 2 and "plant.py:field" in capsys.readouterr().err
    assert koopower(*control, plant, "--target", "0") == 2 and "--target" in capsys.readouterr().err
    assert koopower(*control, plant) == 0 and Path("run/figures/control.png").exists()
    loop = pd.read_csv("run/control.csv")
    assert loop.x0.iloc[-1] == pytest.approx(0.5, abs=0.02) and loop.u.abs().max() <= 2
