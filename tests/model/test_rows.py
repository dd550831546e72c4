"""A model with a stride or a trend still takes and gives the user's own rows."""

import numpy as np
import pytest
from helpers import circle, fit
from numpy.testing import assert_allclose

from koopower import InputError, NeuralPowerIteration


def test_with_a_stride_forecasts_are_rows_and_not_their_means():
    rows = circle(3000, dt=0.02, decay=0.02)[:, :1]
    model, _ = fit(rows[:2900], stride=10, delays=4)
    assert_allclose(model.predict(rows[:2893], 5), rows[2902:2943:10], atol=1e-5)


def test_with_a_stride_each_row_has_a_state_and_the_score_looks_a_step_ahead():
    rows = circle(1000, dt=0.02)
    estimator = NeuralPowerIteration(stride=5, delays=2, iterations=1, epochs=5).fit(rows)
    assert estimator.transform(rows).shape == (991, 3) and estimator.score(rows) == pytest.approx(1, abs=1e-6)
    states = rows.reshape(-1, 2, 5, 2).mean(axis=2)
    assert_allclose(estimator.model_.eigenfunctions(states), estimator.model_.eigenfunctions(rows)[::10], atol=1e-9)


def test_forecasts_keep_the_trend_and_eigenfunctions_do_not_see_it():
    time = np.arange(640)
    rows = (np.cos(0.3 * time) + 0.02 * time)[:, None]
    model, _ = fit(rows[:600] + 0.02 * np.random.default_rng(0).standard_normal((600, 1)), delays="auto", trend="auto")
    assert_allclose(model.predict(rows[:600], 40), rows[600:], atol=0.03)
    assert_allclose(model.predict(rows[500:600], 40), rows[600:], atol=0.03)
    assert_allclose(model.amplitude(rows), 1, atol=0.03)
    with pytest.raises(InputError, match="longer history"):
        model.predict(rows[:5], 1)
