"""Ordinary calls mean what their users meant, or are refused with the remedy."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.integrate
import scipy.signal
import xarray
from helpers import circle, driven_rows, koopower, read_file, result_of
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from koopower import InputError, KoopowerWarning, NeuralPowerIteration, load

pytestmark = pytest.mark.filterwarnings("ignore::koopower.KoopowerWarning")
TIME = np.arange(600)
FRAME = pd.DataFrame({"time (s)": TIME / 10, "a": circle(600)[:, 0], "b": 3 * circle(600)[:, 1] + 1})


def brief(**parameters):
    return NeuralPowerIteration(**{"iterations": 1, "epochs": 5, "widths": [4]} | parameters)


def white(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


@pytest.mark.parametrize("slope", [0, 0.01])
def test_a_default_fit_finds_the_period_of_one_column_and_transforms_every_row(slope):
    signal = np.sin(2 * np.pi * TIME / 25) + slope * TIME + 0.02 * white(600)
    estimator = brief().fit(signal)
    assert estimator.model_.modes[1].period == pytest.approx(25, rel=1e-3)
    values = estimator.transform(signal)
    assert values.shape == (600, 3) and np.isfinite(values).all()


def test_train_makes_the_same_choices_by_default(without_figures):
    np.save("signal.npy", np.sin(2 * np.pi * TIME / 25) + 0.01 * TIME + 0.02 * white(600))
    assert koopower("train", "system=file", "system.path=signal.npy", "solver=fast", "m=3", "hydra.run.dir=run") == 0
    assert result_of("run")["modes"][1]["period"] == pytest.approx(25, rel=1e-3)


def test_a_value_that_the_user_set_is_never_changed():
    signal = np.sin(2 * np.pi * TIME / 100) + 0.01 * TIME + 0.02 * white(600)
    with pytest.warns(KoopowerWarning, match="trend"):
        estimator = brief(delays=1, trend="none").fit(signal)
    assert (estimator.delays_, estimator.stride_, estimator.choices_) == (1, 1, [])
    assert brief(stride=1).fit(signal).stride_ == 1 < brief().fit(signal).stride_


def arcs(count, rows, dt, noise=0.0, kick=0.0):
    """Short trajectories of Duffing's oscillator."""
    states = [2 * np.random.default_rng(1).uniform(-1, 1, (count, 2))]
    for kicks in kick * np.sqrt(dt) * white(rows - 1, count, 2):
        position, speed = states[-1].T
        states.append(states[-1] + dt * np.column_stack([speed, position - position**3 - speed / 2]) + kicks)
    return list(np.stack(states, axis=1) + noise * white(count, rows, 2, seed=2))


def relaxation_cycle(step):
    def field(_, state):
        return [state[1], 3 * (1 - state[0] ** 2) * state[1] - state[0]]

    times = step * np.arange(800)
    return scipy.integrate.solve_ivp(field, times[[0, -1]], [2, 0], t_eval=times, rtol=1e-8).y.T


SLOW = [np.column_stack([circle(phase=size), size * 0.997 ** TIME[:400]]) for size in (1, -2, 0.5, 3)]
COMPLETE = {
    "a sharp cycle": relaxation_cycle(0.5),
    "a slow mode beside a rotation": SLOW,
    "a slow mode that is mixed with a rotation": SLOW[0] @ white(3, 3),
    "smooth arcs": arcs(40, 60, 0.01),
    "noisy arcs": arcs(40, 60, 0.01, noise=0.02),
    "short random walks": arcs(60, 80, 0.002, kick=2),
    "a few long transients": arcs(3, 300, 0.05),
    "a random walk": white(4000).cumsum(),
    "growth": 1.01 ** TIME[:200],
    "a very noisy circle": circle(3000, dt=0.005) + 0.3 * white(3000, 2),
}


@pytest.mark.parametrize("state", COMPLETE)
def test_a_complete_state_stays_as_it_is(state):
    estimator = brief().fit(COMPLETE[state])
    assert (estimator.delays_, estimator.stride_, estimator.choices_) == (1, 1, [])


