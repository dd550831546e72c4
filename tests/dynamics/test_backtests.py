import numpy as np
from numpy.testing import assert_allclose

from koopower.dynamics.backtests import Scenarios, observed, simplest


def test_a_later_candidate_wins_only_by_more_than_a_standard_error():
    """With 200 independent cases, the logarithms of two mean squares differ by about 0.14."""
    first, second = np.random.default_rng(0).standard_normal((2, 200, 1)) ** 2
    first, second = first / first.mean(), second / second.mean()
    assert simplest([first, 0.95 * second]) == 0
    assert simplest([first, 0.95 * second], errors=0) == 1
    assert simplest([first, 0.6 * second]) == 1
    assert simplest([first, 0.95 * first]) == 1  # better in every case


def test_an_observer_starts_as_a_running_mean_and_steps_over_a_gap():
    seen = np.array([np.nan, 4.0, 2.0, np.nan, 6.0, 8.0])[None, :, None]
    estimates = observed(lambda states, _: states, Scenarios(seen, np.empty((1, 6, 0))), gain=0.3)
    assert_allclose(estimates[0, 1:, 0], [4, 3, 3, 4, 4 + 0.3 * 4])
