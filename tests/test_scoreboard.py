"""A slice of ``make score``, and checks that its answers and its scoring are right."""

import json
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.scoreboard import chaos, deterministic, plants, rivals, stochastic, trials
from benchmarks.scoreboard.__main__ import main, problems, write
from benchmarks.scoreboard.families import draw
from benchmarks.scoreboard.problem import Problem, eigenvalue_errors
from benchmarks.scoreboard.public import KnownTimes
from benchmarks.scoreboard.scoring import Answer, Claim, fit_modes, score_modes
from benchmarks.scoreboard.tables import comparison, summary
from benchmarks.scoreboard.trials import SPECTRA, Setup, Trial, draw_task, run_trials
from koopower import KoopowerWarning

SLICE = ["sink", "torus", "wells", "non_normal", "partial_resonance", "white_noise"]


def claim(value, verdict="resolved"):
    intervals = {"real": (value.real - 0.01, value.real + 0.01), "imag": (value.imag - 0.01, value.imag + 0.01)}
    return Claim(complex(value), verdict, intervals)


def replace_estimator(monkeypatch, on_fit=lambda: None):
    """Put in an estimator that finds no mode, and return the list of the parameters that it gets."""
    given = []

    def fit(*_, **__):
        on_fit()
        return SimpleNamespace(model_=SimpleNamespace(step=1, modes=[None], n_basins=1))

    def estimator(**parameters):
        given.append(parameters)
        return SimpleNamespace(fit=fit, fit_pairs=fit)

    monkeypatch.setattr(trials, "NeuralPowerIteration", estimator)
    monkeypatch.setattr("benchmarks.scoreboard.__main__.warm_up", lambda: None)
    return given


@pytest.mark.parametrize("family", [*SLICE, "delayed_red_noise"])
def test_with_an_experts_settings_the_true_modes_are_found_and_no_false_one_is_resolved(family):
    problem = draw(family, 1)
    figures = score_modes(problem, Answer(fit_modes(problem, "fast", 1)[1:]))
    assert figures["found"] == figures["wanted"] and figures["false_resolved"] == 0


def test_with_default_settings_an_unstable_plant_is_held_at_nearly_the_least_cost():
    (trial,) = run_trials("control_unstable", 1, Setup(rivals=False))
    assert trial.failure is None and abs(trial.figures["excess_cost"]) < 0.01


@pytest.mark.parametrize("family", SPECTRA)
def test_a_seed_gives_one_problem_and_another_seed_another(family):
    first, again, other = (draw(family, seed).runs for seed in (0, 0, 1))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize("dynamics", [deterministic.spiral, deterministic.torus, stochastic.non_normal])
def test_least_squares_in_the_plain_coordinates_gives_the_wanted_eigenvalues(dynamics):
    problem = dynamics(np.random.default_rng(0))
    now, later = (np.concatenate(side) for side in (problem.runs[:, :-1], problem.runs[:, 1:]))
    values = np.linalg.eigvals(np.linalg.lstsq(now, later)[0])
    assert eigenvalue_errors(problem.wanted, values).min(axis=1).max() < problem.tolerance


def test_a_springs_poles_are_those_of_its_step_at_rest():
    plant = plants.spring(np.random.default_rng(0))
    jacobian = np.column_stack([plant.step(1e-6 * direction, 0) / 1e-6 for direction in np.eye(2)])
    assert np.allclose(np.poly(jacobian), np.poly(plant.poles))


@pytest.mark.parametrize(
    ("family", "figure", "most"),
    [
        ("spiral", "missed", 0),
        ("wells", "missed", 0),
        ("seasons", "missed", 0),
        ("close_lines", "missed", 0),
        ("pulse_train", "missed", 0),
        ("stiff_ring_down", "missed", 0),
        ("fast_and_slow", "missed", 0),
        ("linear_plant", "error", 1e-6),
        ("stepped_plant", "free_run", 1e-6),
        ("control_unstable", "excess_cost", 0.01),
        ("point_cycle_and_chaos", "mislabelled", 0.05),
    ],
)
def test_a_rival_agrees_with_the_truth_of_a_problem_that_suits_it_and_no_answer_does_not(family, figure, most):
    task = draw_task(family, 1)
    assert abs(task.score(task.by_rival())[figure]) <= most < task.score(Answer())[figure]


def test_one_mode_cannot_stand_for_two_and_false_modes_are_counted_by_their_verdicts():
    problem = Problem(np.empty(0), np.array([0.9, 0.9 + 0j]), np.array([0.9, 0.81]), m=3)
    pair = [claim(0.3j, "approximate"), claim(-0.3j, "approximate")]
    figures = score_modes(problem, Answer([claim(0.9001), claim(0.81), claim(0.5), *pair, claim(0.2, "unresolved")]))
    assert (figures["found"], figures["missed"], figures["covered"]) == (1, 1, 1)
    assert (figures["false_resolved"], figures["resolved"]) == (1, 3)
    assert (figures["false_approximate"], figures["approximate"]) == (1, 1)


def test_a_mode_that_is_found_but_not_trusted_is_missed():
    problem = Problem(np.empty(0), np.array([0.9 + 0j]), np.array([0.9]), m=2)
    figures = score_modes(problem, Answer([claim(0.9, "unresolved")]))
    assert (figures["found"], figures["missed"]) == (1, 1)