def wave(*shape):
    time, *space = np.meshgrid(*map(np.arange, shape), indexing="ij")
    return np.cos(2 * np.pi * (time / 20 - space[0] / 8 - space[1] / 5)) + 0.01 * white(*shape)


@pytest.mark.parametrize("shape", [(200, 32, 24), (200, 8, 8), (60, 100, 12), (200, 32, 2), (100, 2, 30)])
def test_a_field_is_not_taken_for_trajectories(shape):
    with pytest.raises(InputError, match=r"time_axis=0.*list\(X\)"):
        brief().fit(wave(*shape))
    np.save("wave.npy", wave(*shape))
    with pytest.raises(InputError, match=r"time_axis=0.*trajectory_axis=0"):
        read_file(path="wave.npy")
    assert read_file(path="wave.npy", trajectory_axis=0).series[0].trajectories == shape[0]
    assert brief(time_axis=0).fit(wave(*shape)).model_.modes[1].period == pytest.approx(20, rel=1e-3)


def test_trajectories_from_random_starts_or_from_a_grid_are_still_trajectories():
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 10)] * 2), axis=-1).reshape(-1, 1, 2)
    for starts, rates in ((grid, [0.9, 0.8]), (white(50, 1, 10), np.linspace(0.9, 0.1, 10))):
        states = starts * np.power(rates, np.arange(20)[:, None])
        assert brief(n_components=2).fit(states).eigenvalues_[1] == pytest.approx(0.9)


FIELD = xarray.DataArray(
    wave(203, 6, 5).transpose(1, 2, 0),
    {"time": pd.date_range("2020", periods=203, freq="6h"), "lat": np.arange(6.0), "lon": np.arange(5.0)},
    ["lat", "lon", "time"],
    name="height",
)


@pytest.mark.parametrize("field", [FIELD, FIELD.to_dataset()], ids=["DataArray", "Dataset"])
def test_an_xarray_object_means_what_its_file_would_in_fit_transform_and_predict(field):
    known = field.isel(time=slice(200))
    estimator = brief().fit(known)
    model, rows = estimator.model_, FIELD.transpose("time", ...).to_numpy()
    assert (model.modes[1].period, model.time_unit) == (pytest.approx(5, rel=1e-3), "days")
    assert_allclose(estimator.transform(field), estimator.transform(field.transpose("time", ...)))
    assert_allclose(estimator.transform(field)[:, 1], model.eigenfunctions(rows)[:, 1].real)
    assert_allclose(model.predict(known, 3), rows[200:], atol=0.05)
    assert_allclose(model.predict(field.isel(time=199), 3), rows[200:], atol=0.05)
    with pytest.raises(InputError, match="other values of lat"):
        model.predict(known.sortby("lat", ascending=False), 3)


WEEKDAYS = pd.bdate_range("2020-01-06", periods=400)
INDEXES = {
    "dates": pd.Index(WEEKDAYS.date),
    "Arrow": pd.Index(WEEKDAYS, dtype="timestamp[us][pyarrow]"),
    "text": WEEKDAYS.strftime("%Y-%m-%d"),
    "datetimes": pd.Index([datetime.datetime.combine(day, datetime.time(9)) for day in WEEKDAYS.date], dtype=object),
}


@pytest.mark.parametrize("index", INDEXES)
def test_weekends_are_gaps_under_any_index_of_dates(index):
    phase = 2 * np.pi * (WEEKDAYS - WEEKDAYS[0]).days.to_numpy() / 20
    frame = pd.DataFrame({"a": np.cos(phase), "b": np.sin(phase)}, INDEXES[index])
    assert brief().fit(frame).model_.modes[1].period == pytest.approx(20)
    assert brief().fit(frame["a"]).model_.modes[1].period == pytest.approx(20)


