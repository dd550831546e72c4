import numpy as np
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from koopower.linalg.bases import leading_directions, orthonormalizing_map, subspace_distance
from koopower.linalg.moments import Moments, explained_shares, residuals

seeds, sizes = st.integers(0, 2**31), st.integers(2, 6)


def with_constant(values):
    return np.column_stack([np.ones(len(values)), values])


@given(seeds, sizes)
def test_orthonormalizing_map_gives_the_q_of_a_qr_factorisation(seed, size):
    values = np.random.default_rng(seed).standard_normal((50, 2 * size)).view(complex)
    q, r = np.linalg.qr(values)
    assert_allclose(
        values @ orthonormalizing_map(values.conj().T @ values / 50), q * np.sign(np.diag(r)) * 50**0.5, atol=1e-9
    )


def test_explained_shares_of_constants_stay_within_0_and_1_despite_rounding():
    rng = np.random.default_rng(0)
    rows = with_constant(np.ones((7, 1)) * rng.standard_normal(50))
    shares = explained_shares(Moments.of(rows, rows), rng.standard_normal((51, 51)), np.eye(51))
    assert ((shares >= 0) & (shares <= 1)).all()


def test_explained_shares_are_the_r_squared_of_each_prediction():
    now, noise = np.random.default_rng(0).standard_normal((2, 500))
    later = now + noise + 3
    predictors = np.array([[3, 3], [1, -5]])
    found = explained_shares(Moments.of(with_constant(now), with_constant(later)), predictors, np.eye(2)[:, [1, 1]])
    assert_allclose(found, [1 - np.mean(noise**2) / later.var(), 0], atol=1e-12)


def test_residual_is_the_direct_formula():
    rng = np.random.default_rng(1)
    now, later, values = rng.standard_normal(90) + 5, rng.standard_normal(90), np.array([1, 0.5j])
    found = residuals(Moments.of(with_constant(now), with_constant(later)), values, np.eye(2))
    assert_allclose(found, [0, np.sqrt(np.mean(np.abs(later / 0.5j - now) ** 2)) / now.std()], atol=1e-12)


@given(seeds)
def test_subspace_distance_is_scipys_largest_angle(seed):
    first, second = np.random.default_rng(seed).standard_normal((2, 12, 3))
    assert_allclose(subspace_distance(first, second), np.sin(scipy.linalg.subspace_angles(first, second).max()))


def test_leading_directions_find_a_planted_plane():
    rng = np.random.default_rng(0)
    plane = rng.standard_normal((2, 300))
    values = rng.standard_normal((500, 2)) @ plane + 0.01 * rng.standard_normal((500, 300))
    assert subspace_distance(leading_directions(values, 2), plane.T) < 0.01
