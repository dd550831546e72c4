"""When an eigenvalue is declared to be 1. The functions are written by hand, so nothing is trained."""

import numpy as np
import pytest
import torch
from helpers import assessed_as_given
from numpy.testing import assert_allclose

from koopower.data.dataset import split
from koopower.data.pairs import Pairs, Source
from koopower.data.schema import Schema
from koopower.errors import Failures
from koopower.model.assessment import answers
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.networks.features import Architecture, Encoder, Features
from koopower.report.basins import basins
from koopower.report.findings import _sets
from koopower.report.portraits import Scene
from koopower.systems.sampling import Simulation


@pytest.fixture(autouse=True)
def _without_forecasts(monkeypatch):
    monkeypatch.setattr("koopower.pipeline.fit_forecaster", lambda *arguments: None)


class Written(Features):
    def __init__(self, formula):
        super().__init__(Architecture("custom", 1, 0))
        self.formula = formula

    def forward(self, inputs):
        return torch.from_numpy(np.column_stack(self.formula(*inputs.numpy().T)))


def assessed(dataset, formula, eigenvalues=None, mixed=None):
    """Assess the functions that ``formula`` gives of the columns; by default with their least-squares eigenvalues."""
    now, later = (np.column_stack(formula(*side.T)) for side in dataset.train.sample(10**5))
    if eigenvalues is None:
        eigenvalues = (now * later).sum(axis=0) / (now**2).sum(axis=0)
    coefficients = np.eye(1 + now.shape[1], dtype=complex)
    coefficients[1:, 1:] = np.diag((now**2).mean(axis=0) ** -0.5) if mixed is None else mixed
    functions = Eigenfunctions(Encoder(dataset.schema), Written(formula), coefficients)
    return assessed_as_given(functions, [1, *eigenvalues], dataset)


def followed(step, starts, steps):
    rows = [starts]
    for _ in range(steps):
        rows.append(step(rows[-1]))
    return np.stack(rows, axis=1)


def simulated(step, starts):
    """Return the dataset of a simulator without noise, given 9,000 states."""
    *parts, paths = np.split(starts, [2000, 4000, 8000])
    pairs = (np.array([part, step(part)]) for part in parts)
    columns = np.array(["x", "y"][: starts.shape[1]])
    return Simulation(*pairs, followed(step, paths, 20), columns, np.array(np.nan)).dataset()


def recorded(runs):
    count, length, _ = runs.shape
    rows, firsts = runs.reshape(-1, 1), np.arange(count) * length
    table = np.column_stack([0 * firsts, firsts, np.full(count, length - 1), firsts + length])
    return split(Pairs((Source(rows, rows),), table, shift=1), Schema(["x"], [0.0], [0]))


def ready_made(step, starts):
    return split(Pairs.of(starts, step(starts)), Schema(["x"], [0.0], [0]))


def uniform(count, columns=1, reach=1.0):
    return np.random.default_rng(0).uniform(-reach, reach, (count, columns))


def two_sides(count):
    return np.sign(uniform(count)) * (1 + 0.1 * np.random.default_rng(1).random((count, 1)))


def bistable(x):
    """Its basins are x < 0 and x > 0, and it doubles the distance from their edge."""
    return np.tanh(2 * x)


def edge(at, width):
    return lambda x: [np.tanh((x - at) / width)]


def is_basin(mode):
    return mode.eigenvalue == 1 and mode.timescale is None and "basins" in mode.reason


@pytest.mark.parametrize(("width", "estimate"), [(0.1, 1.011), (1e-4, 0.998)])
def test_a_soft_or_a_sharp_edge_that_is_a_little_off_gives_the_eigenvalue_1(width, estimate):
    dataset = simulated(bistable, uniform(9000))
    found = assessed(dataset, edge(0.02, width), [estimate])
    mode = found.model.modes[1]
    assert is_basin(mode) and mode.verdict == "resolved" and str(estimate) in mode.reason and not found.warnings
    assert 0.99 < mode.intervals["modulus"][0] < mode.intervals["modulus"][1] == 1

    # The states between 0 and 0.02 have the wrong label, and those from about 0.01 lose it in the first step.
    sets = answers(found, dataset, Failures()).basins
    starts, path_starts = (pairs.sample(10**5)[0][:, 0] for pairs in (dataset.test, dataset.paths))
    assert sets.held_out.kept_one_step == pytest.approx(1 - np.mean(abs(starts - 0.015) < 0.005), abs=1e-3)
    assert sets.held_out.kept_along_paths == pytest.approx(1 - np.mean(abs(path_starts - 0.01) < 0.01), abs=3e-3)
    assert sets.held_out.uncertain_share == np.mean(found.model.uncertain(starts))
    assert f"{sets.held_out.kept_along_paths:.1%} along paths of 20 steps" in " ".join(_sets(sets, "steps"))


