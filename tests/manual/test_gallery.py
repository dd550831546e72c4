"""Each script of the gallery runs once, finds the true answer, draws its picture, and prints what its section shows.

With KOOPOWER_REDRAW=1, the pictures in docs/gallery/ are replaced by those just drawn.
"""

import os
import re
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT
from manual.outputs import complaint
from manual.test_pages import FENCE
from matplotlib import pyplot

pytestmark = [pytest.mark.manual, pytest.mark.filterwarnings("ignore::koopower.KoopowerWarning")]

PAGE = ROOT / "docs" / "gallery.md"
SECTIONS = {
    re.search(r"python examples/(\w+)\.py", section)[1]: section
    for section in PAGE.read_text(encoding="utf-8").split("\n## ")[1:]
}
NOT_SCRIPTS = {"pendulum"}  # a simulator, for docs/simulators.md


@pytest.fixture
def run(capfd, monkeypatch):
    """Return a function that runs a script, checks its section and its picture, and returns the script's variables."""
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    pyplot.switch_backend("agg")

    def run_script(name):
        variables = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
        printed = capfd.readouterr().out
        (shown,) = [text for _, title, text in FENCE.findall(SECTIONS[name]) if title == "output"]
        if wrong := complaint(PAGE, shown, printed):
            pytest.fail(wrong, pytrace=False)
        assert pyplot.imread(f"{name}.png").std() > 0
        if os.environ.get("KOOPOWER_REDRAW") == "1":
            shutil.copy(f"{name}.png", ROOT / "docs" / "gallery")
        return variables

    yield run_script
    pyplot.close("all")


def test_each_script_has_a_section_with_its_picture_and_its_source():
    assert set(SECTIONS) == {script.stem for script in ROOT.glob("examples/*.py")} - NOT_SCRIPTS
    for name, section in SECTIONS.items():
        assert f"(gallery/{name}.png)" in section and f"<!-- source: examples/{name}.py -->" in section


def test_tanh_has_the_eigenpairs_of_koenigs(run):
    script = run("paper_tanh")
    assert script["model"].eigenvalues == pytest.approx([1, 0.9, 0.81], abs=1e-3)
    assert script["learned"] == pytest.approx(script["factor"] * script["exact"], abs=0.01)


def test_the_basins_of_duffing_are_those_of_simulation(run):
    assert run("paper_duffing")["wrong"].mean() < 0.005


def test_the_vibration_has_its_frequencies_and_damping_ratios(run):
    frequencies, dampings = np.transpose(run("vibration")["found"])
    assert frequencies == pytest.approx([3, 7.5], rel=0.005)
    assert dampings == pytest.approx([0.02, 0.005], rel=0.2)


def test_the_seasons_last_a_year(run):
    script = run("seasons")
    assert script["periods"] == pytest.approx([365.25, 365.25 / 2], rel=0.01)
    assert np.abs(script["errors"]).mean() < 2


def test_the_flow_field_has_the_harmonics_of_its_drift(run):
    assert run("flow_field")["periods"] == pytest.approx(2.37 / np.arange(1, 5), rel=1e-3)


def test_the_molecule_has_the_populations_of_boltzmann(run):
    script = run("molecule")
    assert sorted(script["model"].basins(script["wells"])) == [0, 1, 2, 3]
    assert script["populations"] == pytest.approx(script["exact"], abs=0.06)


def test_the_pendulum_is_swung_up(run):
    angles = run("swing_up")["angles"]
    assert abs(angles[0]) > 1 and np.abs(angles[-20:]).max() < 0.05


def test_an_own_network_finds_the_period_of_van_der_pol(run):
    assert run("own_network")["model"].modes[1].period == pytest.approx(6.6633, rel=0.005)


def test_the_sweep_logs_every_iteration_and_its_default_rate_finds_the_period(run):
    periods = run("sweep")["periods"]
    assert [len(curve) for curve in periods.values()] == [12, 12]
    assert periods["0.02"][-1] == pytest.approx(6.6633, rel=0.03)
