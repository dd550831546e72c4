"""The examples in the docs run as they are written."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import ROOT, koopower, result_of

pytestmark = pytest.mark.filterwarnings("ignore::koopower.KoopowerWarning")


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"))


def test_the_sunspot_walk_through(capsys):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(["bash", "-ec", "".join(blocks("sunspots.md", "sh"))], check=True, env=os.environ | {"PATH": path})
    assert result_of("outputs/sunspots")["modes"][1]["period"] == pytest.approx(11, rel=0.05)
    assert pd.read_csv("next_cycle.csv").YEAR.tolist() == list(range(2009, 2020))
    exec(*blocks("sunspots.md", "python"), {})
    assert capsys.readouterr().out == "10.6 years\n"


def test_the_custom_simulator_has_the_modes_of_its_linearisation():
    shutil.copytree(ROOT / "examples", "examples")
    assert koopower(*shlex.split(*blocks("simulators.md", "sh"))[1:], "hydra.run.dir=run") == 0
    mode = result_of("run")["modes"][1]
    assert mode["period"] == pytest.approx(6.315, rel=0.005) and mode["timescale"] == pytest.approx(10, rel=0.02)


def test_the_estimator_example(capsys):
    exec(*blocks("python.md", "python"), {})
    assert capsys.readouterr().out == "3.1416 resolved\n"


def test_links_between_pages_lead_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    links = [
        page.parent / link
        for page in pages
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert links and [link for link in links if not link.exists()] == []
