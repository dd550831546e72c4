"""The comparison of shown with printed output tells a wrong number from another machine's."""

from pathlib import Path

import pytest
from manual.outputs import complaint, wrong_lines

SWEEP = "run  status     iterations  seconds  residual\n0    converged  {}           {}     {}"


@pytest.mark.parametrize(
    ("shown", "printed"),
    [
        ("3.00 Hz, resolved", "3.02 Hz, resolved"),
        ("1     1   1.3%   6.9e-03", "1  0.99998  1.4%  2.1e-02"),
        ("residual 1.2e-08", "residual 3.0e-13"),
        ("theta -9.76e-05, omega 0.000262.", "theta 0.000311, omega -8e-05."),
        ("within 0.002 rad", "within 0.004 rad"),
        ("within 0.001 rad", "within 0.000 rad"),
        ("[0.   0.48 1.  ]", "[0.01 0.49 0.99]"),
        ("on 54,550 states", "called on 54,600 states."),
        ("chose delays=63 … about 3.15", "chose delays=64 and stride=1: the period is about 3.14 s"),
        ("Converged after 2 iterations and 2.2 s.", "Converged after 1 iteration and 31.0 s."),
        ("outputs/2026-01-02_03-04-05_678/report.html", "outputs/2031-11-12_13-14-15_999/report.html"),
        (SWEEP.format(3, 0.08, 0.697), SWEEP.format(5, 1.52, 0.697)),
    ],
)
def test_what_another_machine_may_print_passes(shown, printed):
    assert wrong_lines(shown, printed) == []


@pytest.mark.parametrize(
    ("shown", "printed"),
    [
        ("7.50 Hz, resolved", "3.00 Hz, resolved"),
        ("3.00 Hz, resolved", "13.00 Hz, resolved"),
        ("3.00 Hz, resolved", "3.00 Hz, unresolved"),
        ("3.00 Hz, resolved", ""),
        ("0.50", "-0.50"),
        ("within 0.002 rad", "within 0.040 rad"),
        ("0.946+0.307j", "0.946-0.307j"),
        ("2 basins", "3 basins"),
        ("[0. 1.]", "[1. 0.]"),
        ("time,x0", "time,x1"),
        ("timescale 3.174 s", "timescale 6.2 s"),
        ("residual 6.9e-03", "residual 2.0e-01"),
        ("residual 1.2e-08", "residual 1.2e-04"),
        ("mode 1 … 5.0 Hz", "mode 1 is at 9.0 Hz\nmode 2 is at 5.0 Hz"),
        (SWEEP.format(3, 0.08, 0.697), SWEEP.format(3, 0.08, 0.301)),
    ],
)
def test_another_answer_fails(shown, printed):
    assert wrong_lines(shown, printed) == shown.splitlines()[-1:]


def test_rewriting_mends_the_wrong_lines_and_names_one_that_is_gone(monkeypatch):
    page, fenced = Path("page.md"), 'It is 7.50 Hz.\n\n```text title="output"\n{}```\n'
    shown = "7.50 Hz, … resolved\n…\nThe share is 50%.\nIt has 2 basins.\nZzz\n"
    printed = "3.00 Hz, which is resolved\nThe share is 51%.\nIt has 2 clear basins.\n"
    page.write_text(fenced.format(shown), encoding="utf-8")
    monkeypatch.delenv("KOOPOWER_REWRITE", raising=False)
    assert "7.50 Hz" in complaint(page, shown, printed)
    assert page.read_text(encoding="utf-8") == fenced.format(shown)

    monkeypatch.setenv("KOOPOWER_REWRITE", "1")
    assert complaint(page, shown, printed).startswith("page.md shows:\nZzz\nbut")
    mended = "3.00 Hz, … resolved\n…\nThe share is 50%.\nIt has 2 clear basins.\nZzz\n"
    assert page.read_text(encoding="utf-8") == fenced.format(mended)
