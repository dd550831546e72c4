"""A user's own network, callback, logger, optimiser and Trainer arguments, on the command line."""

import itertools
import shlex
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import circle, eigenvalues_of, koopower, result_of, start
from numpy.testing import assert_allclose
from pytorch_lightning.accelerators import MPSAccelerator
from pytorch_lightning.callbacks import timer

from koopower import InputError, KoopowerWarning, load
from koopower.imports import import_callable

pytestmark = pytest.mark.usefixtures("without_figures")
BRIEF = ("train", "system=tanh", "N=300", "iterations=2", "epochs=20", "++solver.tolerance=0")
OWN_NETWORK = ("network=custom", "network.factory=nets.py:build")
NETS = """
from pathlib import Path
from torch import nn

Path("imported").touch()

def build(n):
    return nn.Sequential(nn.Linear(n, 16), nn.BatchNorm1d(16), nn.Tanh(), nn.Dropout(0.05), nn.Linear(16, 8), nn.Tanh())

def smooth(n):
    return nn.Sequential(nn.Linear(n, 16), nn.LayerNorm(16), nn.Tanh())
"""
MIDWAY = """
import numpy as np
import pytorch_lightning as pl

class Midway(pl.Callback):
    def on_train_epoch_end(self, trainer, module):
        trainer.should_stop = trainer.current_epoch == 25

    def state_dict(self):
        return {"best": np.float64(1)}
"""


def losses(folder):
    return [record["loss"] for record in result_of(folder)["history"][1:]]


@pytest.fixture(autouse=True)
def _write_the_networks(_work_in_a_scratch_folder):
    Path("nets.py").write_text(NETS)


def test_a_run_with_an_own_network_resumes_exactly_but_only_when_its_code_is_named_again(capsys):
    assert koopower(*BRIEF, *OWN_NETWORK, "iterations=3", "hydra.run.dir=whole") == 0
    assert koopower(*BRIEF, *OWN_NETWORK, "hydra.run.dir=run") == 0
    Path("imported").unlink()
    capsys.readouterr()

    assert koopower("train", "resume=run", "iterations=3") == 2
    offered = capsys.readouterr().err.partition("run: koopower ")[2]
    assert koopower("report", "run") == 0
    with pytest.raises(InputError, match="network=build"):
        load("run")
    assert not Path("imported").exists()

    assert koopower(*shlex.split(offered), "iterations=3") == 0
    assert result_of("run")["history"] == result_of("whole")["history"]


def test_forecast_asks_for_an_own_network_and_refuses_another(capsys):
    rows = circle(402)
    np.save("rows.npy", rows[:400])
    recording = ("system=file", "system.path=rows.npy", "m=3", "iterations=1", "epochs=5")
    assert koopower("train", *recording, *OWN_NETWORK, "hydra.run.dir=run") == 0
    forecast = ("forecast", "run", "--steps", 2, "-o", "next.csv")
    assert koopower(*forecast) == 2 and "network.factory=" in capsys.readouterr().err
    assert koopower(*forecast, "network.factory=nets.py:smooth") == 2 and "that built it" in capsys.readouterr().err
    assert koopower(*forecast, "network.factory=nets.py:build") == 0
    assert_allclose(pd.read_csv("next.csv").iloc[:, -2:], rows[400:], atol=1e-4)


@pytest.mark.slow
def test_two_processes_train_an_own_network_as_one_does():
    words = (*BRIEF[1:], "network=custom", "network.factory=nets.py:smooth", "trainer.precision=64", "logger=csv")
    process = start(*words, "trainer.devices=2", "hydra.run.dir=two")
    assert koopower("train", *words, "hydra.run.dir=one") == 0
    _, err = process.communicate(timeout=120)
    assert process.returncode == 0, err
    assert_allclose(losses("two"), losses("one"), rtol=1e-5)
    model = load("two", network=import_callable("network", "nets.py:smooth"))
    assert np.array_equal(model.eigenvalues, eigenvalues_of("two"))


def test_the_csv_logger_has_a_row_for_each_iteration_and_none_leaves_no_log():
    assert koopower(*BRIEF, "logger=csv", "hydra.run.dir=run") == 0
    table = pd.read_csv("run/csv/version_0/metrics.csv").dropna(subset="fit/score")
    assert table.step.tolist() == [0, 1, 2, 3]  # the last is the result
    assert_allclose(table["fit/loss"][1:3], losses("run"), rtol=1e-6)
    assert koopower(*BRIEF, "logger=none", "hydra.run.dir=quiet") == 0
    assert not Path("quiet/tensorboard").exists() and not Path("quiet/csv").exists()


