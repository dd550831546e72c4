import numpy as np
from numpy.testing import assert_allclose

from koopower.dynamics.regression import Moments, stabilized


def test_only_the_growing_root_of_an_autoregression_is_moved_into_the_circle():
    def roots(weights):
        return np.sort(np.roots([1, *-weights[:0:-1, 0]]))

    weights = np.array([[0.0], [1.03 * 0.5], [-1.03 + 0.5]])  # (λ + 1.03)(λ − 0.5)
    decaying = np.array([0, 1, 0.5])  # the states are nearly all of this form, so that root is well determined
    gram = np.eye(3) + 1000 * np.outer(decaying, decaying)
    found = stabilized(weights, Moments(gram, np.zeros((3, 1)), np.zeros(1)), np.zeros(3), size=2)
    assert_allclose(roots(found), [-1 / 1.03, 0.5], atol=0.005)


def test_a_repeated_growing_root_that_defeats_newtons_method_still_ends_stable():
    weights = np.r_[0, -np.poly([1.5] * 6)[:0:-1]][:, None]
    found = stabilized(weights, Moments(np.eye(7), np.zeros((7, 1)), np.zeros(1)), np.zeros(7), size=6)
    assert np.abs(np.roots([1, *-found[:0:-1, 0]])).max() < 1 + 1e-5
