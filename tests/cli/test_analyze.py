"""``koopower analyze``, on small files of the kinds that are easy to get wrong."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import koopower, result_of

BRIEF = ("iterations=1", "epochs=30", "logger=none", "hydra.run.dir=run")


def oscillations():
    result = result_of("run")
    return [result["modes"][j] for j in result["oscillations"] if result["modes"][j]["verdict"] == "resolved"]


def test_seasons_on_a_trend_are_found_named_and_forecast(capsys):
    years = np.arange(492) / 12
    level = 0.5 * years + 0.01 * years**2 + np.cos(2 * np.pi * years) + 0.3 * np.cos(4 * np.pi * years)
    noise = 0.05 * np.random.default_rng(0).standard_normal(480)
    pd.DataFrame({"year": 1980 + years[:480], "level": level[:480] + noise}).to_csv("a b.csv", index=False)
    assert koopower("analyze", "a b.csv", *BRIEF) == 0
    assert [mode["period"] for mode in oscillations()] == pytest.approx([1, 0.5], rel=0.002)
    printed = capsys.readouterr()
    assert "quadratic trend" in printed.err and "Sensor noise" in printed.out and "report.html" in printed.out
    assert "quadratic trend" in Path("run/report.html").read_text(encoding="utf-8")
    assert koopower("forecast", "run", "--steps", "12", "-o", "next.csv") == 0
    assert pd.read_csv("next.csv").level.tolist() == pytest.approx(level[480:], abs=0.06)


def test_a_plain_recording_raises_no_doubt_and_is_told_in_its_own_terms(capsys):
    hours = np.delete(np.arange(1000), range(300, 307))
    load = 300 + 50 * np.sin(2 * np.pi * hours / 24) + 3.5 * np.random.default_rng(0).standard_normal(len(hours))
    pd.DataFrame({"when": pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, "h"), "kW": load}).to_csv("load.csv")
    assert koopower("inspect", "load.csv") == 0 and "Set delays=auto" not in capsys.readouterr().out
    assert koopower("analyze", "load.csv", "columns=[kW]", *BRIEF) == 0
    miss = re.search(r"Forecasts [\d.]+ (?:hours|days) ahead miss by ([\d.]+)%", capsys.readouterr().out)
    assert float(miss[1]) == pytest.approx(100 * 3.5 / load.std(), rel=0.3)
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert "1 gap in time" in page and "taken for time" not in page and "Another seed" not in page

    Path("load.csv").rename("moved.csv")
    assert koopower("forecast", "run") == 2 and "koopower forecast run history.csv" in capsys.readouterr().err
    assert koopower("forecast", "run", "moved.csv") == 0


def test_an_oversampled_encoder_takes_keys_without_their_prefix_and_inspect_suggests_the_same_window(capsys):
    time = 1e-4 * np.arange(60_000)
    np.save("counts.npy", np.round(200 * np.exp(-time / 3) * np.cos(2 * np.pi * time / 0.8)))
    assert koopower("analyze", "counts.npy", "dt=0.0001", "m=3", *BRIEF) == 0
    (mode,) = oscillations()
    assert (mode["period"], mode["timescale"]) == pytest.approx((0.8, 3), rel=0.002)
    result = result_of("run")
    assert result["step"] == pytest.approx(1e-4 * result["stride"]) and result["stride"] > 100
    assert koopower("inspect", "counts.npy") == 0
    assert f"system.delays={result['delays']} system.stride={result['stride']}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "cause"), [(["dt=1"], "No file"), (["none.csv"], "none.csv"), (["x", "dely=2"], "delays")]
)
def test_bad_words_are_refused_with_their_cause(words, cause, capsys):
    assert koopower("analyze", *words) == 2 and cause in capsys.readouterr().err
