"""The attractors of a learned step, against maps and flows whose own are known. No eigenfunction is trained."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.multistable.problem import flow
from koopower.data.dataset import split
from koopower.data.pairs import Pairs
from koopower.data.schema import Schema
from koopower.dynamics import terms
from koopower.dynamics.attractors import Portrait


@pytest.fixture(autouse=True)
def _without_the_network(monkeypatch):
    monkeypatch.setattr(terms, "TERMS", {name: kind for name, kind in terms.TERMS.items() if name != "network"})


def drawn(box, count=3000, seed=0):
    low, high = np.array(box, dtype=float).T
    return np.random.default_rng(seed).uniform(low, high, (count, len(low)))


def found(step, box, sensor=0.0, kicks=0.0, angles=()):
    states, noise = drawn(box), np.random.default_rng(1).standard_normal((2, 3000, len(box)))
    pairs = Pairs.of(states + sensor * noise[0], step(states) + (sensor + kicks) * noise[1])
    periods = [2 * np.pi * (j in angles) for j in range(len(box))]
    attractors = Portrait.of(split(pairs, Schema([*"xyz"[: len(box)]], periods, [*range(len(box))])), 0).attractors
    assert not attractors.failures
    return attractors


def kinds(attractors):
    return [one.kind if one else "escape" for one in attractors.sets]


def states_of(one):
    return one.dynamics.states(one.points)


def hopf(speed):
    return flow(lambda t, x: x * (1 - (x * x).sum(axis=0)) + speed * np.array([-x[1], x[0]]), 0.25)


def henon(states):
    x, y = states.T
    return np.column_stack([1 - 1.4 * x * x + y, 0.3 * x])


BISTABLE = flow(lambda t, x: x - x**3, 0.3)


@pytest.mark.parametrize("sensor", [0, 0.02])
def test_two_points_have_the_slope_of_the_flow_as_their_multiplier(sensor):
    attractors = found(BISTABLE, [[-2, 2]], sensor)
    assert_allclose([states_of(one).item() for one in attractors.sets], [-1, 1], atol=1e-3 + sensor)
    assert_allclose([one.multipliers for one in attractors.sets], np.exp(-0.6), atol=0.01 + sensor)
    assert attractors.destinations.labels(np.array([[-0.05], [0.05], [1.9]])).tolist() == [0, 1, 1]


def test_wells_between_which_noise_carries_the_states_have_no_basins():
    attractors = found(BISTABLE, [[-2, 2]], kicks=0.22)
    assert attractors.count == 0 and "noise" in attractors.doubts[0]


@pytest.mark.parametrize(("growth", "kind", "period"), [(3.2, "cycle", 2), (3.835, "cycle", 3), (3.58, "chaos", None)])
def test_the_points_of_a_cycle_and_the_bands_of_chaos_are_one_attractor(growth, kind, period):
    attractors = found(lambda x: growth * x * (1 - x), [[0, 1]])
    assert kinds(attractors) == [kind] and (period is None or 1 / attractors.sets[0].turn == period)
    if period == 2:
        assert attractors.sets[0].multipliers == pytest.approx([4 + 2 * growth - growth**2])


@pytest.mark.parametrize("steps", [7.3, 10, 13.3333, 40.01])
def test_a_closed_curve_is_one_cycle_even_if_its_period_is_a_whole_number_of_steps(steps):
    attractors = found(hopf(2 * np.pi / (0.25 * steps)), [[-1.5, 1.5]] * 2)
    (cycle,) = attractors.sets
    assert cycle.kind == "cycle" and 1 / cycle.turn == pytest.approx(steps, rel=1e-3)
    assert_allclose(np.log(np.abs(cycle.multipliers)), [0, -2 * 0.25 * steps], rtol=0.02, atol=0.01)


def test_a_cycle_after_a_period_doubling_has_its_whole_period_and_a_negative_multiplier():
    """Rössler's system has its first doubling near c = 2.83, and its second near 3.84."""

    def rossler(c):
        step = flow(lambda t, x: [-x[1] - x[2], x[0] + 0.2 * x[1], 0.2 + x[2] * (x[0] - c)], 0.1)
        (cycle,) = found(step, [[-6, 7], [-7, 5], [0, 9]]).sets[:1]
        return 0.1 / cycle.turn, cycle.multipliers[1]

    (single, multiplier), (double, _) = rossler(2.7), rossler(3.5)
    assert single == pytest.approx(5.76, abs=0.03) and double == pytest.approx(11.55, abs=0.06)
    assert -1 < multiplier.real < -0.7


