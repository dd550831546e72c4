"""The estimator and the model take data in the forms that Python users have them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import circle
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline, make_union

from koopower import InputError, NeuralPowerIteration, load
from koopower.checks import cgroup_limits

pytestmark = pytest.mark.filterwarnings("ignore::koopower.KoopowerWarning")
RUNS = [pd.DataFrame(circle(40, phase=2 * run), columns=["x", "y"]) for run in range(5)]


def brief(**parameters):
    return NeuralPowerIteration(**{"iterations": 1, "epochs": 2, "widths": [4]} | parameters)


@pytest.mark.parametrize(
    "frame",
    [
        pd.concat([run.assign(run=i) for i, run in enumerate(RUNS)], ignore_index=True),
        pd.concat(dict(enumerate(RUNS))),
        pd.concat(RUNS).set_axis(np.arange(200) + 7.0 * (np.arange(200) // 40)),
    ],
)
def test_score_and_transform_honour_the_runs_and_gaps_that_fit_does(frame):
    estimator = brief(delays=3).fit(frame)
    assert estimator.model_.modes[1].period == pytest.approx(10 * np.pi) and estimator.score(frame) == pytest.approx(1)
    values = estimator.transform(frame)
    assert len(values) == 198 and np.flatnonzero(np.isnan(values[:, 1])).tolist() == [
        38,
        39,
        78,
        79,
        118,
        119,
        158,
        159,
    ]


def test_predict_follows_the_times_of_a_frame():
    frame = pd.DataFrame(circle(100), columns=["x", "y"], index=np.arange(100) / 10)
    model = brief(delays=3).fit(frame).model_
    assert_allclose(model.predict(frame[:50][::-1], 2), frame[50:52], atol=1e-5)
    with pytest.raises(InputError, match="ends with 2 unbroken rows"):
        model.predict(frame.drop(frame.index[-3]), 2)
    with pytest.raises(InputError, match=r"step of 0\.2 .* 0\.1 time units apart"):
        model.predict(frame[::2], 2)


def test_pad_keeps_every_row_for_a_pipeline_a_union_and_set_output():
    frame = pd.DataFrame(circle(200)[:, :1], columns=["x"])
    target = circle(200)[:, 1]
    pipeline = make_pipeline(make_union(brief(delays=4, pad=True), "passthrough"), LinearRegression()).fit(
        frame, target
    )
    assert_allclose(pipeline.predict(frame)[3:], target[3:], atol=0.05)
    assert brief(delays=4, pad=True).set_output(transform="pandas").fit_transform(frame).index.equals(frame.index)


def test_a_series_is_matched_by_its_labels():
    model = brief().fit(RUNS).model_
    assert_allclose(model.predict(RUNS[0].iloc[5][["y", "x"]], 1), RUNS[0][6:7], atol=1e-6)


def test_complex_states_are_fitted_and_forecast_as_complex():
    signal = np.exp((-0.01 + 0.2j) * np.arange(103))
    estimator = brief().fit(signal[:100])
    assert estimator.eigenvalues_[1] == pytest.approx(np.exp(-0.01 + 0.2j)) and estimator.score(
        signal
    ) == pytest.approx(1)
    assert_allclose(estimator.model_.predict(signal[:100], 3)[:, 0], signal[100:], atol=1e-6)


def test_a_masked_field_keeps_its_shape():
    field = (circle(103) @ np.random.default_rng(0).standard_normal((2, 12))).reshape(103, 3, 4)
    field[:, 1, 1] = np.nan
    estimator = brief(time_axis=2).fit(np.moveaxis(field[:100], 0, 2))
    assert_allclose(estimator.model_.predict(field[:100], 3), field[100:], atol=1e-5)
    assert estimator.transform(np.moveaxis(field, 0, 2)).shape == (103, 3)
    flat = field.reshape(103, 12)
    assert_allclose(brief().fit(flat[:100]).model_.predict(flat[:100], 3), flat[100:], atol=1e-5)


def test_object_arrays_numpy_parameters_marks_and_a_home_folder(monkeypatch):
    runs = np.empty(2, dtype=object)
    runs[:] = circle(60), circle(50, phase=1)
    runs[0][7, 0] = 5
    numpy = {"widths": np.array([4]), "lag": np.int64(2), "dt": np.float32(0.5), "missing": np.array([5])}
    estimator = brief(n_components=np.int32(3), **numpy).fit(runs)
    assert estimator.eigenvalues_[1] == pytest.approx(np.exp(0.4j)) and estimator.score(runs) == pytest.approx(1)
    monkeypatch.setenv("HOME", str(Path.cwd()))
    estimator.model_.save("~/model.safetensors")
    assert load("model.safetensors").step == 1


def test_an_absurd_lag_gets_a_message():
    with pytest.raises(InputError, match="over the limit"):
        brief(lag=1e30).fit(circle())


@pytest.mark.parametrize(
    ("groups", "file"),
    [("0::/jobs/mine\n", "jobs/memory.max"), ("4:cpu,memory:/jobs/mine\n", "memory/jobs/mine/memory.limit_in_bytes")],
)
def test_the_memory_limit_is_found_in_either_version_of_cgroups_and_in_an_outer_group(groups, file):
    for name, text in {
        "proc/self/cgroup": groups,
        f"sys/fs/cgroup/{file}": "1024\n",
        "sys/fs/cgroup/memory.max": "max",
    }.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    assert cgroup_limits(Path.cwd()) == [1024]
