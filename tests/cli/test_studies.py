"""A study is one command, which ends in a table, a figure, and a row for each run in TensorBoard."""

from pathlib import Path

import pandas as pd
import pytest
from helpers import koopower, result_of
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams import api_pb2, backend_context, get_experiment, list_session_groups

from koopower.defaults import choices, defaults

BRIEF = ("iterations=1", "epochs=3")
STUDIES = [name for name in choices("experiment") if "hydra" in defaults("experiment", name)]


@pytest.mark.parametrize("name", STUDIES)
def test_a_preset_sweeps_its_keys_and_the_command_line_overrules_them(name, monkeypatch):
    jobs = []
    monkeypatch.setattr("koopower.cli.sweep.run_job", lambda job: jobs.append(job.config) or 1 / 0)
    koopower("train", f"experiment={name}", "seed=4", "hydra.sweep.dir=sweep")
    assert len({str(config) for config in jobs}) == len(jobs) >= 4 and {config["seed"] for config in jobs} == {4}
    assert {config["solver"]["name"] for config in jobs} == {"adamw"}


def test_a_sweep_ends_in_a_table_and_a_figure_and_its_jobs_are_small_until_a_page_is_asked_for(capsys):
    assert koopower("train", "experiment=error_against_m", "m=2,3", "seed=0", *BRIEF, "hydra.sweep.dir=sweep") == 0
    table = pd.read_csv("sweep/summary.csv")
    assert table.m.tolist() == [2, 3] and table.aids.tolist() == ["none", "none"]
    assert table.eigenvalue_error[0] == pytest.approx(abs(result_of("sweep/0")["modes"][1]["eigenvalue"][0] - 0.9))
    assert sum(path.stat().st_size for path in Path("sweep/1").rglob("*")) < 2e6
    assert koopower("report", "sweep/1") == 0 and Path("sweep/1/report.html").exists()

    drawn = Path("sweep/summary.pdf").read_bytes()
    assert drawn.startswith(b"%PDF") and b"/Type3" not in drawn
    assert koopower("summarize", "sweep", "--x", "m", "--y", "seconds") == 0
    assert Path("sweep/summary.pdf").read_bytes() != drawn
    assert koopower("summarize", "sweep", "--by", "N") == 2 and "Choose from: m." in capsys.readouterr().err
    Path("sweep/summary.pdf").write_bytes(b"%PDF of my own")
    assert koopower("summarize", "sweep") == 2 and Path("sweep/summary.pdf").read_bytes() == b"%PDF of my own"


def sorted_by(folder, key):
    """Return the column's type and the runs in its order, as TensorBoard's own server gives them."""
    events = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory(folder).Reload()
    backend = backend_context.Context(TBContext(data_provider=data_provider.MultiplexerDataProvider(events, folder)))
    request = api_pb2.GetExperimentRequest()
    columns = get_experiment.Handler(RequestContext(), backend, "", request).run().hparam_infos
    request = api_pb2.ListSessionGroupsRequest(slice_size=99, allowed_statuses=api_pb2.Status.values())
    request.col_params.add(hparam=key, order=api_pb2.ORDER_ASC)
    groups = list_session_groups.Handler(RequestContext(), backend, "", request).run().session_groups
    (kind,) = (column.type for column in columns if column.name == key)
    return kind, [group.name.removesuffix("/tensorboard") for group in groups]


@pytest.mark.usefixtures("without_figures")
def test_each_swept_key_of_each_sweep_is_a_column_of_tensorboard_that_sorts():
    sweeps = {"a": ("solver.gain=10,2", "widths=[16],[4]"), "b": ("system.std=10,2",)}
    for name, keys in sweeps.items():
        assert koopower("train", "-m", "system=tanh", "N=100", *keys, *BRIEF, f"hydra.sweep.dir=all/{name}") == 0
    kind, order = sorted_by("all", "system.std")
    assert kind == api_pb2.DATA_TYPE_FLOAT64 and order[:2] == ["b/1", "b/0"]
    assert sorted_by("all/a", "solver.gain") == (api_pb2.DATA_TYPE_FLOAT64, ["2", "3", "0", "1"])
    assert sorted_by("all/a", "widths")[1] == ["1", "3", "0", "2"]


@pytest.mark.usefixtures("without_figures")
def test_each_curve_ends_in_what_the_run_returns_also_after_a_resume():
    def curve(tag):
        return {event.step: event.value for event in EventAccumulator("run/tensorboard").Reload().Scalars(tag)}

    settings = "system=tanh", "widths=[8,32]", "N=300", "variant=polishing", "solver.tolerance=0", *BRIEF
    for count, command in enumerate([(*settings, "hydra.run.dir=run"), ("resume=run", "iterations=2")], start=1):
        assert koopower("train", *command) == 0
        result, end = result_of("run"), count + 1
        residuals = curve("residual/1")
        assert list(residuals) == list(range(end + 1)) and residuals[end] < residuals[count] / 2
        assert residuals[end] == pytest.approx(result["modes"][1]["residual"])
        assert curve("eigenvalue_real/1")[end] == pytest.approx(result["modes"][1]["eigenvalue"][0])
        assert curve("result/returned_iteration") == {end: result["returned_iteration"]}
        assert (curve("aids/polishing"), curve("aids/lookahead")) == ({end: 1}, {end: 0})
