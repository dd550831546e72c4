"""What a recording must not be said to show, and what a short or awkward one must still give."""

import numpy as np
import pytest
import scipy.integrate
import scipy.signal
from helpers import circle, fit

AUTO = {"delays": "auto", "trend": "auto", "which": "share"}


def test_nine_random_rows_give_no_interval_and_a_warning():
    model, warnings = fit(np.random.default_rng(0).standard_normal((9, 2)))
    assert "too little data" in warnings and len(model.modes) > 1
    for mode in model.modes[1:]:
        assert mode.verdict == "unresolved" and set(mode.intervals.values()) == {(None, None)}


def test_64_clean_samples_of_three_tones_are_resolved():
    angles = np.array([0.5, 1.3, 2.1])
    model, _ = fit(np.cos(np.outer(np.arange(64), angles) + 1) @ [1, 0.6, 0.3], 7, **AUTO)
    assert np.angle(model.eigenvalues[1::2]) == pytest.approx(angles, abs=1e-8)
    assert {mode.verdict for mode in model.modes} == {"resolved"}


def test_shares_are_the_parts_of_the_variance_and_give_the_order():
    time = np.arange(3000)
    model, _ = fit(np.cos(0.21 * time) + 2 * np.cos(0.77 * time), 5, delays=8, which="share")
    assert np.angle(model.eigenvalues[1::2]) == pytest.approx([0.77, 0.21], abs=1e-6)
    assert [mode.share for mode in model.modes] == pytest.approx([0, 0.4, 0.4, 0.1, 0.1], abs=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_a_random_walk_has_no_period(seed):
    model, _ = fit(np.random.default_rng(seed).standard_normal(2000).cumsum(), 4, **AUTO)
    assert not any(mode.trusted and mode.oscillates for mode in model.modes)


@pytest.mark.parametrize(("columns", "delays"), [([0, 1, 2], 1), ([2], "auto")])
def test_a_recording_of_lorenz_has_no_resolved_oscillation(columns, delays):
    def field(x, _):
        return 10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]

    rows = scipy.integrate.odeint(field, [1, 2, 20], 0.02 * np.arange(8500))[500:, columns]
    turning = [mode for mode in fit(rows, 5, delays=delays, which="share")[0].modes if mode.period]
    assert turning and not any(mode.verdict == "resolved" for mode in turning)


def test_an_incomplete_state_has_no_resolved_mode_and_the_warning_names_the_remedy():
    position = scipy.signal.lfilter([1], [1, -1.8, 0.9], np.random.default_rng(0).standard_normal(6000))
    model, warnings = fit(position, delays=1)
    assert "delays=auto" in warnings and not any(mode.verdict == "resolved" for mode in model.modes[1:])


def test_the_order_of_the_trajectories_does_not_matter():
    rng = np.random.default_rng(0)
    runs = [circle(rows, phase=rows, decay=0.02) + 0.05 * rng.standard_normal((rows, 2)) for rows in (90, 300, 170)]
    assert fit(runs)[0].modes == fit(runs[::-1])[0].modes


def test_a_state_that_is_visited_once_within_a_held_out_block_is_found():
    rng = np.random.default_rng(0)
    labels = (rng.random(8000) < 0.01).cumsum() % 2
    labels[2100:2170] = 2
    rows = np.array([[0, 0], [1, 0], [0.5, 1.5]])[labels] + 0.1 * rng.standard_normal((8000, 2))
    model, _ = fit(rows, iterations=2, epochs=None)
    assert model.n_basins == 3 and sorted(mode.timescale for mode in model.modes[1:]) == pytest.approx(
        [50, 70], rel=0.3
    )


def test_two_decays_in_one_column_are_both_found_and_nothing_else_is_trusted():
    time = np.arange(2000)
    rows = np.exp(-time / 400) + np.exp(-time / 40) + 0.01 * np.random.default_rng(0).standard_normal(2000)
    model, _ = fit(rows, "auto", delays="auto", trend="auto")
    assert [mode.timescale for mode in model.modes[1:] if mode.trusted] == pytest.approx([400, 40], rel=0.05)


def test_a_brief_ring_down_is_found_in_a_long_quiet_record():
    time = np.arange(2000)
    rows = np.exp(-time / 30) * np.cos(2 * np.pi * time / 20) + 0.02 * np.random.default_rng(1).standard_normal(2000)
    mode = fit(rows, "auto", **AUTO)[0].modes[1]
    assert mode.trusted and mode.period == pytest.approx(20, rel=0.005) and mode.timescale == pytest.approx(30, rel=0.1)


def test_auto_finds_more_tones_than_the_loop_learns():
    periods = np.array([7, 11.3, 17, 29, 47, 83])
    rows = np.cos(np.outer(np.arange(2000), 2 * np.pi / periods) + periods).sum(axis=1)
    model, _ = fit(rows + 0.1 * np.random.default_rng(0).standard_normal(2000), "auto", **AUTO)
    assert sorted(mode.period for mode in model.modes[1::2]) == pytest.approx(periods, rel=0.001)


def test_auto_shows_its_best_candidate_when_it_trusts_none():
    model, warnings = fit(np.random.default_rng(0).standard_normal((500, 2)), "auto")
    assert "no mode that can be trusted" in warnings and model.modes[1].verdict == "unresolved"
