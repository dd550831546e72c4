"""A run on one CPU is the same on a node of a cluster, and beside GPUs."""

from pathlib import Path

import pytest
import torch
from helpers import koopower, result_of
from pytorch_lightning.utilities import rank_zero_only
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

pytestmark = pytest.mark.usefixtures("without_figures")
BRIEF = ("train", "system=tanh", "N=200", "iterations=2", "epochs=3")


def test_a_lone_run_in_a_later_task_of_slurm_writes_its_logs(monkeypatch):
    monkeypatch.setenv("SLURM_PROCID", "1")
    monkeypatch.setattr(rank_zero_only, "rank", 1)  # as Lightning sets it from that variable, when it is imported
    assert koopower(*BRIEF, "hydra.run.dir=board") == koopower(*BRIEF, "logger=csv", "hydra.run.dir=table") == 0
    events = EventAccumulator("board/tensorboard").Reload()
    assert [event.step for event in events.Scalars("fit/score")] == [0, 1, 2, 3] and events.Scalars("result/score")
    assert "result/score" in Path("table/csv/version_0/metrics.csv").read_text()
    assert rank_zero_only.rank == 1


@pytest.mark.parametrize("solver", ["adamw", "fast"])
def test_a_fit_on_the_cpu_neither_initialises_nor_reseeds_a_gpu(solver, monkeypatch):
    touched = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **keys: torch.device("cuda"))
    calls = ["cuda._lazy_init", "cuda.random._lazy_init", "cuda.random._lazy_call", "accelerator.current_stream"]
    for name in calls:
        monkeypatch.setattr(f"torch.{name}", lambda *arguments, name=name, **keys: touched.append(name))
    assert koopower(*BRIEF, f"solver={solver}", "hydra.run.dir=run") == 0
    assert touched == [] and result_of("run")["iterations"] == 2
