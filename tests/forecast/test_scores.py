"""The scores of forecasts, against the errors that an autoregression must have."""

import numpy as np
from helpers import read_file
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from koopower.forecast.scores import score_forecasts


def test_each_baseline_has_its_exact_error_and_the_best_forecast_ties_only_with_dmd():
    series = lfilter([1], [1, -0.9], np.random.default_rng(0).standard_normal(20_000))
    dataset = read_file("\n".join(map(str, series)), delays=1, trend="none").dataset()
    scores = score_forecasts(lambda scenarios, steps: scenarios.states[:, -1:] * 0.9 ** steps[:, None], [], dataset)

    left = 0.9 ** np.array(scores.steps)
    best = np.sqrt(1 - left**2)
    exact = {"koopower": best, "linear DMD": best, "persistence": np.sqrt(2 - 2 * left), "mean": np.ones_like(left)}
    for name, errors in exact.items():
        assert_allclose(scores.errors[name], errors, rtol=0.15)
    assert scores.steps[-1] == 20 and scores.not_better_than == ["linear DMD"]
