import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from koopower.dynamics.flow import Flow
from koopower.dynamics.regression import Examples


@pytest.mark.parametrize("dimension", [1, 3])
def test_the_flow_solves_its_equation_in_numpy_and_in_torch(dimension):
    rng = np.random.default_rng(dimension)
    inner, outer = rng.normal(0, 0.4, (5, dimension)), rng.normal(0, 0.5, (dimension, 5 + dimension))
    points = rng.standard_normal((3, dimension))

    def field(time, point):
        return outer @ np.r_[1 / (1 + (inner @ point) ** 2), point]

    exact = [solve_ivp(field, (0, 1), point, rtol=1e-10, atol=1e-10).y[:, -1] for point in points]
    assert_allclose(Flow(inner, outer)(points), exact, atol=1e-4)
    assert_allclose(Flow(torch.tensor(inner), torch.tensor(outer))(torch.tensor(points)), exact, atol=1e-4)


def test_a_twist_that_is_no_polynomial_is_learned_past_half_a_turn():
    def twisted(states):
        points = states @ [1, 1j]
        turned = points * np.exp(1j * (2 * np.sqrt(1 + np.abs(points) ** 2) - 1))
        return np.column_stack([turned.real, turned.imag])

    rng = np.random.default_rng(0)
    points = np.column_stack([np.ones(2500), rng.uniform(-1.7, 1.7, (2500, 2))])
    successors = twisted(points[:, 1:])
    train = Examples(points, successors, successors, np.zeros(2))[np.arange(2000)]
    misses = [flow(points[2000:])[:, 1:] - successors[2000:] for (flow,) in Flow.proposals(train, rng)]
    assert min(miss.std() for miss in misses) < 1e-3
