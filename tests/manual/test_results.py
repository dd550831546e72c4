"""The examples in the manual that have known answers give them."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import ROOT, fit, koopower, result_of
from statsmodels.datasets import sunspots

from koopower import load

pytestmark = [
    pytest.mark.manual,
    pytest.mark.filterwarnings("ignore::koopower.KoopowerWarning"),
    pytest.mark.usefixtures("without_figures"),
]


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"))


def test_the_sunspot_walk_through(capsys):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(["bash", "-ec", "".join(blocks("sunspots.md", "sh"))], check=True, env=os.environ | {"PATH": path})
    cycle = result_of("outputs/sunspots")["modes"][1]
    assert (round(cycle["period"]), cycle["verdict"]) == (11, "approximate")
    assert pd.read_csv("next_cycle.csv").YEAR.tolist() == list(range(2009, 2020))
    exec(*blocks("sunspots.md", "python"), {})
    assert capsys.readouterr().out == "11 years\n"


def test_the_sunspot_cycle_is_within_five_percent_of_eleven_years():
    model, _ = fit(sunspots.load().data.SUNACTIVITY.to_numpy(), 5, delays=12, iterations=None, epochs=None)
    assert model.modes[1].period == pytest.approx(11, rel=0.05)


def test_the_custom_simulator_has_the_modes_of_its_linearisation():
    shutil.copytree(ROOT / "examples", "examples")
    assert koopower(*shlex.split(*blocks("simulators.md", "sh"))[1:], "hydra.run.dir=run") == 0
    mode = result_of("run")["modes"][1]
    assert mode["period"] == pytest.approx(6.315, rel=0.005) and mode["timescale"] == pytest.approx(10, rel=0.02)


def test_the_estimator_example(capsys):
    exec(blocks("python.md", "python")[0], {})
    assert capsys.readouterr().out == "3.1416 resolved\n"


def run_example(title, file=None):
    """Save the example under this heading of extending.md as ``file``, run its command, and return the result."""
    section = (ROOT / "docs" / "extending.md").read_text(encoding="utf-8").split(f"## {title}\n")[1].split("\n## ")[0]
    *sources, command = re.findall(r'(?s)```\w+(?: title="[^"]+")?\n(.*?)```', section)
    assert len("".join([*sources, command]).splitlines()) < 20
    if file:
        assert f"`{file}`" in section
        Path(file).parent.mkdir(parents=True, exist_ok=True)
        Path(file).write_text(*sources)
    assert koopower(*shlex.split(command)[1:], "hydra.run.dir=run") == 0
    return result_of("run")


def test_the_example_of_an_own_network():
    run_example("A network", "nets.py")
    model = load("run", network=runpy.run_path("nets.py")["build"])
    assert model.eigenvalues == pytest.approx([1, 0.9, 0.81], abs=0.01)


def test_the_example_of_an_own_callback():
    result = run_example("A callback", "hooks.py")
    assert result["iterations"] == 1 and "stopped the run" in result["warnings"][0]


def test_the_example_of_an_own_logger(capsys):
    run_example("A logger", "logs.py")
    assert re.findall(r"iteration (\d): score", capsys.readouterr().out) == ["0", "1", "2", "3"]


def test_the_example_of_an_own_system_file():
    shutil.copytree(ROOT / "examples", "examples")
    result = run_example("A system file", "my_conf/system/mine.yaml")
    assert result["name"] == "mine" and result["modes"][1]["period"] == pytest.approx(6.315, rel=0.005)


def test_the_example_of_an_own_optimiser():
    result = run_example("An optimiser, and arguments of the Trainer")
    assert result["modes"][1]["eigenvalue"] == pytest.approx([0.9, 0], abs=0.01)


def test_links_between_pages_lead_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    links = [
        page.parent / link
        for page in pages
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert links and [link for link in links if not link.exists()] == []
