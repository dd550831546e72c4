"""A slice of ``make score``, and checks that its answers and its scoring are right."""

from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.scoreboard import deterministic, stochastic
from benchmarks.scoreboard.__main__ import table
from benchmarks.scoreboard.families import FAMILIES, draw
from benchmarks.scoreboard.problem import Problem, eigenvalue_errors
from benchmarks.scoreboard.scoring import Score, Trial, run_trial, score_modes

SLICE = ["sink", "torus", "wells", "non_normal", "partial_resonance", "white_noise"]
MISSED = pytest.mark.xfail(strict=True, reason="Through 12 delays, the eigenvalue 0.688 is estimated as 0.641.")


def mode(value, verdict="resolved"):
    intervals = {"real": (value.real - 0.01, value.real + 0.01), "imag": (value.imag - 0.01, value.imag + 0.01)}
    return SimpleNamespace(eigenvalue=value, verdict=verdict, intervals=intervals)


@pytest.mark.parametrize("family", [*SLICE, pytest.param("delayed_red_noise", marks=MISSED)])
def test_the_true_modes_are_found_and_no_false_one_is_resolved(family):
    score = run_trial(family, 1, "fast").score
    assert score.solved and score.false_resolved == 0


@pytest.mark.parametrize("family", FAMILIES)
def test_a_seed_gives_one_problem_and_another_seed_another(family):
    first, again, other = (draw(family, seed).runs for seed in (0, 0, 1))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize("dynamics", [deterministic.spiral, deterministic.torus, stochastic.non_normal])
def test_least_squares_in_the_plain_coordinates_gives_the_wanted_eigenvalues(dynamics):
    problem = dynamics(np.random.default_rng(0))
    now, later = (np.concatenate(side) for side in (problem.runs[:, :-1], problem.runs[:, 1:]))
    values = np.linalg.eigvals(np.linalg.lstsq(now, later)[0])
    assert eigenvalue_errors(problem.wanted, values).min(axis=1).max() < problem.tolerance


def test_one_mode_cannot_stand_for_two_and_only_a_resolved_stranger_is_false():
    problem = Problem(np.empty(0), np.array([0.9, 0.9 + 0j]), np.array([0.9, 0.81]), m=3)
    score = score_modes(problem, [mode(0.9001), mode(0.81), mode(0.5), mode(0.3, "approximate")])
    assert sorted(score.found) == sorted(score.covered) == [False, True]
    assert score.false_resolved == 1


def test_the_table_totals_the_families_with_sensor_noise_apart():
    trials = [
        Trial("sink", 0, Score([0.01], [True], [True], [True], 0), 1.0),
        Trial("noisy_torus", 0, Score([0.5, 0.01], [False, True], [False, False], [False], 2), 3.0),
    ]
    *_, clean, noisy, both = table(trials).splitlines()
    assert clean.split()[4:] == ["1/1", "100%", "100%", "0.01", "0", "100%", "1.0"]
    assert noisy.split()[4:] == ["0/1", "50%", "0%", "0.26", "2", "0%", "3.0"]
    assert both.split()[1:] == ["1/2", "67%", "33%", "0.01", "2", "50%", "2.0"]