def test_two_frequencies_make_a_torus():
    step = flow(lambda t, x: [1 + 0 * x[0], 0.618 + 0 * x[1], np.sin(x[0]) - x[2]], 0.5)
    assert kinds(found(step, [[-np.pi, np.pi]] * 2 + [[-2, 2]], angles=(0, 1))) == ["torus"]


def test_escape_is_an_attractor_and_an_orbit_that_leaves_the_data_is_uncertain():
    attractors, states = found(henon, [[-2, 2]] * 2), drawn([[-2, 2]] * 2, 500, seed=5)
    ends = states
    with np.errstate(all="ignore"):
        for _ in range(50):
            ends = henon(ends)
    assert kinds(attractors) == ["chaos", "escape"]
    assert attractors.sets[0].exponents == pytest.approx([0.42, -1.62], abs=0.03)
    assert np.array_equal(attractors.destinations.labels(states), ~(np.abs(ends[:, 0]) < 10))
    uncertain = attractors.destinations.uncertain(states)
    assert uncertain[np.abs(henon(states)[:, 0]) > 2.2].all() and not uncertain[np.abs(ends[:, 0]) < 10].any()


def test_a_few_successors_near_a_blow_up_do_not_spoil_the_step():
    attractors = found(lambda x: BISTABLE(x) + 1e6 * (x > 1.99), [[-2, 2]])
    assert attractors.destinations.labels(np.array([[-0.01], [0.01]])).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("field", "dt", "end"),
    [
        (lambda t, x: -(x + 1) * ((x - 1) ** 2 + 1e-4), 0.1, -1),
        (lambda t, x: -(x + 1) * ((x - 1) ** 2 + 1e-8), 0.1, -1),
        (lambda t, x: -(x**3), 0.5, 0),
    ],
)
def test_a_slow_passage_and_a_point_that_hardly_attracts_give_one_basin(field, dt, end):
    (point,) = found(flow(field, dt), [[-2, 2]]).sets
    assert states_of(point).item() == pytest.approx(end, abs=0.1)


def test_chaos_that_only_lasts_a_while_is_no_attractor():
    """Just past 4, the logistic map loses its orbits after some hundreds of steps."""
    assert kinds(found(lambda x: 4.0001 * x * (1 - x), [[0, 1]])) == ["escape"]


def test_a_system_without_friction_has_no_attractor():
    assert found(flow(lambda t, x: [x[1], -np.sin(x[0])], 0.7), [[-1, 1]] * 2).count == 0


@pytest.mark.parametrize("seed", range(4))
def test_pairs_that_all_lie_on_one_cycle_get_no_basins_and_no_point_at_its_centre(seed):
    phases = np.random.default_rng(seed).uniform(0.05, 0.5) * np.arange(2001)
    rows = np.column_stack([np.cos(phases) + 0.4 * np.sin(np.sin(phases) + seed), np.sin(phases)])
    dataset = split(Pairs.of(rows[:-1], rows[1:]), Schema(["x", "y"], [0.0, 0.0], [0, 1]))
    assert kinds(Portrait.of(dataset, 0).attractors) in ([], ["cycle"])


@pytest.mark.slow
def test_resting_states_along_a_symmetry_are_one_attractor_and_that_is_said():
    step = flow(lambda t, x: np.sin(x[::-1] - x), 0.3)
    attractors = found(step, [[-np.pi, np.pi]] * 2, angles=(0, 1))
    assert kinds(attractors) == ["point"] and "continuum" in attractors.doubts[0]


def test_two_points_that_noise_hides_in_one_leave_a_doubt():
    weak = found(flow(lambda t, x: [0.01 * x[0] - x[0] ** 3, -x[1]], 0.5), [[-1, 1]] * 2, sensor=0.01)
    assert weak.count != 1 or "so weakly" in " ".join(weak.doubts)
    assert not found(BISTABLE, [[-2, 2]], sensor=0.02).doubts
