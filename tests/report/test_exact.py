from types import SimpleNamespace

import numpy as np
import pytest

from koopower.defaults import defaults
from koopower.report.exact import eigenvalue_error, wrong_labels
from koopower.systems.sampling import build_system


def system(name, **keys):
    return build_system(defaults("system", name) | keys)


@pytest.mark.parametrize(
    ("name", "keys", "found", "error"),
    [
        ("tanh", {}, [0.81, 0.9], 0),
        ("tanh", {}, [0.9, 0.9], 0.09),  # each estimate counts once
        ("tanh", {}, [0.81, 0.729], 0.09),  # true eigenvalues, but not the dominant ones
        ("tanh", {}, [0.9], 0.81),
        ("linear", {"matrix": [[0.5, 0], [0, -0.6]]}, [-0.6, 0.51], 0.01),
        ("slow_manifold", {}, [0.9, 0.8], 0.01),
        ("van_der_pol", {"dt": 0.1}, np.exp([0.0942956j, -0.0942956j]), 0),
        ("ornstein_uhlenbeck", {"dt": 0.3}, np.exp([-0.3, -0.6]), 0),
        ("duffing", {"dt": 2}, np.exp([0, -0.5 + 2.7839j, -0.5 - 2.7839j]), 0),
    ],
)
def test_the_two_dominant_eigenvalues_are_matched_one_to_one(name, keys, found, error):
    assert eigenvalue_error(system(name, **keys), np.array(found), 2, "largest") == pytest.approx(error, abs=1e-4)


@pytest.mark.parametrize("name", ["duffing", "three_wells"])
def test_the_exact_eigenvalues_have_those_of_the_simulator_at_its_attractors(name):
    known = system(name)
    for well in known.attractors:
        ahead, behind = (known.advance(well + nudge * np.eye(2), None) for nudge in (1e-5, -1e-5))
        for value in np.linalg.eigvals((ahead - behind) / 2e-5):
            assert np.isclose(known.eigenvalues, value, atol=1e-6).sum() >= len(known.attractors)
    assert np.isclose(known.eigenvalues, 1).sum() == len(known.attractors) - 1


def with_functions(values):
    return SimpleNamespace(destinations=None, functions=SimpleNamespace(values=values))


def test_labels_are_right_for_the_true_indicator_and_a_matter_of_chance_for_a_constant():
    duffing = system("duffing")
    assert (
        wrong_labels(duffing, with_functions(lambda x: np.column_stack([np.ones(len(x)), duffing.basins(x)])), 0) == 0
    )
    assert wrong_labels(duffing, with_functions(lambda x: np.ones((len(x), 1))), 0) == pytest.approx(0.5, abs=0.02)


def test_a_system_without_a_known_answer_has_no_error():
    assert eigenvalue_error(system("lorenz"), np.array([0.9]), 1, "largest") is None
    assert eigenvalue_error(system("linear", matrix=[[1.1]]), np.array([1.1]), 1, "largest") is None
    assert wrong_labels(system("tanh"), np.asarray, 0) is None
