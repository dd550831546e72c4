"""An output that the user names replaces neither an input nor a file of any run."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import FIXTURES, circle, koopower

from koopower import InputError
from koopower.cli.folder import require_harmless

pytestmark = pytest.mark.usefixtures("without_figures")
LINEAR = ("solver=edmd", "solver.degree=1", "m=3", "logger=none", "hydra.run.dir=run")


def refuses(output, run="run", read=()):
    try:
        require_harmless(Path(output), Path(run), [*map(Path, read)])
    except InputError as error:
        return "Choose another --output" in str(error)
    return False


@pytest.mark.parametrize("run", ["run", "run/model.safetensors", "latest"])
def test_no_name_or_link_of_a_recording_or_of_a_runs_file_is_an_output(run):
    for name in ("part1.csv", "part2.csv", "other.csv", "next.csv"):
        np.savetxt(name, circle(), delimiter=",")
    assert koopower("train", "system=file", "system.path=part*.csv", *LINEAR) == 0
    shutil.copytree(FIXTURES / "sweep_v1", "sweep")
    shutil.copy("run/model.safetensors", "saved.safetensors")
    os.symlink("run/model.safetensors", "latest")
    os.symlink("part1.csv", "soft.csv")
    os.link("run/result.json", "hard.csv")
    os.symlink("sweep/1/checkpoints", "linked")
    harmful = [
        *("part2.csv", "other.csv", "soft.csv", "hard.csv", "run/../part1.csv", "run/model.safetensors"),
        *("run/checkpoints/last.ckpt", "run/figures/basins.png", "run/control.csv", "saved.safetensors"),
        *("sweep/0/result.json", "sweep/summary.csv", "linked/settings.json"),
    ]
    harmless = ["next.csv", "new.csv", "run/next.csv", "sweep/0/next.nc", "summary.csv", "modes.nc"]
    assert [name for name in harmful + harmless if refuses(name, run, ["other.csv"])] == harmful


@pytest.mark.parametrize(("file", "target"), [("as_file.py", "as_file.py:step"), ("as_module.py", "as_module:step")])
def test_the_runs_simulator_is_no_output(file, target):
    Path(file).write_text("def step(states):\n    return states * [0.9, 0.7]\n")
    assert koopower("train", "system=custom", f"system.map={target}", "system.mean=[0,0]", "N=200", *LINEAR) == 0
    assert refuses(file)
