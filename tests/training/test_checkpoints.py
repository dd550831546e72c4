"""Checkpoints and the learned step. Each fixture ``checkpoint_v*`` is one iteration on Duffing, looking ahead."""

import shutil

import numpy as np
import pytest
import torch
from helpers import FIXTURES, broken, koopower, result_of

from koopower import load

pytestmark = pytest.mark.usefixtures("without_figures")


def started_over(run):
    return any("started over" in warning for warning in result_of(run)["warnings"])


@pytest.mark.parametrize("version", [3, 4])
def test_a_run_goes_on_with_the_step_that_it_stored_and_is_steered_only_if_it_was(version, monkeypatch):
    """The labels are those of a simulation."""
    shutil.copytree(FIXTURES / f"checkpoint_v{version}", "run")
    before = torch.load("run/checkpoints/last.ckpt", weights_only=True)["callbacks"]["QRRefit"]["history"]
    monkeypatch.setattr("koopower.dynamics.attractors.learn_dynamics", broken)
    assert koopower("train", "resume=run", "iterations=2") == 0
    result = result_of("run")
    assert (result["iterations"], result["steps_ahead"]) == (2, 16) and not started_over("run")
    assert ("steering" in result["aids"]) == (version == 4)
    assert result["history"][1]["loss"] == before[1]["loss"]
    labels = load("run").basins([[1, 0], [-1, 0], [3, 3], [-3, -3], [2, 0], [0, 1]])
    assert np.array_equal(labels == labels[0], [1, 0, 0, 1, 0, 1])


@pytest.mark.parametrize(
    ("run", "depended"), [("interrupted_ahead_v2", True), ("interrupted_driven_v2", True), ("run_v2", False)]
)
def test_an_earlier_checkpoint_starts_over_only_if_its_weights_depended_on_a_step(run, depended):
    shutil.copytree(FIXTURES / run, "run")
    assert koopower("train", "resume=run", "iterations=2") == 0
    assert started_over("run") == depended
    stored = torch.load("run/checkpoints/last.ckpt", weights_only=True)["koopower"]
    assert stored["format_version"] == 4 and stored["dynamics"]
