import numpy as np
from helpers import train
from numpy.testing import assert_allclose

from koopower.spectrum.eigenpairs import FeatureSpace
from koopower.spectrum.evaluation import Evaluation


def test_a_trace_of_the_hidden_features_does_not_change_the_left_function_of_a_linear_mode():
    """For x⁺ = Ax, it is the linear function whose covariance with the state is the eigenvector, here (0, 1)."""
    outcome, _, dataset = train("linear", keys={"matrix": [[0.5, 0.0], [1.6, 0.9]]}, m=2, iterations=1, epochs=5)
    coefficients = outcome.functions.coefficients.copy()
    coefficients[1:-2, 1] = 1e-7
    functions = outcome.functions.recombined(coefficients)
    space = FeatureSpace.of(Evaluation.of_features(functions, dataset))
    left = functions.recombined(space.left_functions(outcome.eigenvalues[1:], coefficients[:, 1:]))
    states = dataset.train.sample(len(dataset.train))[0]
    values = left.values(states)[:, 1].real
    expected = (states - states.mean(axis=0)) @ np.linalg.solve(np.cov(states.T), [0, 1])
    assert_allclose(abs(np.corrcoef(values, expected)[0, 1]), 1, atol=1e-6)
