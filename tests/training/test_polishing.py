import numpy as np
import pytest
from numpy.testing import assert_allclose

from koopower.training.polishing import Factor, polished


@pytest.mark.parametrize("matrix", [[[0.9, 0.3], [0, 0.5]], [[0.6, -0.5], [0.5, 0.6]], [[0.7, 0], [0, 0.7]]])
def test_rough_eigenpairs_become_exact_and_stay_apart(matrix):
    rng, matrix = np.random.default_rng(0), np.array(matrix)
    states = rng.uniform(-1, 1, (200, 2))
    now, later = (np.column_stack([np.ones(200), x, np.sin(3 * x), x**5]) for x in (states, states @ matrix.T))
    values, vectors = np.linalg.eig(matrix.T)
    rough = np.column_stack([np.ones(200), (states + 1e-3 * np.sin(3 * states)) @ vectors]).astype(complex)

    factor, start = Factor.with_regression(now, later, rough)
    eigenvalues, functions = polished(factor, np.append(1 + 0j, values + 1e-3), start)
    assert_allclose(eigenvalues[1:], values, atol=1e-10)
    assert_allclose(later @ functions, eigenvalues * (now @ functions), atol=1e-9)
    assert not eigenvalues[1].imag or eigenvalues[1] == eigenvalues[2].conjugate()
    assert np.linalg.cond(now @ functions) < 10
