import os
import random
import signal

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import broken, circle, fit, frequency
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from koopower import NeuralPowerIteration, load

pytestmark = pytest.mark.filterwarnings("ignore::koopower.KoopowerWarning")


def brief(**parameters):
    return NeuralPowerIteration(iterations=1, epochs=2, widths=[8], **parameters)


ACCEPTED = {"check_fit1d": "a 1-D array is a time series", "check_complex_data": "complex states are read"}


@parametrize_with_checks([brief()], expected_failed_checks=lambda _: ACCEPTED)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_a_pipeline_reconstructs_the_signal_and_a_grid_search_prefers_delays():
    rows = circle()
    assert (
        make_pipeline(StandardScaler(), brief(), LinearRegression()).fit(rows, rows[:, 0]).score(rows, rows[:, 0])
        > 0.9999
    )
    search = GridSearchCV(brief(), {"delays": [1, 4]}, cv=TimeSeriesSplit(2)).fit(rows[:, :1])
    assert search.best_params_ == {"delays": 4} and search.best_score_ > 0.9999


def test_fit_pairs_finds_a_linear_map():
    states = np.random.default_rng(0).standard_normal((300, 2))
    assert_allclose(brief().fit_pairs(states, states * [0.9, 0.85]).eigenvalues_, [1, 0.9, 0.85], atol=1e-6)


def test_fitting_prints_nothing_writes_nothing_and_leaves_global_state(capfd):
    def state():
        generators = random.getstate(), np.random.get_state()[1:3][1], torch.get_rng_state().tolist()
        return generators, torch.get_default_dtype(), torch.get_num_threads(), dict(os.environ)

    before = state()
    brief().fit(circle())
    assert state() == before and capfd.readouterr() == ("", "") and not os.listdir()


def test_ctrl_c_in_a_fit_raises_keyboard_interrupt_and_leaves_the_handler_as_it_was():
    class Interrupting(torch.nn.Linear):
        def forward(self, inputs):
            if self.training:
                signal.raise_signal(signal.SIGINT)
            return super().forward(inputs)

    def handler(*_):
        raise KeyboardInterrupt

    earlier = signal.signal(signal.SIGINT, handler)
    with pytest.raises(KeyboardInterrupt):
        brief(network=lambda inputs: Interrupting(inputs, 4), delays=1).fit(np.sin(np.arange(400.0)))
    assert signal.signal(signal.SIGINT, earlier) is handler


def test_trials_of_different_phase_give_the_frequency_of_one():
    trials = [circle(60, phase=phase) for phase in (0, 1, 2.5, 4, 5.5)]
    for data in (trials, np.array(trials), [torch.tensor(trial) for trial in trials], list(map(pd.DataFrame, trials))):
        assert frequency(fit(data, dt=0.1)[0]) == pytest.approx(2, rel=1e-6)


def test_frequency_is_physical_whatever_the_step_and_lag():
    assert frequency(fit(circle(4000, dt=0.01), dt=0.01, lag=10)[0]) == pytest.approx(2, rel=1e-6)
    model, _ = fit(pd.DataFrame(circle(), index=pd.to_timedelta(np.arange(400) * 100, unit="ms")))
    assert frequency(model) == pytest.approx(2, rel=1e-6) and model.time_unit == "s"


def test_position_alone_is_called_incomplete_and_delays_mend_it():
    position = circle(1000)[:, 0] + 0.05 * np.random.default_rng(0).standard_normal(1000)
    assert "looks incomplete" in fit(position, delays=1)[1]
    model, warnings = fit(position, delays=30, dt=0.1)
    assert frequency(model) == pytest.approx(2, rel=1e-3) and "incomplete" not in warnings


def test_units_offsets_and_number_types_do_not_change_the_modes():
    rows = np.round(1000 * circle(decay=0.02) + 20 * np.random.default_rng(0).standard_normal((400, 2)))
    model, _ = fit(rows)
    for other in (rows * [1e-9, 1e9] + [5e-3, -1e14], rows.astype(np.float32), rows.astype(int)):
        changed, _ = fit(other)
        assert_allclose(changed.eigenvalues, model.eigenvalues, atol=1e-5)
        assert_allclose(changed.eigenfunctions(other), model.eigenfunctions(rows), atol=1e-3)


def test_three_distinct_states_give_three_modes_and_the_reason():
    model, warnings = fit(np.tile([0.0, 1.0, 5.0], 100), 6)
    assert_allclose(model.eigenvalues, np.exp(2j * np.pi * np.array([0, 1, -1]) / 3), atol=1e-6)
    assert "only 3 distinct states" in warnings


@pytest.mark.parametrize("turn", [360, 2 * np.pi])
def test_a_wrapped_angle_gives_its_rotation_and_a_forecast_across_the_seam(turn):
    angle = ((np.arange(305) * 0.0317 + 0.5) % 1 - 0.5) * turn
    model, _ = fit(angle[:300], periodic=[0])
    assert model.modes[1].period == pytest.approx(1 / 0.0317, rel=1e-6)
    assert_allclose(model.predict(angle[:300], 5)[:, 0], angle[300:], atol=1e-4)


def test_eigenfunctions_have_unit_norm_and_a_phase_that_seeds_agree_on():
    rows = circle(2000)
    first, second = (fit(rows, random_state=seed)[0].eigenfunctions(rows) for seed in (0, 1))
    assert_allclose(np.mean(np.abs(first) ** 2, axis=0), 1, atol=1e-3)
    assert_allclose(first, second, atol=1e-3)


def test_sizes_whose_squares_overflow_are_refused():
    with pytest.raises(ValueError, match="Rescale"):
        brief().fit(1e200 * circle())


def test_a_text_cell_in_an_array_is_named_by_row_and_column():
    rows = circle().astype(object)
    rows[6, 1] = "broken"
    with pytest.raises(ValueError, match="row 7, column 'x1': 'broken'"):
        brief().fit(rows)


@pytest.mark.parametrize("step", ["follow", "estimate_spectrum", "diagnose", "metastable_sets", "judge"])
def test_a_failure_in_analysis_is_an_error_that_leaves_a_working_model(step, monkeypatch):
    monkeypatch.setattr(f"koopower.pipeline.{step}", broken)
    rows, estimator = circle(403), brief()
    with pytest.raises(RuntimeError, match=r"failed and was left out.*planted") as raised:
        estimator.fit(rows[:400])
    assert raised.value.model is estimator.model_
    estimator.model_.save("model.safetensors")
    assert_allclose(load("model.safetensors").predict(rows[:400], 3), rows[400:], atol=1e-4)