def test_an_arrow_table_is_matched_by_name():
    estimator = brief().fit(pa.Table.from_pandas(FRAME))
    swapped = pa.Table.from_pandas(FRAME[["b", "time (s)", "a"]])
    assert estimator.model_.columns == ["a", "b"] and estimator.model_.step == pytest.approx(0.1)
    assert_allclose(estimator.transform(swapped), estimator.transform(FRAME))
    assert_allclose(estimator.model_.predict(swapped.slice(0, 500), 2), FRAME[["a", "b"]][500:502], atol=1e-6)


@pytest.mark.parametrize("labels", [["a", 1], ["a", "a"]])
def test_mixed_or_repeated_labels_do_not_discard_a_fit(labels):
    frame = pd.DataFrame(circle(), columns=labels)
    estimator = brief().fit(frame)
    assert_allclose(estimator.transform(frame), estimator.transform(circle()))


def test_a_frame_with_only_some_of_a_models_names_is_not_read_by_position():
    model = brief().fit(circle()).model_
    with pytest.raises(InputError, match="no column 'x0'"):
        model.eigenfunctions(pd.DataFrame(circle(), columns=["x1", "y"]))


def test_a_nullable_frame_transforms_as_it_fits():
    frame = pd.DataFrame(circle()).astype("Float64")
    frame.iloc[7, 0] = pd.NA
    for given in (frame, frame.set_axis(["a", "b"], axis=1)):
        assert np.flatnonzero(np.isnan(brief().fit(given).transform(given)[:, 1])).tolist() == [7]


def plant(inputs):
    return driven_rows(lambda x, u: np.array([0.9 * x[0] + 0.3 * x[1], -0.3 * x[0] + 0.9 * x[1] + 0.5 * u]), inputs)


@pytest.mark.parametrize("inputs", [white(600), np.repeat(white(40), 15)], ids=["white", "held"])
def test_inputs_in_the_place_of_y_are_refused(inputs):
    rows = plant(inputs) + 0.02 * white(600, 2, seed=1)
    for given in (inputs, inputs[:-1, None], pd.DataFrame({"u": inputs})):
        with pytest.raises(InputError, match="inputs=y"):
            brief().fit(rows, given)
    with pytest.raises(InputError, match="inputs=y"):
        brief().fit([rows[:300], rows[300:]], [inputs[:300], inputs[300:]])


def test_successors_in_the_place_of_y_are_refused():
    with pytest.raises(InputError, match="fit_pairs"):
        brief().fit(white(300, 2), np.tanh(white(300, 2)))


def test_the_target_of_a_pipeline_still_passes():
    inputs = white(600)
    rows = plant(inputs)
    targets = rows[:, 0] ** 2, np.roll(rows[:, 1], -1), np.roll(rows[:, 0], -5), white(600, seed=3), ["a", "b"] * 300
    for target in targets:
        assert_allclose(brief(delays=1).fit(rows, target).eigenvalues_, brief(delays=1).fit(rows).eigenvalues_)
    with pytest.warns(KoopowerWarning, match="inputs=y"):
        assert make_pipeline(brief(), LinearRegression()).fit(rows, inputs).predict(rows).shape == (600,)


def test_ready_made_pairs_on_a_grid_keep_all_their_columns():
    x, y = np.meshgrid(*[np.linspace(-1, 1, 20)] * 2, indexing="ij")
    states = pd.DataFrame({"x": x.ravel(), "y": y.ravel()})
    assert_allclose(brief().fit_pairs(states, states * [0.9, 0.85]).eigenvalues_, [1, 0.9, 0.85], atol=1e-6)


def test_a_batch_of_states_is_not_cut_down_to_its_last():
    model, states = brief().fit(circle()).model_, circle()[[10, 50, 90], None]
    with pytest.raises(InputError, match=r"3 separate states.*predict_many"):
        model.predict(states, 2)
    with pytest.raises(InputError, match="predict_many"):
        model.predict(pd.concat({run: pd.DataFrame(state) for run, state in enumerate(states)}), 2)
    assert_allclose(model.predict_many(states, 1)[:, 0], circle()[[11, 51, 91]], atol=1e-6)


