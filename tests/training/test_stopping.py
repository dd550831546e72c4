from dataclasses import replace

import pytest
from helpers import configure, train

from koopower.training.stopping import Record, Stopping


def record(iteration, score=1.0, search_doubt=0.3, noise=0.0, change=0.0, held_out=0.1, trained=0.1):
    return Record(iteration, 0.1, [1, 0.5], [0, held_out], [0, trained], score, 0.5, search_doubt, noise, change, 0)


def stopping(**solver_keys):
    return Stopping(configure("tanh", N=100, solver_keys={"patience": 2, "persistence": 5} | solver_keys)[1])


def last_iteration(rule, make_record):
    history = [make_record(0)]
    while not rule.finished(history, min(history, key=lambda one: one.score)):
        history.append(make_record(len(history)))
    return history[-1].iteration


@pytest.mark.parametrize(
    ("gains", "persistence", "expected"), [(0, 5, 2), (3, 5, 3 + 2 + 3), (10, 5, 10 + 2 + 5), (10, 0, 10 + 2)]
)
def test_a_run_waits_for_its_patience_and_longer_the_further_it_has_come(gains, persistence, expected):
    rule = stopping(persistence=persistence)
    assert last_iteration(rule, lambda k: record(k, score=2 - 0.1 * min(k, gains))) == expected


def diagnosed(history, used_all_pairs=True, **settings):
    return Stopping(replace(stopping().settings, **settings)).diagnosis(history, history[0], used_all_pairs)


def test_a_lesser_mode_that_fits_early_does_not_end_the_run_while_the_dominant_one_is_being_learned():
    assert last_iteration(stopping(), lambda k: record(k, search_doubt=0.5 - 0.05 * min(k, 4))) == 4 + 2 + 4


def test_fits_that_begin_worse_than_the_start_go_on_while_they_catch_up():
    scores = [1.0, 1.6, 1.3, 1.1, 0.9, 0.9]
    assert last_iteration(stopping(), lambda k: record(k, score=scores[min(k, 5)])) == 4 + 2 + 4
    assert last_iteration(stopping(), lambda k: record(k, score=scores[min(k, 2)])) == 3


def test_a_gain_within_the_noise_is_no_progress():
    assert last_iteration(stopping(), lambda k: record(k, score=2 - 0.1 * k, noise=0.2)) == 2


def test_a_subspace_that_keeps_turning_is_given_up_and_not_called_settled():
    history = [record(k, change=0.9) for k in range(5)]
    assert last_iteration(stopping(), history.__getitem__) == 4
    assert not stopping().settled(history, history[0])


def test_patience_is_as_given_however_many_pairs_there_are():
    keys = {"patience": 1, "persistence": 0, "progress": 9}
    outcome, *_ = train("ornstein_uhlenbeck", solver_keys=keys, N=250_000, m=2, epochs=5)
    assert outcome.history[-1].iteration == 1


@pytest.mark.parametrize(
    ("held_out", "trained", "change", "cause"),
    [
        (0.3, 0.01, 0.5, "too few samples"),
        (0.02, 0.02, 0.9, "no spectral gap"),
        (0.4, 0.4, 0.5, "too narrow a network"),
    ],
)
def test_an_unsettled_run_names_its_likely_cause(held_out, trained, change, cause):
    history = [record(k, change=change, held_out=held_out, trained=trained) for k in range(12)]
    assert cause in diagnosed(history)


def test_a_run_without_a_gap_is_not_advised_what_it_already_has():
    history = [record(k, change=0.9, held_out=0.02, trained=0.02) for k in range(12)]
    assert "which=slowest" in diagnosed(history) and "which=slowest" not in diagnosed(history, which="slowest")
    assert "Give m as a number" in diagnosed(history, auto=True)


def test_more_pairs_are_not_advised_for_a_run_that_left_some_unused():
    history = [record(k, change=0.5, held_out=0.3, trained=0.01) for k in range(12)]
    assert "Raise N" in diagnosed(history)
    assert "too few samples" in (advice := diagnosed(history, used_all_pairs=False)) and "Raise N" not in advice


def exact(iteration, search_doubt=0.01, linear=True):
    return replace(record(iteration, search_doubt=search_doubt, held_out=1e-8), linear=linear)


def test_a_sharp_linear_start_is_the_answer_unless_a_fit_has_more_to_do():
    assert last_iteration(stopping(), exact) == 0
    assert last_iteration(Stopping(stopping().settings, must_fit=True), exact) == 1
    assert last_iteration(stopping(), lambda k: exact(k, linear=False)) == 1


def test_the_algorithm_as_printed_runs_every_iteration_from_a_sharp_start():
    assert last_iteration(Stopping(configure("tanh", "paper", N=100, iterations=7)[1]), exact) == 7


def test_exact_lesser_modes_do_not_end_the_run_while_a_dominant_target_is_being_learned():
    doubts = [0.35, 0.3, 0.25, 0.2]
    assert last_iteration(stopping(), lambda k: exact(k, doubts[min(k, 3)])) == 3 + 2 + 3
