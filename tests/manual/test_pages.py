"""Every command and example in the manual runs. ``make docs`` calls this, and CONTRIBUTING.md has the conventions."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
from helpers import ROOT, koopower, left_out, result_of
from manual.shortened import shortened

pytestmark = [pytest.mark.manual, pytest.mark.filterwarnings("ignore::koopower.KoopowerWarning")]

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES.remove(ROOT / "docs" / "gallery.md")  # its scripts have tests of their own
FENCE = re.compile(r'(?ms)^```(\w+)(?: title="([^"]+)")?\n(.*?)^```')
NUMBER = re.compile(r"[-+]?\d[\d,]*\.?\d*(?:e[-+]?\d+)?")


@dataclass
class Block:
    language: str
    title: str
    text: str


def blocks_of(page):
    return [Block(*found) for found in FENCE.findall(page.read_text(encoding="utf-8"))]


def run_command(line):
    """koopower's own commands run in this process, which spares each of them its imports."""
    words = shlex.split(line, comments=True)
    if words[:2] == ["python", "train.py"]:
        words[:2] = ["koopower", "train"]
    if words[:1] == ["koopower"] and not {"-m", "|", ">"} & set(words) and "trainer.devices" not in line:
        assert koopower(*words[1:]) == 0, line
        return
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(["bash", "-ec", line], env=os.environ | {"PATH": path}, stdout=subprocess.PIPE, text=True)
    print(done.stdout)
    assert done.returncode == 0, line


def without_numbers(text):
    return " ".join(NUMBER.sub("#", text).split())


def assert_printed(shown, printed):
    """Each line that a page shows was printed. Numbers may differ, as they do from one machine to another."""
    for line in shown.splitlines():
        for part in line.split("…"):
            assert without_numbers(part) in without_numbers(printed), f"{part!r} is not in:\n{printed}"


@pytest.mark.parametrize("page", [page for page in PAGES if blocks_of(page)], ids=lambda page: page.stem)
def test_the_page_runs_from_top_to_bottom(page, capsys, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    shutil.copytree(ROOT / "examples", "examples")
    for name in ("train.py", "benchmarks"):
        Path(name).symlink_to(ROOT / name)
    names, printed = {}, ""
    for block in blocks_of(page):
        if block.title == "output":
            assert_printed(block.text, printed)
        elif block.title:
            Path(block.title).parent.mkdir(parents=True, exist_ok=True)
            Path(block.title).write_text(block.text, encoding="utf-8")
        elif block.language == "python":
            exec(block.text, names)
        elif block.language == "sh":
            for line in block.text.replace("\\\n", " ").splitlines():
                run_command(shortened(line))
        printed = printed if block.title else "".join(capsys.readouterr())
    for result in Path().rglob("result.json"):
        assert not left_out(result_of(result.parent)["warnings"])
