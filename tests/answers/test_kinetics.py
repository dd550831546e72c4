"""Detailed balance, and the rates among metastable sets, on Markov chains whose answers are exact."""

import warnings

import numpy as np
import pytest
import scipy.linalg
from helpers import circle, fit, koopower, public_recording, result_of
from numpy.testing import assert_allclose

from koopower import InputError, NeuralPowerIteration
from koopower.answers.sets import Kinetics

pytestmark = pytest.mark.filterwarnings("ignore::koopower.KoopowerWarning")
RATES = np.array([[-0.02, 0.02, 0], [0.06, -0.09, 0.03], [0, 0.04, -0.04]])  # a chain, and so reversible
POPULATIONS = np.array([12, 4, 3]) / 19


def chain(rates, starts, steps, seed=0):
    """Return (runs, steps, 1): the number of each state, blurred."""
    rng, thresholds = np.random.default_rng(seed), scipy.linalg.expm(rates).cumsum(axis=1)[:, :-1]
    states = [np.array(starts)]
    for draws in rng.random((steps - 1, len(starts), 1)):
        states.append((draws > thresholds[states[-1]]).sum(axis=1))
    return np.transpose(states)[..., None] + 0.07 * rng.standard_normal((len(starts), steps, 1))


def test_passage_times_and_committors_are_those_of_the_chain():
    kinetics = Kinetics(RATES.tolist(), [1.0] * 3, None)
    assert kinetics.passage_times()[0] == pytest.approx([0, 50, 50 + (1 + 0.06 * 50) / 0.03])
    assert kinetics.committors(0, 2) == pytest.approx([0, 1 / 3, 1])
    leaking = Kinetics([[-1.0, 1.0], [0.0, 0.0]], [5.0, 23.0], None)
    assert leaking.passage_times().tolist() == [[0, 1], [np.inf, 0]]
    skipping = Kinetics([[-0.02, 0.0199, 0.0001], [0.01, -0.02, 0.01], [0, 0, 0]], [1.0] * 3, None)
    assert skipping.passage_times()[[0, 1], [1, 0]] == pytest.approx([50, np.inf])
    assert leaking.least_residence_times == [None, pytest.approx(10, rel=0.01)]


def test_runs_that_all_start_in_one_set_give_the_rates_and_populations_of_equilibrium():
    """Without weights, symmetric moments give populations near those of the data: 19%, 24% and 57%."""
    model, messages = fit(chain(RATES, [2] * 2500, 30), reversible=True)
    assert_allclose(np.log(model.eigenvalues[1:]), np.sort(np.linalg.eigvals(RATES))[1::-1], rtol=0.08)
    assert not model.eigenvalues.imag.any() and "circulate" not in messages
    assert_allclose(model.populations, POPULATIONS, atol=0.04)
    assert model.mean_first_passage_times[0, 2] == pytest.approx(183.3, rel=0.2)
    assert_allclose(model.committor([0, 1, 2], 0, 2), [0, 1 / 3, 1], atol=0.03)
    with pytest.raises(InputError, match="two different labels"):
        model.committor([0], 1, 1)


def test_a_cycle_that_goes_one_way_keeps_its_direction():
    rates = 0.02 * (np.roll(np.eye(3), 1, axis=1) - np.eye(3))
    model, _ = fit(chain(rates, [0], 20000), widths=[24], iterations=2)
    assert_allclose(model.mean_first_passage_times[0], [0, 50, 100], rtol=0.25)
    assert model.committor([1], 0, 2) == pytest.approx(1, abs=0.15)


def test_a_set_of_a_few_thousandths_is_found_from_its_visits():
    rates = np.array([[-0.01, 0.01, 0], [0.01, -0.0102, 0.0002], [0, 0.04, -0.04]])
    model, _ = fit(chain(rates, [0, 1] * 20, 8000), reversible=True)
    assert model.basins([0, 1, 2]).tolist() == [0, 1, 2] and 0.001 < model.populations[2] < 0.005


@pytest.mark.parametrize("reversible", [False, True])
def test_runs_that_never_cross_get_a_bound_and_no_mean_stay(reversible):
    model, _ = fit(chain(np.zeros((2, 2)), [0, 1], 2301), 2, reversible=reversible)
    assert model.residence_times == [None, None] and np.isnan(model.populations).all()
    assert model.least_residence_times == pytest.approx([1000, 1000], rel=0.01)
    assert np.isinf(model.mean_first_passage_times[0, 1])


def test_the_network_improves_on_the_linear_model_in_many_dimensions():
    """The state shows a jump between ±1 with noise of 0.35, so a linear function has 1 / (1 + 0.35²) of λ."""
    rng = np.random.default_rng(0)
    signs = 2 * chain(np.array([[-0.02, 0.02], [0.02, -0.02]]), [0], 12000)[0].round() - 1
    rows = np.hstack([signs + 0.35 * rng.standard_normal(signs.shape), rng.standard_normal((len(signs), 39))])
    rows = rows @ np.linalg.qr(rng.standard_normal((40, 40)))[0]
    estimator = NeuralPowerIteration(2, iterations=2, widths=[32, 32]).fit(rows[:8000])
    values = estimator.transform(rows[8000:])[:, 1]
    assert np.corrcoef(values, signs[8000:, 0])[0, 1] ** 2 > 0.95


def test_detailed_balance_is_doubted_on_a_cycle_and_refused_with_delays():
    rows = circle(2000) + 0.1 * np.random.default_rng(0).standard_normal((2000, 2))
    assert "the data circulate" in fit(rows, reversible=True, epochs=5)[1]
    with pytest.raises(InputError, match="Set delays=1"):
        fit(rows, reversible=True, delays=3)


def test_the_report_of_jumps_suggests_detailed_balance_and_checks_the_rates(capsys):
    places = chain(RATES, [0], 20000)[0]
    np.save("jumps.npy", np.hstack([np.random.default_rng(1).standard_normal(places.shape), places]))
    words = "system=file", "system.path=jumps.npy", "solver=fast", "m=3", "iterations=2", "widths=[24]", "logger=none"
    assert koopower("train", *words, "hydra.run.dir=run") == 0
    result = result_of("run")
    assert "reversible=true" in capsys.readouterr().out and not result["failures"]
    assert result["dependences"][0]["columns"][0] == "x1" and result["dependences"][0]["explained"][1] < 0.01
    order = np.argsort(result["basins"]["shares"])[::-1]
    check = next(one for one in result["chapman_kolmogorov"] if one["time"] == 20)
    assert_allclose(np.array(check["predicted"])[order], np.diag(scipy.linalg.expm(20 * RATES)), atol=0.08)
    assert (np.abs(np.subtract(check["measured"], check["predicted"])) < 2 * np.array(check["margins"])).all()


def test_the_pentapeptide_has_five_sets_and_the_timescales_of_a_markov_model():
    runs = np.load(public_recording("pentapeptide_torsions.npz"))["torsions"]
    with warnings.catch_warnings(action="ignore"):
        model, _ = fit(runs, 5, lag=5, dt=0.1, periodic=range(8), reversible=True, iterations=3, epochs=None)
    assert_allclose([mode.timescale for mode in model.modes[1:]], [8.75, 6.04, 4.2, 2.48], rtol=0.15)
    assert_allclose(sorted(model.populations), [0.004, 0.014, 0.021, 0.021, 0.94], rtol=0.25)
