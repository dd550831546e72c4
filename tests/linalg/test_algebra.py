import numpy as np
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from koopower.linalg.bases import leading_directions, orthonormalizing_map, subspace_distance
from koopower.linalg.moments import Moments, residuals
from koopower.linalg.ranking import Candidates, display_order, select
from koopower.linalg.ritz import denoised, eigenpairs, ridge_pairs

seeds, sizes = st.integers(0, 2**31), st.integers(2, 6)


def with_constant(values):
    return np.column_stack([np.ones(len(values)), values])


def ritz(now, later, size, which="largest"):
    moments = Moments.of(with_constant(now), with_constant(later))
    centered = moments.project(moments.centering())
    found = Candidates.of(centered, centered, *ridge_pairs(centered, np.zeros(now.shape[1])), which)
    basis = select(centered, found, size, slice(1, None), 0.4).basis
    values, vectors = eigenpairs(centered.project(basis))
    return values, moments.centering() @ basis @ vectors


@given(seeds, sizes)
def test_orthonormalizing_map_gives_the_q_of_a_qr_factorisation(seed, size):
    values = np.random.default_rng(seed).standard_normal((50, 2 * size)).view(complex)
    q, r = np.linalg.qr(values)
    assert_allclose(
        values @ orthonormalizing_map(values.conj().T @ values / 50), q * np.sign(np.diag(r)) * 50**0.5, atol=1e-9
    )


@given(seeds, sizes)
def test_spectrum_is_that_of_the_map_in_any_basis_and_closed_under_conjugation(seed, size):
    rng = np.random.default_rng(seed)
    matrix, states = rng.standard_normal((size, size)) / size, rng.standard_normal((200, size))
    change, offset = (
        np.linalg.qr(rng.standard_normal((size, size)))[0] * rng.uniform(0.1, 10, size),
        rng.standard_normal(size),
    )
    values, _ = ritz(states @ change + offset, states @ matrix @ change + offset, size + 1)
    assert_allclose(
        np.sort_complex(values[1:].round(8)), np.sort_complex(np.linalg.eigvals(matrix).round(8)), atol=1e-7
    )
    assert set(values) == set(values.conj())


def test_eigenfunction_of_an_affine_map_vanishes_at_its_fixed_point():
    states = np.random.default_rng(0).standard_normal((100, 1))
    _, vectors = ritz(states, 0.5 * states + 3, 2)
    assert abs(np.array([1, 6]) @ vectors[:, 1]) < 1e-10


def test_denoising_steadies_a_non_normal_spectrum_and_leaves_a_normal_one_alone():
    def sampled(matrix, seed):
        rng = np.random.default_rng(seed)
        now = rng.standard_normal((1000, 30))
        moments = Moments.of(with_constant(now), with_constant(now @ matrix + 0.5 * rng.standard_normal(now.shape)))
        return moments.project(moments.centering())

    def false_modulus(moments):
        return np.abs(ridge_pairs(moments, ridge)[0]).max()

    ridge, nilpotent = np.zeros(30), np.diag([0.9, 0.9] + [0] * 27, k=1)
    samples = [sampled(nilpotent, seed) for seed in range(10)]
    assert np.mean([false_modulus(denoised(one, ridge)) for one in samples]) < np.mean([*map(false_modulus, samples)])
    assert denoised(sampled(np.diag([0.9, 0.5] + [0] * 28), 0), ridge) is None


def test_residual_is_the_direct_formula():
    rng = np.random.default_rng(1)
    now, later, values = rng.standard_normal(90) + 5, rng.standard_normal(90), np.array([1, 0.5j])
    found = residuals(Moments.of(with_constant(now), with_constant(later)), values, np.eye(2))
    assert_allclose(found, [0, np.sqrt(np.mean(np.abs(later / 0.5j - now) ** 2)) / now.std()], atol=1e-12)


def test_which_decides_between_a_negative_and_a_slow_eigenvalue():
    states = np.random.default_rng(0).standard_normal((100, 2))
    assert_allclose(ritz(states, states * [-0.9, 0.6], 2)[0], [1, -0.9])
    assert_allclose(ritz(states, states * [-0.9, 0.6], 2, "slowest")[0], [1, 0.6])


def test_harmonics_tie_and_the_lowest_frequency_wins():
    def harmonics(angle):
        return np.exp(1j * angle[:, None] * np.array([4, 3, 2, 1])).view(float)

    angle = np.random.default_rng(0).uniform(0, 2 * np.pi, 500)
    values, _ = ritz(harmonics(angle), harmonics(angle + 0.2), 4)  # 4 would split a pair
    assert_allclose(np.angle(values[display_order(values, "largest")]), [0, 0.2, -0.2, 0.4, -0.4], atol=1e-9)


@given(seeds)
def test_subspace_distance_is_scipys_largest_angle(seed):
    first, second = np.random.default_rng(seed).standard_normal((2, 12, 3))
    assert_allclose(subspace_distance(first, second), np.sin(scipy.linalg.subspace_angles(first, second).max()))


def test_leading_directions_find_a_planted_plane():
    rng = np.random.default_rng(0)
    plane = rng.standard_normal((2, 300))
    values = rng.standard_normal((500, 2)) @ plane + 0.01 * rng.standard_normal((500, 300))
    assert subspace_distance(leading_directions(values, 2), plane.T) < 0.01