def test_the_band_widens_to_hold_the_states_that_lose_their_label_and_is_drawn():
    """The wrong labels reach to x = 0, where the membership is (1 + tanh 1) / 2 = 0.88."""
    evenly_spread = np.arange(9000)[:, None] * 5**0.5 % 2 - 1
    dataset = simulated(bistable, evenly_spread)
    found = assessed(dataset, edge(0.04, 0.04))
    assert found.parts.sets.sure_membership == pytest.approx(0.88, abs=0.03)
    assert found.model.uncertain([-0.02, 0.01, 0.07, 0.1]).tolist() == [False, True, True, False]
    (panel,) = basins(found.parts, Scene.held_out(found.parts, dataset)).panels
    band = panel.shading.x[panel.shading.values == panel.shading.scale.labels.index("uncertain")]
    assert_allclose([band.min(), band.max()], [0, 0.08], atol=0.01)
    _, changing = panel.series  # from 0.02 to 0.04 a state lies below the learned edge, and its successor above
    assert_allclose([changing.x.min(), changing.x.max()], [0.02, 0.04], atol=0.005)


def test_a_repeated_1_that_error_split_into_a_pair_gives_two_real_modes():
    def steps(x):
        return [np.tanh((x + 0.5) / 0.02), np.tanh((x - 0.5) / 0.02)]

    dataset = simulated(lambda x: x - 0.1 * np.sin(2 * np.pi * x), uniform(9000, reach=1.5))
    model = assessed(dataset, steps, [0.999 + 0.009j, 0.999 - 0.009j], mixed=[[1, 1], [1j, -1j]]).model
    assert all(map(is_basin, model.modes[1:])) and model.basins([-1, 0, 1]).tolist() == [0, 1, 2]
    at_attractors = model.eigenfunctions([-1, 0, 1])
    assert not at_attractors.imag.any() and np.linalg.matrix_rank(at_attractors, tol=0.1) == 3
    assert_allclose(np.mean(at_attractors**2, axis=0), 1, atol=0.07)


@pytest.mark.parametrize("rate", [0.99, 1.01])
def test_crisp_sets_that_drift_keep_their_eigenvalue_though_it_is_within_the_residual_of_1(rate):
    found = assessed(simulated(lambda x: rate * x, two_sides(9000)), lambda x: [x + 0.01 * np.sin(300 * x)], [rate])
    assert found.model.modes[1].residual > 0.01 and found.model.eigenvalues[1] == rate


@pytest.mark.parametrize("paired", [False, True])
def test_noisy_data_that_grow_apart_are_warned_of_and_are_no_basins(paired):
    rng, rate = np.random.default_rng(0), 1.02 if paired else 1.0005

    def step(x):
        return rate * x + (0.05 if paired else 0.001) * rng.standard_normal(x.shape)

    dataset = ready_made(step, two_sides(4000)) if paired else recorded(followed(step, np.array([[-1.0], [1]]), 800))
    found = assessed(dataset, lambda x: [x])
    assert found.model.n_basins == 1 and found.warnings[0].startswith("Mode 1 grows")


def test_a_steady_leak_without_noise_keeps_its_timescale():
    """Each half is mapped chaotically onto itself, but for a hole of 0.4% that leads to the other."""

    def step(x):
        return np.sign(x) * np.where(abs(abs(x) - 0.3) < 0.002, -1, 1) * (7 * abs(x) % 1)

    mode = assessed(simulated(step, uniform(9000)), edge(0, 1e-6), [0.992]).model.modes[1]
    assert mode.timescale == pytest.approx(124.5, abs=0.1)


def test_ready_made_pairs_tell_a_wrong_edge_from_as_many_real_jumps():
    def jumping(x):
        return np.where(np.arange(len(x))[:, None] % 1000 == 5, -1, 1) * np.sign(x) * abs(x[::-1])

    model = assessed(ready_made(bistable, uniform(4000)), edge(0.004, 1e-4)).model
    assert is_basin(model.modes[1]) and model.residence_times == [None, None]
    model = assessed(ready_made(jumping, uniform(4000)), edge(0, 1e-4)).model
    assert model.modes[1].timescale == pytest.approx(500, rel=0.5)


def test_trajectories_that_settle_apart_are_basins_and_only_bound_the_stay():
    """Two of the runs start on the wrong side of the learned edge."""
    starts = np.append(np.linspace(0.1, 1, 48) * (-1) ** np.arange(48), [0.002, 0.004])[:, None]
    model = assessed(recorded(followed(bistable, starts, 60)), edge(0.02, 1e-3)).model
    assert is_basin(model.modes[1]) and model.residence_times == [None, None]
    assert_allclose(model.least_residence_times, np.array([24, 26]) * 60 / np.log(10), rtol=0.01)


def test_one_exit_in_a_recording_is_enough_for_a_timescale():
    levels = np.ones((2, 1000, 1))
    levels[0, 100:] = -1
    runs = levels + 0.01 * np.random.default_rng(0).standard_normal(levels.shape)
    mode = assessed(recorded(runs), lambda x: [x], [0.999]).model.modes[1]
    assert mode.intervals["modulus"][1] > 1 and mode.timescale == pytest.approx(999.5, abs=0.1)