@pytest.mark.parametrize(("mark", "keys"), [(-7.5, {"missing": -7.5}), (-999, {})], ids=["named", "obvious"])
def test_a_model_knows_the_missing_value_of_its_data_also_after_saving(mark, keys):
    rows = circle(600) + 0.1 * white(600, 2)
    marked, blank = rows.copy(), rows.copy()
    marked[[100, 597], 0], blank[[100, 597], 0] = mark, np.nan
    brief(**keys).fit(marked).model_.save("model.safetensors")
    model = load("model.safetensors")
    assert_allclose(model.predict(marked, 3), model.predict(blank, 3))
    assert_allclose(model.predict(marked, 3), circle(603)[600:], atol=0.25)
    with pytest.raises(InputError, match="NaN"):
        model.predict(marked[:598], 3)


def test_a_history_with_another_step_is_right_or_refused():
    noisy = FRAME + [0, 0.02, 0.02] * white(600, 3)
    plain, delayed = brief().fit(noisy).model_, brief(delays=4).fit(noisy)
    assert_allclose(plain.predict(FRAME[:501:2], 2), FRAME[["a", "b"]][501:503], atol=0.02)
    for call in (lambda rows: delayed.model_.predict(rows, 2), delayed.transform, delayed.score):
        with pytest.raises(InputError, match=r"step of 0\.2 s"):
            call(FRAME[::2])
    in_milliseconds = FRAME.assign(**{"time (s)": 100 * TIME}).rename(columns={"time (s)": "time (ms)"})
    assert_allclose(delayed.model_.predict(in_milliseconds, 2), delayed.model_.predict(FRAME, 2))


def test_a_history_with_every_other_row_dropped_is_refused_though_it_has_no_clock():
    columns = {"a": circle()[:, 0], "b": circle()[:, 1]}
    model = brief(delays=3).fit(columns).model_
    assert_allclose(model.predict(columns, 1), circle(401)[400:], atol=1e-6)
    with pytest.raises(InputError, match="step of 2 steps"):
        model.predict(pd.DataFrame(columns)[::2], 2)


def test_a_noisy_field_is_not_taken_for_trajectories_nor_a_few_wide_trials_for_a_field():
    with pytest.raises(InputError, match="time_axis=0"):
        brief().fit(wave(120, 24, 16) + white(120, 24, 16))
    trials = np.stack([circle(40, phase=9 * phase) for phase in white(20)]) @ white(2, 30)
    assert brief().fit(trials).model_.modes[1].period == pytest.approx(10 * np.pi)


@pytest.mark.parametrize("index", [5.0 * np.arange(400), pd.RangeIndex(400, name="frame")], ids=["times", "counts"])
def test_a_given_step_overrules_an_index_in_predict_as_in_fit(index):
    frame = pd.DataFrame(circle(), index)
    model = brief(dt=0.1, delays=3).fit(frame).model_
    assert_allclose(model.predict(frame[:300], 2), circle()[300:302], atol=1e-6)


def test_rows_at_uneven_times_are_resampled_in_transform_and_predict_as_in_fit():
    times = np.random.default_rng(0).uniform(0.06, 0.14, 900).cumsum()
    frame = pd.DataFrame({"time": times, "x": np.cos(2 * times)})
    estimator = brief(delays=6).fit(frame)
    model, values = estimator.model_, estimator.transform(frame)[5:]
    assert np.ptp(np.unwrap(np.arctan2(values[:, 2], values[:, 1])) - 2 * times[10:]) < 1e-2
    assert_allclose(model.predict(frame[:200], 1)[0], np.cos(2 * (times[199] + model.step)), atol=1e-2)


def test_a_trend_in_red_noise_is_taken_out_of_several_trajectories():
    runs = [scipy.signal.lfilter([1], [1, -0.8], white(2000, seed=seed)) + 0.02 * np.arange(2000) for seed in range(3)]
    assert brief(n_components=2).fit(runs).eigenvalues_[1] == pytest.approx(0.8, abs=0.03)
