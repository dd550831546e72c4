"""Ritz estimators, and the rule that chooses among their eigenpairs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from koopower.linalg.moments import Moments
from koopower.linalg.ritz import ShrunkRitz, plain_ritz, with_offsets
from koopower.linalg.selection import Candidates, LeastLoss

seeds, sizes = st.integers(0, 2**31), st.integers(2, 6)


def centered_moments(now, later):
    moments = Moments.of(*(np.column_stack([np.ones(len(side)), side]) for side in (now, later)))
    return moments.project(moments.centering())


def select(now, later, count, which="largest", ridges=(0,), state=None):
    centered, features = centered_moments(now, later), now.shape[1]
    estimates = [plain_ritz(centered, np.full(features, ridge)) for ridge in ridges]
    rule = LeastLoss(which, 1 + np.arange(state or features))
    return rule(Candidates.of(estimates, centered, centered), centered, count)


def normal(rows, columns, seed=0):
    return np.random.default_rng(seed).standard_normal((rows, columns))


@given(seeds, sizes)
def test_the_spectrum_is_that_of_the_map_in_any_basis_and_no_mode_is_taken_twice(seed, size):
    rng = np.random.default_rng(seed)
    matrix, states = rng.standard_normal((size, size)) / size, rng.standard_normal((200, size))
    change = np.linalg.qr(rng.standard_normal((size, size)))[0] * rng.uniform(0.1, 10, size)
    offset = rng.standard_normal(size)
    values = select(states @ change + offset, states @ matrix @ change + offset, size, ridges=(0, 1e-12)).modes.values
    expected = np.linalg.eigvals(matrix)
    assert_allclose(np.sort_complex(values), np.sort_complex(expected[expected.imag >= 0]), atol=1e-7)


def test_a_ridge_does_not_shrink_the_eigenvalue():
    states = normal(100, 1)
    assert plain_ritz(centered_moments(states, 0.8 * states), np.ones(1)).values == pytest.approx([0.8])


def test_the_eigenfunction_of_an_affine_map_vanishes_at_its_fixed_point():
    states = normal(100, 1)
    centered = centered_moments(states, 0.5 * states + 3)
    pairs = plain_ritz(centered, np.zeros(1))
    function = with_offsets(centered, pairs.values, pairs.right)[:, 0]
    assert abs(np.array([1, 6 - states.mean()]) @ function) < 1e-10


def test_shrinkage_lowers_the_false_eigenvalues_of_a_nilpotent_map_and_keeps_true_ones():
    def moduli(estimator, matrix, seed):
        now, noise = normal(2000, 30, seed).reshape(2, 1000, 30)
        values = estimator(centered_moments(now, now @ matrix + 0.5 * noise), np.zeros(30)).values
        return np.sort(np.abs(values))[::-1]

    nilpotent, shrunk = np.diag([0.9, 0.9] + [0] * 27, k=1), ShrunkRitz(least=2)
    plain_size, shrunk_size = (
        np.mean([moduli(estimator, nilpotent, seed)[0] for seed in range(10)]) for estimator in (plain_ritz, shrunk)
    )
    assert shrunk_size < plain_size
    assert_allclose(moduli(shrunk, np.diag([0.9, 0.5] + [0] * 28), 0)[:2], [0.9, 0.5], atol=0.04)


def test_which_decides_between_a_negative_and_a_slow_eigenvalue():
    states = normal(100, 2)
    assert_allclose(select(states, states * [-0.9, 0.6], 1).modes.values, [-0.9])
    assert_allclose(select(states, states * [-0.9, 0.6], 1, "slowest").modes.values, [0.6])


def test_harmonics_tie_and_the_lowest_frequency_wins():
    def harmonics(angle):
        return np.exp(1j * angle[:, None] * np.array([1, 4, 3, 2])).view(float)

    angle = np.random.default_rng(0).uniform(0, 2 * np.pi, 500)
    selection = select(harmonics(angle), harmonics(angle + 0.2), 3, state=2)  # 3 would split a pair
    assert_allclose(np.angle(selection.modes.values), [0.2, 0.4], atol=1e-9)


def test_a_small_cycle_is_not_crowded_out_by_powers_of_a_large_trend():
    def features(time):
        trend, angle = time / 1000, 0.3 * time
        return np.column_stack([trend + 0.05 * np.cos(angle), trend + 0.05 * np.sin(angle), trend, trend**2, trend**3])

    time = np.arange(1000.0)
    values = select(features(time), features(time + 1), 3, state=2).modes.values
    assert np.abs(np.angle(values)).max() == pytest.approx(0.3, abs=1e-6)


def test_an_exact_mode_beats_a_rough_one_of_larger_modulus():
    now, noise = normal(20_000, 2).reshape(2, -1, 2)
    assert_allclose(select(now, now * [0.85, 0.8] + noise * [0.02, 0], 1).modes.values, [0.8], atol=1e-6)


def test_a_neutral_mode_scores_better_than_a_slightly_smoother_one_that_grows():
    now, noise = normal(100_000, 1).reshape(2, -1, 1)
    assert select(now, now + 0.05 * noise, 1).score < select(now, 1.012 * now + 0.047 * noise, 1).score


@pytest.mark.parametrize("eigenvalue", [1.005, 1.1, 2])
def test_growth_beyond_the_misfit_is_reported_in_full(eigenvalue):
    now, noise = normal(20_000, 2).reshape(2, -1, 2)
    assert_allclose(select(now, now * [eigenvalue, 0.5] + 1e-3 * noise, 1).modes.values, [eigenvalue], atol=1e-4)