def test_a_true_mode_that_a_stride_aliases_is_not_false():
    problem = Problem(np.empty(0), np.empty(0, complex), np.exp([2j, -2j]), m=3)
    aliased = [claim(np.exp(1j * (np.pi - 2)))]
    assert [score_modes(problem, Answer(aliased, stride=rows))["false_resolved"] for rows in (1, 2)] == [1, 0]


def test_a_recording_is_scored_by_its_periods_and_timescales():
    task = KnownTimes(np.empty(0), periods=[20, 50], timescales=[10])
    claims = [claim(0.9 * np.exp(2j * np.pi / 20.1)), claim(np.exp(2j * np.pi / 52)), claim(np.exp(-0.1))]
    assert task.score(Answer(claims)) == {"wanted": 3, "found": 2, "missed": 1, "error": pytest.approx(0.04)}


def test_a_horizon_ends_at_the_first_large_error_and_an_undamped_oscillation_in_chaos_is_false():
    task = chaos.Forecast(np.array([[-1.0], [1]]), np.empty(0), np.zeros((1, 10, 1)), exponent=0.1, mixes=True)
    forecast = np.array([0, 0.3, 0.3, 0.5, 0])[None, :, None]
    claims = [claim(1j), claim(0.9j), claim(np.exp(1j), "unresolved")]
    assert task.score(Answer(claims, forecast, stride=2)) == {"horizon": pytest.approx(0.6), "false_sharp": 1}


def test_nearest_neighbours_continue_a_cycle():
    run = np.tile([0.0, 1, 5], 10)[:, None]
    assert rivals.nearest_neighbours(run, run[:1], 3).ravel().tolist() == [1, 5, 0]


def test_labels_may_be_renamed_but_not_merged():
    task = replace(draw_task("slow_passage", 0), labels=np.array([0, 0, 1, 2]))
    assert task.score(Answer(values=[7, 7, 0, 1], n_basins=3)) == {"mislabelled": 0, "miscounted": False}
    assert task.score(Answer(values=[1, 1, 0, 0], n_basins=2)) == {"mislabelled": 0.25, "miscounted": True}


def test_the_fit_is_told_nothing_and_chooses_the_number_of_modes_if_three_are_too_few(monkeypatch):
    given = replace_estimator(monkeypatch)
    for family in ("partial_resonance", "torus"):
        run_trials(family, 7, Setup(rivals=False))
    defaults = {"random_state": 7, "periodic": None}
    assert given == [defaults, defaults | {"n_components": "auto"}]


def doubt():
    warnings.warn("The modes have not converged.", KoopowerWarning, stacklevel=1)


def crash_after_training():
    warnings.warn("Looking for basins failed and was left out (KeyError).", KoopowerWarning, stacklevel=1)


@pytest.mark.parametrize(("on_fit", "status"), [(doubt, 0), (crash_after_training, 1), (lambda: 1 / 0, 1)])
def test_a_crash_in_or_after_training_fails_the_run_and_a_doubt_does_not(monkeypatch, tmp_path, capsys, on_fit, status):
    replace_estimator(monkeypatch, on_fit)
    output = tmp_path / "scores.json"
    assert main(["--families", "red_noise=1", "--workers", "1", "--no-rivals", "--output", str(output)]) == status
    assert capsys.readouterr().out.count("FAILED red_noise, seed 0") == status
    (trial,) = json.loads(output.read_text())
    assert (trial["figures"]["failures"], trial["figures"]["missed"]) == (status, 1)


def test_a_total_is_shared_among_the_families_that_no_earlier_word_names():
    chosen = problems(["sink=100", "exact=400"], 4, 9000, None)
    assert len(set(chosen)) == 500 and sum(family == "sink" for family, _ in chosen) == 100


def test_only_the_recordings_that_are_present_are_scored_and_each_once(tmp_path):
    (tmp_path / "co2.csv").touch()
    assert problems(["recordings"], 4, 0, tmp_path) == [("co2.csv", 0)]
    with pytest.raises(ValueError, match="--data"):
        problems(["sunspots.csv"], 4, 0, tmp_path)


def test_the_summary_totals_counts_and_shows_the_rival_apart():
    figures = [("sink", "koopower", 1), ("torus", "koopower", 2), ("sink", "rival", 3)]
    text = summary([Trial(family, 0, method, {"missed": missed, "wanted": 3}) for family, method, missed in figures])
    assert text.splitlines()[3].split() == ["all", "spectra", "2", "3/6", "3/3"]


def test_a_row_is_worse_only_beyond_its_spread(tmp_path):
    def run(horizons, seconds):
        both = zip(horizons, seconds, strict=True)
        return [Trial("lorenz", 0, "koopower", {"horizon": one, "cpu_seconds": other}) for one, other in both]

    before, after = run([4, 5, 6], [1, 4, 16]), run([2, 2.5, 3], [2, 8, 32])
    assert comparison(before, after).change.tolist()[:2] == ["WORSE", ""]
    assert comparison(after, before).change.tolist()[:2] == ["better", ""]
    paths = tmp_path / "before.json", tmp_path / "after.json"
    write(before, paths[0])
    write(after, paths[1])
    assert main(["--compare", *map(str, paths)]) == 1


def test_a_groups_row_does_not_depend_on_how_many_problems_each_family_has():
    def run(sinks):
        missed = [("sink", 1)] * sinks + [("torus", 0)] * 2
        return [Trial(family, 0, "koopower", {"missed": count}) for family, count in missed]

    assert comparison(run(2), run(50)).iloc[-1].tolist() == ["all spectra", "missed", "0.50", "0.50", "±0.00", ""]