@pytest.mark.parametrize("solver", ["adamw", "fast", "paper"])
def test_lightnings_early_stopping_and_checkpoint_callbacks_see_each_iteration(solver):
    early = "{_target_:pytorch_lightning.callbacks.EarlyStopping,monitor:fit/loss,min_delta:9,patience:1}"
    keep = "{_target_:pytorch_lightning.callbacks.ModelCheckpoint,monitor:fit/score}"
    words = (f"solver={solver}", "logger=none", "iterations=9", f"+callbacks.early={early}", f"+callbacks.keep={keep}")
    assert koopower(*BRIEF, *words, "hydra.run.dir=run") == 0
    assert result_of("run")["iterations"] == 2 and "stopped the run" in result_of("run")["warnings"][0]
    assert len(list(Path("run/checkpoints").glob("epoch*.ckpt"))) == 1


def test_a_stop_within_a_fit_and_a_callbacks_numpy_state_leave_a_run_that_resumes_exactly():
    Path("midway.py").write_text(MIDWAY)
    assert koopower(*BRIEF, "iterations=3", "hydra.run.dir=whole") == 0
    with pytest.warns(KoopowerWarning, match="Midway is left out"):
        assert koopower(*BRIEF, "+callbacks.mine._target_=midway.Midway", "hydra.run.dir=run") == 0
    assert result_of("run")["iterations"] == 1
    other = "callbacks.mine={_target_:pytorch_lightning.Callback}"
    assert koopower("train", "resume=run", "iterations=3", other) == 0
    assert result_of("run")["history"] == result_of("whole")["history"]


def test_max_time_limits_all_fits_together(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(timer, "time", SimpleNamespace(monotonic=lambda: next(ticks)))  # some 25 in each fit
    assert koopower(*BRIEF, "iterations=9", "+trainer.max_time=00:00:01:10", "hydra.run.dir=run") == 0
    assert 1 < result_of("run")["iterations"] < 5 and "max_time" in result_of("run")["warnings"][0]


def test_an_own_optimizer_takes_the_steps_and_clipping_bounds_them():
    def first_layer(folder, *words):
        sgd = ("+optimizer._target_=torch.optim.SGD", "iterations=1")
        assert koopower(*BRIEF, *sgd, *words, f"hydra.run.dir={folder}") == 0
        stored = torch.load(f"{folder}/checkpoints/last.ckpt", weights_only=True)
        return stored["state_dict"]["network.perceptron.layers.0"]

    still = first_layer("still", "+optimizer.lr=0")
    free = first_layer("free", "+optimizer.lr=0.01")
    clipped = first_layer("clipped", "+optimizer.lr=0.01", "+trainer.gradient_clip_val=1e-4")
    assert 0 < (clipped - still).norm() <= 20 * 0.01 * 1e-4 < (free - still).norm()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("+trainer.max_epochs=3", "trainer.max_epochs belongs to the power iteration"),
        ("+trainer.gradient_clip_vall=3", "Did you mean 'gradient_clip_val'"),
        ("+trainer.max_time=60", "trainer.max_time=60"),
        ("solver=edmd +optimizer._target_=torch.optim.SGD", "makes no fits"),
        ("trainer.accelerator=mps", "has no float64"),
        ("network=custom", "network.factory=nets.py:build"),
        ("network=custom network.factory=nets.py:biuld", "build"),
        ("network=custom network.factory=nets.py:build solver=edmd", "cannot train yours"),
        ("network=custom network.factory=math.sqrt", "returned a float"),
        ("+callbacks.mine._target_=collections.Counter", "Name a subclass of pytorch_lightning's Callback"),
        ("+callbacks.mine._target_=nowhere.Mine", "cannot be imported"),
        ("+optimizer._target_=torch.optim.SGD +optimizer.speed=1", "speed"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy_and_leaves_nothing_behind(words, message, capsys):
    assert koopower("train", "system=tanh", "N=300", *words.split(), "hydra.run.dir=run") == 2
    assert message in capsys.readouterr().err and not Path("run").exists()


def test_auto_takes_the_cpu_on_a_mac(monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    assert koopower(*BRIEF, "trainer.accelerator=auto", "hydra.run.dir=run") == 0
    assert eigenvalues_of("run")[1] == pytest.approx(0.9, abs=0.01)
