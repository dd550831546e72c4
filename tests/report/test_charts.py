from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from helpers import FIXTURES

from koopower import InputError
from koopower.report.chart import (
    Arrow,
    Axis,
    Band,
    Chart,
    Note,
    Panel,
    Scale,
    Series,
    Shading,
    Style,
    read_charts,
    write_charts,
)
from koopower.report.curves import eigenvalues
from koopower.report.drawing import drawn
from koopower.report.result import read_result

X = np.arange(3.0)
EVERY_MARK = Chart(
    [
        Panel(
            "title",
            Axis("x", limits=(np.float32(0), 2.0), ticks=["a", "b", "c"]),
            Axis("y", log=True),
            Shading(
                X, X[:2], np.array([[1j, np.nan, 2], [3, 4, 5]], np.complex64), Scale.of_labels({"one": "#000000"})
            ),
            bands=[Band(X, X, X + 1, name="band")],
            series=[Series(X, X**2, Style.STARS, name="series")],
            arrows=[Arrow((0.0, 1.0), (2.0, 3.0), 1.5, "#ffffff")],
            notes=[Note(1.0, 2.0, "note")],
        )
    ],
    wide=True,
)


@pytest.mark.parametrize("path", [Path("charts.npz"), FIXTURES / "charts_v1" / "charts.npz"])
def test_charts_open_whole_as_written_now_and_in_version_1(path):
    write_charts(Path("charts.npz"), {"all": EVERY_MARK})
    np.testing.assert_equal(asdict(read_charts(path)["all"]), asdict(EVERY_MARK))


def test_a_newer_a_cut_and_a_pickled_file_are_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("koopower.report.chart.FORMAT_VERSION", 2)
        write_charts(Path("newer.npz"), {})
    Path("cut.npz").write_bytes(Path("newer.npz").read_bytes()[:100])
    np.savez("pickled.npz", outline=np.array([{}], dtype=object))
    for name, message in {"newer": "Upgrade", "cut": "damaged", "pickled": "damaged"}.items():
        with pytest.raises(InputError, match=message):
            read_charts(Path(f"{name}.npz"))


def test_moduli_near_1_are_labelled_in_full_and_long_names_leave_room_for_the_panel():
    long = Axis(ticks=["begin" + 200 * "m" + "end", "b", "c"])
    figure = drawn(Chart([Panel("", long, Axis(), series=[Series(X, 1 + 1e-5 * X)])]))
    figure.draw_without_rendering()
    (axes,) = figure.axes
    assert [float(label.get_text()) for label in axes.get_yticklabels()] == pytest.approx(axes.get_yticks())
    assert axes.get_xticklabels()[0].get_text() == "beginmmmm…mmmmmmend" and axes.get_position().width > 0.6


def test_the_legend_of_the_eigenvalues_lies_outside_the_axes():
    result = read_result(FIXTURES / "run_v1" / "result.json")
    figure = drawn(eigenvalues(result.eigenvalues, result.modes))
    figure.draw_without_rendering()
    (axes,) = figure.axes
    assert not axes.get_legend().get_window_extent().overlaps(axes.get_window_extent())
