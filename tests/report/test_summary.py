import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES

from koopower import InputError
from koopower.errors import Status
from koopower.report.chart import Style
from koopower.report.result import FailedJob, read_result
from koopower.report.summary import Summary, View

STORED = read_result(FIXTURES / "run_v1" / "result.json")


def run(residual, *overrides, aids=(), **fields):
    modes = [STORED.modes[0], replace(STORED.modes[1], residual=residual)]
    return replace(STORED, modes=modes, overrides=list(overrides), aids=list(aids), **fields)


def summary(*results):
    return Summary.of({str(number): result for number, result in enumerate(results)})


def grid():
    """The residual is factor × (1, 2 or 9) / N."""
    return summary(*(
        run(factor * luck / count, "system=tanh", f"N={count}", f"widths={widths}", f"seed={seed}")
        for count in (1000, 10, 100)
        for widths, factor in (("[16]", 1), ("[8]", 5))
        for seed, luck in enumerate((2, 9, 1))
    ))  # fmt: skip


def test_each_width_has_a_line_through_the_medians_and_a_band_over_the_seeds_on_log_axes():
    (panel,) = grid().chart(View()).panels
    assert (panel.x.name, panel.x.log, panel.y.log) == ("N", True, True) and "3 seeds" in panel.title
    assert [line.name for line in panel.series] == ["widths=[8]", "widths=[16]"]
    for line, band, factor in zip(panel.series, panel.bands, (5, 1), strict=True):
        assert line.x.tolist() == band.x.tolist() == [10, 100, 1000]
        assert np.allclose([band.low, line.y, band.high], factor * np.outer([1, 2, 9], 1 / line.x))


def test_the_view_chooses_the_axis_the_measure_and_the_lines():
    (panel,) = grid().chart(View(x="widths", y=["iterations"], by="N")).panels
    assert panel.x.ticks == ["[8]", "[16]"] and not panel.y.log
    assert [line.name for line in panel.series] == ["N=10", "N=100", "N=1000"]
    assert all((line.y == STORED.iterations).all() for line in panel.series)


def test_only_seeds_share_a_point_and_a_third_key_gets_panels():
    results = [run(m * n * w, f"m={m}", f"N={n}", f"w={w}") for m in (1, 2) for n in (1, 2, 3) for w in (1, 7)]
    panels = summary(*results).chart(View()).panels
    assert [panel.title for panel in panels] == ["w=1", "w=7"]
    assert [line.y.tolist() for line in panels[1].series] == [[7, 14, 21], [14, 28, 42]]


def test_runs_that_differ_in_a_key_that_goes_with_the_axis_share_no_point():
    found = summary(*(run(degree, f"N={n}", f"degree={degree}") for n, degree in [(1, 2), (1, 3), (5, 6), (5, 8)]))
    (panel,) = found.chart(View(x="N")).panels
    assert (panel.series[-1].x.tolist(), panel.series[-1].y.tolist()) == ([1, 1, 5, 5], [2, 3, 6, 8])
    assert not panel.bands and "seeds" not in panel.title


def test_lists_of_numbers_are_put_in_order_and_lists_of_names_are_not():
    numbers = summary(*(run(1, f"betas=[{beta},0.99]") for beta in (0.9, 0.85, 0.97))).chart(View()).panels[0]
    assert numbers.x.ticks == ["[0.85,0.99]", "[0.9,0.99]", "[0.97,0.99]"]
    assert summary(run(1, "v=[z,a]"), run(1, "v=[b]")).chart(View()).panels[0].y.ticks == ["[z,a]", "[b]"]


def test_keys_that_a_search_draws_anew_each_get_an_axis():
    draws = np.random.default_rng(0).uniform(1, 2, (5, 2))
    panels = summary(*(run(a, f"a={a}", f"b={b}") for a, b in draws)).chart(View()).panels
    assert [(panel.x.name, len(panel.series[0].x)) for panel in panels] == [("a", 5), ("b", 5)]


def test_names_get_rows_of_dots_in_the_order_of_the_sweep_and_zero_is_not_lost_on_a_log_axis():
    (panel,) = summary(run(1, "solver=paper"), run(0.01, "solver=adamw"), run(0, "solver=fast")).chart(View()).panels
    (dots,) = (series for series in panel.series if series.style == Style.DOTS)
    assert panel.y.ticks == ["paper", "adamw", "fast"] and panel.x.log
    assert dots.x.tolist() == [1, 0.01, 0.005] and "0 is drawn at 0.005" in panel.title


def test_aids_that_differ_show_in_the_table_in_a_note_and_in_the_figure():
    found = summary(run(1, "N=100", aids=["polishing"]), run(0.1, "N=300", aids=["lookahead", "polishing"]))
    assert pd.read_csv(io.StringIO(found.csv())).aids.tolist() == ["polishing", "lookahead polishing"]
    assert "these aids acted: lookahead in 1." in found.text()
    rings = found.chart(View()).panels[0].series[-1]
    assert (rings.name, rings.x.tolist()) == ("aided by lookahead", [300])
    assert "aids acted" not in grid().text()


def test_the_table_is_numeric_with_one_name_for_each_column_and_text_stays_text():
    found = summary(
        run(0.5, "iterations=0", "shift=-0.5", "name==1+1", score=-2.0, eigenvalue_error=0.25),
        run(np.nan, "iterations=1e1", "shift=2", "name=b", score=3.0),
        FailedJob("refused", True, ["iterations=5", "shift=1", "name=c"]),
    )
    table = pd.read_csv(io.StringIO(found.csv()))
    assert table.iterations.tolist() == [0, 10, 5] and table["shift"].tolist() == [-0.5, 2, 1]
    numbers = table[["iterations_run", "seconds", "residual", "score", "eigenvalue_error", "wrong_labels"]]
    assert (numbers.dtypes == "float64").all() and numbers.iloc[2].isna().all() and table.score[0] == -2
    found.require_drawable(view := View(x="iterations", y=["iterations_run"]))
    assert found.chart(view).panels[0].series
    assert table.name[0] == "'=1+1"


def test_a_run_that_did_not_finish_is_in_the_table_but_not_in_the_figure():
    found = summary(run(1, "N=1"), run(2, "N=2", status=Status.INTERRUPTED), FailedJob("no", True, ["N=3"]))
    assert found.chart(View()).panels[0].series[0].x.tolist() == [1] and "leaves out 2 runs" in found.text()
    assert not summary(FailedJob("no", True, ["N=3"])).chart(View()).panels[0].series


@pytest.mark.parametrize(
    ("view", "message"),
    [
        (View(x="width"), "Did you mean 'widths'"),
        (View(by="system"), "Choose from: N, widths, seed"),
        (View(y=["wrong_labels"]), "Choose from: residual"),
        (View(x="N", by="N"), "another key"),
    ],
)
def test_a_view_of_what_the_sweep_lacks_is_refused_with_the_choices(view, message):
    with pytest.raises(InputError, match=message):
        grid().require_drawable(view)
