"""Every command and example in the manual runs. ``make docs`` calls this, and CONTRIBUTING.md has the conventions."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import pytest
from helpers import ROOT, koopower, result_of
from manual.outputs import complaint
from manual.shortened import REPLACEMENTS, direct, shortened

pytestmark = [pytest.mark.manual, pytest.mark.filterwarnings("ignore::koopower.KoopowerWarning")]

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES.remove(ROOT / "docs" / "gallery.md")  # its scripts have tests of their own
FENCE = re.compile(r'(?ms)^```(\w+)(?: title="([^"]+)")?\n(.*?)^```')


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


def run_commands(text, capsys):
    """Return what the commands print. A shortened one prints other numbers than a reader gets, so none of it counts."""
    printed = ""
    for line in text.replace("\\\n", " ").splitlines():
        command = direct(line)
        run_command(shortened(command))
        output = "".join(capsys.readouterr())
        if shortened(command) == command:
            printed += output
    return printed


def run_page(page, capsys):
    """Run the blocks of a page in turn, and return a complaint about each output block that is wrong."""
    names, printed, complaints = {}, "", []
    for block in blocks_of(page):
        if block.title == "output":
            complaints.append(complaint(page, block.text, printed))
        elif block.title:
            Path(block.title).parent.mkdir(parents=True, exist_ok=True)
            Path(block.title).write_text(block.text, encoding="utf-8")
        elif block.language == "python":
            exec(block.text, names)
            printed = "".join(capsys.readouterr())
        else:
            printed = run_commands(block.text, capsys) if block.language == "sh" else ""
    return "\n".join(filter(None, complaints))


@pytest.mark.parametrize("page", [page for page in PAGES if blocks_of(page)], ids=lambda page: page.stem)
def test_the_page_runs_from_top_to_bottom(page, capsys, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    shutil.copytree(ROOT / "examples", "examples")
    for name in ("train.py", "benchmarks"):
        Path(name).symlink_to(ROOT / name)
    if complaints := run_page(page, capsys):
        pytest.fail(complaints, pytrace=False)
    for result in Path().rglob("result.json"):
        assert not result_of(result.parent).get("failures")


def test_the_readme_fails_with_a_wrong_frequency(capsys, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.delenv("KOOPOWER_REWRITE", raising=False)
    example, output = next(pair for pair in pairwise(blocks_of(ROOT / "README.md")) if "3.00 Hz" in pair[1].text)
    wrong = output.text.replace("3.00 Hz", "7.50 Hz")
    Path("page.md").write_text(f'```python\n{example.text}```\n```text title="output"\n{wrong}```\n', encoding="utf-8")
    shown, printed = run_page(Path("page.md"), capsys).split("but what was printed is:")
    assert "7.50 Hz" in shown and "3.00 Hz" in printed


def test_what_a_shortened_command_prints_cannot_stand_for_what_a_reader_gets(capsys, monkeypatch):
    monkeypatch.setitem(REPLACEMENTS, "echo long", "echo short")
    assert run_commands("echo long\necho whole", capsys).split() == ["whole"]
