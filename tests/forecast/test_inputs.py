"""Systems with inputs: eigenvalues at the reference, free runs, and what cannot be learned."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import driven_rows, learned, read_file
from numpy.testing import assert_allclose

from benchmarks.inputs import own_free_run, relative_error
from koopower import InputError, NeuralPowerIteration, load

pytestmark = pytest.mark.filterwarnings("ignore::koopower.KoopowerWarning")
A, B = np.array([[0.9, 0.2], [-0.2, 0.9]]), np.array([[0.0, 0.3], [1.0, 0.0]])
INPUTS = np.random.default_rng(0).uniform(-1, 1, (1500, 2))
ROWS = driven_rows(lambda x, u: A @ x + B @ u, INPUTS)


def brief(m=3, **parameters):
    return NeuralPowerIteration(m, **{"iterations": 1, "epochs": 10, "widths": [16]} | parameters)


def free_run_error(model, rows, inputs, given=20, rows_per_step=1):
    steps = (len(rows) - given) // rows_per_step
    end = given + steps * rows_per_step
    forecast = model.predict(rows[:given], steps, inputs=inputs[: end - 1])
    return (forecast - rows[given + rows_per_step - 1 : end : rows_per_step]).std() / rows.std()


@pytest.fixture(scope="module")
def linear():
    return brief().fit(ROWS, inputs=INPUTS).model_


def test_a_linear_system_gives_its_matrices_and_its_eigenvalues_and_keeps_them_in_its_file(linear):
    linear.save("model.safetensors")
    for model in (linear, load("model.safetensors")):
        assert_allclose(np.hstack(model.linearize([0.5, 0], [0.1, 0.1])), np.hstack([A, B]), atol=1e-7)
        assert_allclose(model.eigenvalues, [1, 0.9 + 0.2j, 0.9 - 0.2j], atol=1e-6)
        assert model.modes[1].verdict == "resolved" and free_run_error(model, ROWS, INPUTS) < 1e-7


FRAME = pd.DataFrame(np.hstack([ROWS, INPUTS]), columns=[*"xyab"])
FORMS = {
    "pairs": lambda: brief().fit_pairs(ROWS[:-1], ROWS[1:], inputs=INPUTS[:-1]),
    "trajectories": lambda: brief().fit([ROWS[:700], ROWS[900:]], inputs=[INPUTS[:700], INPUTS[900:]]),
    "names": lambda: brief().fit(FRAME, inputs=["a", "b"]),
    "frames": lambda: brief().fit(FRAME[["x", "y"]], inputs=FRAME[["a", "b"]]),
    "auto": lambda: brief(delays="auto").fit(ROWS, inputs=INPUTS),
    "edmd": lambda: brief(solver="edmd").fit(ROWS, inputs=INPUTS),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_the_data_gives_the_same_step(form):
    assert_allclose(np.hstack(FORMS[form]().model_.linearize([0, 0])), np.hstack([A, B]), atol=1e-5)


@pytest.mark.parametrize(("delays", "lag"), [("auto", 1), (3, 2)])
def test_one_variable_with_delays_is_forecast_exactly(delays, lag):
    estimator = brief(delays=delays, lag=lag).fit(ROWS[:, 0], inputs=INPUTS)
    assert estimator.delays_ == (2 if delays == "auto" else 3)
    assert free_run_error(estimator.model_, ROWS[:, :1], INPUTS, rows_per_step=lag) < 1e-5
    roots = np.linalg.eigvals(estimator.model_.linearize([0.0])[0])
    assert np.abs(roots - (0.9 + 0.2j) ** lag).min() < 1e-5


def test_a_stride_averages_slow_inputs_too():
    inputs = np.repeat(INPUTS[:150, :1], 40, axis=0)
    rows = driven_rows(lambda x, u: 0.98 * x + 0.02 * u, inputs, 1)
    model = brief(2, stride=4).fit(rows, inputs=inputs).model_
    assert model.modes[1].timescale == pytest.approx(-1 / np.log(0.98), rel=0.02)
    assert free_run_error(model, rows, inputs, rows_per_step=4) < 0.03


@pytest.mark.parametrize(("shift", "reference", "rate"), [(0, None, 0.7), (0, 0.5, 0.8), (2, None, 0.7)])
def test_the_modes_are_those_at_the_reference(shift, reference, rate):
    inputs = INPUTS[:, :1]
    rows = driven_rows(lambda x, u: (0.7 + 0.2 * u) * x + u, inputs, 1)
    model = brief(2, reference_input=reference).fit(rows, inputs=inputs + shift).model_
    assert model.eigenvalues[1] == pytest.approx(rate, abs=0.01)
    assert model.reference_input == pytest.approx([reference or shift], abs=0.03)


def test_labels_count_and_a_gap_long_ago_does_no_harm():
    model = FORMS["names"]().model_
    assert_allclose(model.predict(ROWS[9], 1, inputs=FRAME[["b", "a"]].iloc[9]), ROWS[10:11], atol=1e-6)
    assert_allclose(model.predict(ROWS[:20], 1, inputs=WITH_NAN[:20]), ROWS[20:21], atol=1e-6)


def test_uneven_times_keep_a_switch_within_its_range():
    times = np.arange(300) + np.random.default_rng(0).uniform(-0.2, 0.2, 300)
    frame = pd.DataFrame({"time": times, "x": ROWS[:300, 0], "on": INPUTS[:300, 0] > 0})
    inputs = read_file(frame.astype(float).to_csv(index=False), inputs="on").schema.inputs
    assert (inputs.low, inputs.high) == ([0], [1])


def test_a_saturation_is_learned():
    inputs = 2 * INPUTS[:, :1]
    rows = driven_rows(lambda x, u: 0.8 * x + np.clip(u, -0.7, 0.9), inputs, 1)
    assert free_run_error(brief(2).fit(rows, inputs=inputs).model_, rows, inputs) < 0.03


def tank(inputs, rim):
    """Two tanks in a row, of which the level of the lower is recorded."""

    def step(levels, pump):
        flows = 0.2 * np.sqrt(levels.clip(min=0))
        return np.minimum(levels + np.array([0.1 * pump[0] - flows[0], flows[0] - flows[1]]), [np.inf, rim])

    return driven_rows(step, inputs, 2)[:, 1:]


@pytest.mark.parametrize("rim", [3.0, np.inf])
def test_a_short_noisy_recording_of_tanks_is_followed_and_only_a_real_rim_stops_a_forecast(rim):
    rng = np.random.default_rng(2)
    inputs = np.repeat(rng.uniform(1.5, 4.5, (60, 1)), 25, axis=0)
    rows = tank(inputs, rim)
    seen = rows + 0.01 * rng.standard_normal(rows.shape)
    model = brief(delays=3).fit(seen[100:700], inputs=inputs[100:700]).model_
    assert free_run_error(model, rows[700:], inputs[700:]) < 0.1
    flooded = model.predict(rows[:50], 200, inputs=np.full((249, 1), 5.0))[-1, 0]
    assert flooded == pytest.approx(3, abs=0.02) if rim == 3 else flooded > rows.max()
    assert_allclose(pickle.loads(pickle.dumps(model)).linearize([2.0])[0], model.linearize([2.0])[0])


def test_the_band_of_a_short_recording_holds_fresh_rows_though_the_step_was_fitted_to_nearly_all_of_it():
    rng = np.random.default_rng(2)
    inputs = np.repeat(rng.uniform(1.5, 4.5, (160, 1)), 25, axis=0)
    rows = tank(inputs, np.inf) + 0.01 * rng.standard_normal((4000, 1))
    model = brief(delays=3).fit(rows[100:800], inputs=inputs[100:800]).model_
    held = []
    for end in range(900, 3900, 60):
        low, high = model.forecast_interval(rows[end - 80 : end], 60, inputs=inputs[end - 80 : end + 59])
        held.append((low <= rows[end : end + 60]) & (rows[end : end + 60] <= high))
    assert np.mean(held) > 0.82


def test_sensor_noise_neither_damps_the_modes_nor_spoils_a_free_run():
    """Least squares on these pairs gives 0.78."""
    rng = np.random.default_rng(1)
    inputs = rng.uniform(-1, 1, (6000, 1))
    rows = driven_rows(lambda x, u: 0.97 * x + u, inputs, 1)
    model = brief(2).fit(rows + 0.5 * rows.std() * rng.standard_normal(rows.shape), inputs=inputs).model_
    assert model.eigenvalues[1] == pytest.approx(0.97, abs=0.01) and free_run_error(model, rows, inputs) < 0.06


def test_the_forced_van_der_pol_oscillator_is_followed_through_a_square_wave():
    model, answers = learned("forced_van_der_pol", iterations=2)
    assert relative_error(own_free_run(model), np.random.default_rng(0)) < 0.1 and not answers.forecast.not_better_than


@pytest.mark.parametrize(
    ("applied", "words"),
    [
        (lambda rows: np.full(len(rows), 3.0), "barely varies"),
        (lambda rows: -0.5 * rows[:, 0], "as under feedback"),
        (lambda rows: np.random.default_rng(5).standard_normal(len(rows)), "no visible difference"),
    ],
)
def test_inputs_whose_effect_cannot_be_told_get_a_warning(applied, words):
    with warnings.catch_warnings(record=True, action="always") as caught:
        brief().fit(ROWS, inputs=applied(ROWS))
    assert words in "".join(str(warning.message) for warning in caught)


WITH_NAN = np.where(np.arange(1500)[:, None] == 7, np.nan, INPUTS)
MISUSES = {
    r"shape \(1499, 2\), but need \(1500, 2\)": lambda model: brief().fit(ROWS, inputs=INPUTS[1:]),
    "Row 8 of the inputs": lambda model: brief().fit(ROWS, inputs=WITH_NAN),
    "2 trajectories, but inputs for 1": lambda model: brief().fit([ROWS, ROWS], inputs=[INPUTS]),
    "no inputs": lambda model: brief(reference_input=1).fit(ROWS),
    "trained with inputs": lambda model: model.predict(ROWS[:3], 5),
    "has 5 rows, but needs 7": lambda model: model.predict(ROWS[:3], 5, inputs=INPUTS[:5]),
    "Row 8 of inputs has nan": lambda model: model.predict(ROWS[:3], 6, inputs=WITH_NAN[:8]),
    "has 2 inputs": lambda model: model.predict(ROWS[:3], 5, inputs=INPUTS[:7, :1]),
}


@pytest.mark.parametrize("words", MISUSES)
def test_wrong_inputs_get_a_clear_error(linear, words):
    with pytest.raises(InputError, match=words):
        MISUSES[words](linear)
