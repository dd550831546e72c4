import csv
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, circle, eigenvalues_of, koopower, result_of
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from koopower import load
from koopower.cli.overrides import parsed, quoted
from koopower.defaults import choices, defaults
from koopower.report.drawing import drawn

BRIEF = ("iterations=2", "epochs=10", "hydra.run.dir=run")


@pytest.mark.parametrize(
    "choice",
    [f"system={name}" for name in choices("system") if name not in ("file", "custom")]
    + [f"experiment={name}" for name in choices("experiment") if "hydra" not in defaults("experiment", name)],
)
def test_every_config_trains(choice, monkeypatch):
    monkeypatch.setattr("koopower.report.drawing.png", lambda chart: drawn(chart) and None)  # pixels take long
    assert koopower("train", choice, "N=200", "iterations=1", "epochs=3", "hydra.run.dir=run") == 0
    assert np.array_equal(load("run").eigenvalues, eigenvalues_of("run"))
    assert not result_of("run")["failures"]


def test_a_run_leaves_its_folder_and_prints_only_results_to_standard_output(capsys):
    assert koopower("train", "system=tanh", *BRIEF) == 0
    out, err = capsys.readouterr()
    assert out.startswith("mode  eigenvalue") and out.endswith("Run folder: run\n") and "GPU" not in err
    for name in (
        "figures/eigenfunctions.png",
        "figures/convergence.png",
        "report.html",
        "checkpoints/last.ckpt",
        ".hydra/config.yaml",
    ):
        assert Path("run", name).stat().st_size > 100
    result, events = result_of("run"), EventAccumulator("run/tensorboard").Reload()
    assert (result["format_version"], result["pairs"], result["iterations"]) == (2, 2500, 2)
    assert [event.step for event in events.Scalars("residual/2")] == [0, 1, 2, 3]
    assert "figures/eigenvalues" in events.Tags()["images"] and events.PluginTagToContent("hparams")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("system=dufing", "Did you mean 'duffing'"),
        ("epoch=3", "Did you mean 'epochs'"),
        ("+epoch=3", "no setting 'epoch'"),
        ("system.lag=3", "belongs to system=file"),
        ("m=2,3", "Add -m"),
        ("m=${nowhere}", "key 'nowhere' not found"),
        ("m=two", "not a whole number"),
        ("system=tanh m=50 N=20", "raise N"),
        ("system=tanh m=11", "raise widths"),
        ("system=file system.path=nowhere.csv", "does not exist"),
        ("system=file", "Set system.path"),
        ("N=1000000000000", "Lower N"),
        ("N=9000000000", "GiB"),
        ("widths=[1000000,1000000]", "Lower widths"),
        ("which=fastest", "largest, slowest"),
        ("trainer.precision=16-mixed", "32-true"),
        ("system=tanh trainer.accelerator=abacus", "trainer.accelerator"),
        ("system=custom", "exactly one of"),
        ("-m m=2,3 trainer.devices=2", "joblib"),
        ("m=sort(3,2)", "Add -m"),
        ("-cd nowhere", "Give -cd the folder"),
    ],
)
def test_bad_settings_stop_with_status_2_the_remedy_and_nothing_left_behind(words, message, capsys):
    assert koopower("train", *words.split(), "hydra.run.dir=run") == 2
    err = capsys.readouterr().err
    assert message in err and "Error executing job" not in err and not Path("run").exists()


@pytest.mark.usefixtures("without_figures")
def test_a_sweep_outlives_a_failed_job_summarises_and_skips_what_is_finished(capsys):
    sweep = (
        "train",
        "-m",
        "system=tanh",
        "m=99,2",
        "widths=[4],[8]",
        "iterations=1",
        "epochs=5",
        "hydra.sweep.dir=sweep",
    )
    assert koopower(*sweep) == 2
    table = pd.read_csv("sweep/summary.csv")
    assert table.m.tolist() == [99, 99, 2, 2] and (table.status == "failed").tolist() == [True, True, False, False]
    assert table.residual[3] == pytest.approx(result_of("sweep/3")["modes"][1]["residual"])
    written = Path("sweep/3/result.json").stat().st_mtime_ns
    assert koopower(*sweep) == 2 and Path("sweep/3/result.json").stat().st_mtime_ns == written
    assert koopower(*sweep, "seed=1") == 2 and "holds another sweep" in capsys.readouterr().err


def test_inspect_suggests_a_command_that_runs_and_forecast_continues_the_file(capsys):
    name, dates = "données (1).csv", pd.date_range("2000-01-01", periods=403, freq="MS")
    frame = pd.DataFrame(circle(403), columns=["=1+1", "<img src=x> $\\oops$"], index=dates.rename("Date"))
    frame[:400].to_csv(name)
    assert koopower("inspect", name) == 0
    out = capsys.readouterr().out
    assert "399 usable" in out
    assert koopower(*shlex.split(out.partition("To train: koopower ")[2]), "m=3", *BRIEF) == 0
    assert koopower("forecast", "run", "--steps", 3, "-o", "next.csv") == 0
    header, *rows = csv.reader(Path("next.csv").read_text().splitlines())
    assert header == ["Date", "'=1+1", frame.columns[1]] and [row[0] for row in rows] == list(dates[400:].astype(str))
    assert_allclose(np.array(rows)[:, 1:].astype(float), frame[400:], atol=1e-5)
    assert koopower("forecast", "run", "-o", name) == 2

    page = re.sub("(?s)<script>.*?</script>", "", Path("run/report.html").read_text())
    assert "&lt;img src=x&gt;" in page and "<img src=x>" not in page and not re.search('(src|href)="(?!data:|#)', page)
    assert "oscillates with a period of 2.6179" in page  # 10π months, in years


def test_report_is_written_again_from_a_result_of_format_1():
    shutil.copytree(FIXTURES / "run_v1", "run")
    assert koopower("report", "run") == 0
    page = Path("run/report.html").read_text()
    assert "0.6 ± 0.5i" in page and page.count("data:image/png") >= 4


@given(st.text(st.characters(exclude_categories=["C"]), min_size=1).filter(lambda text: "${" not in text))
def test_any_text_survives_quoting_for_hydra(text):
    assert parsed([quoted("key", text)]) == {"key": text}
