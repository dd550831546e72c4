import errno
import os
import pickle
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
from helpers import FIXTURES, circle, eigenvalues_of, koopower, result_of, start
from numpy.testing import assert_allclose
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from koopower import load
from koopower.files import write_atomically

pytestmark = pytest.mark.usefixtures("without_figures")
RUN = ("system=duffing", "N=600", "widths=[16,16]", "trainer.threads=1", "++solver.patience=99")


def wait_for(path, process):
    deadline = time.monotonic() + 120
    while not Path(path).exists():
        assert process.poll() is None and time.monotonic() < deadline, process.communicate()
        time.sleep(0.02)


def curve(folder):
    events = EventAccumulator(f"{folder}/tensorboard").Reload().Scalars("residual/1")
    return [(event.step, event.value) for event in events]


@pytest.mark.parametrize(
    ("solver", "number"),
    [
        ("adamw", signal.SIGKILL),
        pytest.param("fast", signal.SIGTERM, marks=pytest.mark.slow),
        pytest.param("paper", signal.SIGINT, marks=pytest.mark.slow),
    ],
)
def test_a_stopped_run_resumes_to_the_result_and_curves_of_an_unbroken_one(solver, number):
    settings = (*RUN, f"solver={solver}", "iterations=8", "epochs=100")
    process = start(*settings, "hydra.run.dir=stopped")
    wait_for("stopped/checkpoints/last.ckpt", process)
    time.sleep(0.4)
    process.send_signal(number)
    _, err = process.communicate(timeout=120)
    if number != signal.SIGKILL:
        assert process.returncode == 128 + number and "koopower train resume=stopped" in err
        assert result_of("stopped")["status"] == "interrupted" and len(load("stopped").eigenvalues) >= 2
    Path(f"stopped/checkpoints/.{'a' * 32}.partial").write_bytes(b"half a checkpoint")
    assert koopower("train", "resume=stopped") == koopower("train", *settings, "hydra.run.dir=whole") == 0
    assert not list(Path("stopped").rglob("*.partial"))
    assert_allclose(eigenvalues_of("stopped"), eigenvalues_of("whole"), atol=1e-9)
    assert curve("stopped") == curve("whole")


def test_resume_can_raise_iterations_but_refuses_other_settings_and_data(capsys):
    rows = circle() + 0.1 * np.random.default_rng(0).standard_normal((400, 2))
    np.save("rows.npy", rows)
    settings = ("train", "system=file", "system.path=rows.npy", "epochs=10")
    assert (
        koopower(*settings, "iterations=1", "hydra.run.dir=run")
        == koopower(*settings, "iterations=3", "hydra.run.dir=whole")
        == 0
    )
    assert koopower(*settings, "hydra.run.dir=run") == 2 and "will not be overwritten" in capsys.readouterr().err
    assert koopower("train", "resume=run", "system.lag=2") == 2 and "has system.lag=1" in capsys.readouterr().err
    assert koopower("train", "resume=run", "iterations=3", "system.path=rows.npy") == 0
    assert result_of("run")["history"] == result_of("whole")["history"]
    rows[0, 0] += 1e-9
    np.save("rows.npy", rows)
    assert koopower("train", "resume=run", "iterations=5") == 2 and "data have changed" in capsys.readouterr().err


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


def test_a_damaged_foreign_or_newer_checkpoint_is_refused_and_runs_no_code(capsys):
    shutil.copytree(FIXTURES / "run_v1", "run")
    path = Path("run/checkpoints/last.ckpt")
    content = path.read_bytes()
    writers = [
        (lambda: path.write_bytes(content[:-100]), "damaged"),
        (lambda: path.write_bytes(pickle.dumps(Trap())), "damaged"),
        (lambda: torch.save({"koopower": Trap()}, path), "more than weights"),
        (lambda: torch.save({"koopower": {"format_version": 99}}, path), "Upgrade"),
    ]
    for write, words in writers:
        write()
        assert koopower("train", "resume=run", "iterations=2") == 2 and words in capsys.readouterr().err
    assert not Path("sprung").exists()


def test_a_full_disk_leaves_the_old_file_whole(monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    write_atomically(Path("file"), "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        write_atomically(Path("file"), "new")
    assert os.listdir() == ["file"] and Path("file").read_text() == "old"


@pytest.mark.slow
def test_two_ranks_equal_one_even_after_the_death_of_one():
    settings = (*RUN, "N=601", "iterations=6", "epochs=60", "trainer.precision=64-true")
    process = start(*settings, "trainer.devices=2", "hydra.run.dir=two")
    wait_for("two/checkpoints/last.ckpt", process)
    psutil.Process(process.pid).children()[0].kill()
    process.communicate(timeout=60)
    assert process.returncode != 0
    process = start("resume=two")
    assert koopower("train", *settings, "hydra.run.dir=one") == 0
    out, _ = process.communicate(timeout=120)
    assert process.returncode == 0 and out.count("Run folder") == 1 and sorted(os.listdir()) == ["one", "two"]
    losses = [[record["loss"] for record in result_of(folder)["history"][1:]] for folder in ("one", "two")]
    assert_allclose(*losses, rtol=1e-6)
    assert_allclose(eigenvalues_of("two"), eigenvalues_of("one"), atol=1e-6)


@pytest.mark.slow
def test_sigterm_ends_a_parallel_sweep_with_its_status():
    process = start(
        "-m", *RUN, "seed=0,1,2", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "hydra.sweep.dir=sweep"
    )
    for job in (0, 1):
        wait_for(f"sweep/{job}/checkpoints/last.ckpt", process)
    process.terminate()
    process.communicate(timeout=120)
    assert process.returncode == 143 and not Path("sweep/2/result.json").exists()
    assert [result_of(f"sweep/{job}")["status"] for job in (0, 1)] == ["interrupted"] * 2
