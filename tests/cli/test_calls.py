"""What a run asks of a user's simulator. Each one here writes down how many states it was given."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import FIXTURES, koopower, result_of

from koopower import load
from koopower.systems.sampling import Simulation

pytestmark = pytest.mark.usefixtures("without_figures")
HEAD = """
import numpy as np
from pathlib import Path

def step(x):
    with open("calls", "a") as file:
        print(len(x), file=file)
"""
BISTABLE = "return x - 0.05 * (x + 1) * (x - 0.5) * (x - 1.5)"
SOLVER = ("solver=fast", "m=auto", "iterations=1", "logger=none")


def run(body, *words, box="[[-2,2]]"):
    Path("mine.py").write_text(HEAD + "".join(f"    {line}\n" for line in body.splitlines()))
    return koopower(
        "train", "system=custom", "system.map=mine.py:step", f"system.box={box}", *SOLVER, *words, "hydra.run.dir=run"
    )


def calls():
    return int(np.loadtxt("calls").sum())


@pytest.mark.parametrize("words", [[], ["system.verify=100"], ["system.rollout=7"], ["system.sampling=uniform"]])
@pytest.mark.parametrize("noise", ["", " + np.random.normal(0, 0.01, x.shape)"])
def test_a_budget_counts_every_call_and_is_nearly_used_up(noise, words):
    assert run(BISTABLE + noise, "system.budget=3000", *words) == 0
    assert 2500 < calls() == result_of("run")["simulator_calls"] <= 3000
    assert load("run").basins([-2, 0.4, 0.6]).tolist() == [0, 0, 1]


def test_later_rounds_go_to_the_edge_and_to_the_attractors():
    assert run(BISTABLE, "system.budget=3000") == 0
    simulation = Simulation.load(Path("run/checkpoints/pairs.npz"))
    drawn, placed = np.split(simulation.train[0], simulation.rounds[:1])
    for places in ([0.5], [-1, 1.5]):
        near = [(np.abs(states - places) < 0.1).any(axis=1).mean() for states in (drawn, placed)]
        assert near[1] > 1.3 * near[0]
    assert [attractor["confirmed"] for attractor in result_of("run")["attractors"]] == [True, True]


def test_an_attractor_outside_the_box_is_found_by_following_the_simulator_there():
    assert run("return x + 0.3 * np.sin(x)", "system.budget=2000", box="[[-1.5,2]]") == 0
    assert [attractor.states.item() for attractor in load("run").attractors] == pytest.approx([-np.pi, np.pi], abs=0.01)


def test_the_bound_counts_the_labels_that_the_simulator_contradicts():
    """Once the pairs are drawn, its edge moves from 0.5 to 0.1. So a tenth of the labels are wrong."""
    body = 'edge = 0.1 if np.loadtxt("calls").sum() > 47_000 else 0.5\n' + BISTABLE.replace("0.5", "edge")
    assert run(body, "N=2000", "system.verify=1000") == 0
    verified = result_of("run")["basins"]["verified"]
    assert verified["states"] == 1000 and verified["wrong"] == pytest.approx(100, abs=30)
    assert 0.1 < verified["most_wrong"] < 0.14 and verified["calls"] > 10_000


def test_one_basin_is_verified_too():
    assert run("return 0.5 * np.tanh(x)", "N=500", "m=2", "system.verify=59") == 0
    assert result_of("run")["basins"]["verified"]["most_wrong"] == pytest.approx(1 - 0.05 ** (1 / 59))


def test_a_successor_at_infinity_is_escape_and_has_its_share():
    assert run("return np.where(x > 1, np.inf, 0.5 * x + 0.1 * x * x)", "N=2000") == 0
    model = load("run")
    assert [attractor.kind for attractor in model.attractors] == ["point", "escape"]
    assert model.attractors[1].share == pytest.approx(0.25, abs=0.03) and model.basins([0.9, 1.1]).tolist() == [0, 1]
    assert "count as escape" in result_of("run")["warnings"][0]


def test_a_simulator_that_refuses_states_outside_its_box_still_gives_a_result():
    body = "assert np.abs(x).max() <= 2\nreturn 1.2 * x - 0.02 * x**3"
    assert run(body, "system.budget=2000") == 0
    assert calls() <= 2000 and any("given up" in warning for warning in result_of("run")["warnings"])


@pytest.mark.parametrize(
    ("fault", "spoilt"), [("raise OSError", 1024), ("return x[1:]", 1024), ("return np.nan * x", 8192)]
)
def test_the_calls_before_a_fault_are_kept_and_give_the_result_of_an_unbroken_run(fault, spoilt, capsys):
    body = f'if np.loadtxt("calls").sum() > 9000 and Path("broken").exists():\n    {fault}\n{BISTABLE}'
    assert run(body, "N=2000") == 0
    whole, expected = calls(), result_of("run")["attractors"]
    shutil.rmtree("run")
    Path("calls").unlink()
    Path("broken").touch()
    assert run(body, "N=2000") == 2 and "are kept" in capsys.readouterr().err
    Path("broken").unlink()
    assert koopower("train", "resume=run") == 2 and "Name system.map again" in capsys.readouterr().err
    assert koopower("train", "resume=run", "system.map=numpy:sin") == 2 and "has changed" in capsys.readouterr().err
    assert koopower("train", "resume=run", "system.map=mine.py:step") == 0
    assert result_of("run")["attractors"] == expected
    assert whole < calls() == result_of("run")["simulator_calls"] < whole + spoilt + 100


def test_stored_calls_of_version_1_and_pairs_of_version_3_are_read():
    shutil.copytree(FIXTURES / "calls_v1", "run")
    Path("mine.py").write_text(f"{HEAD}    {BISTABLE}\n")
    assert koopower("train", "resume=run", "system.map=mine.py:step") == 0
    assert calls() < result_of("run")["simulator_calls"] - 400
    stored = Simulation.load(FIXTURES / "attractors_v5" / "pairs.npz").dataset()
    assert stored.confirmations.shape == (2, 2, 2) and len(stored.verification.labels) == 5


def test_a_point_of_the_stroboscopic_map_is_a_cycle_with_the_period_of_the_forcing():
    Path("forced.py").write_text("from math import cos, pi\ndef field(t, x):\n    return -x + cos(pi * t)\n")
    words = "system.vector_field=forced.py:field", "system.dt=2", "system.box=[[-1,1]]", "system.budget=1000", "m=2"
    assert koopower("train", "system=custom", *SOLVER, *words, "hydra.run.dir=run") == 0
    (cycle,) = load("run").attractors
    assert (cycle.kind, cycle.period, cycle.states.item()) == ("cycle", 2, pytest.approx(1 / (1 + np.pi**2)))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["system.budget=500"], "at least 1000"),
        (["system.budget=5000", "N=100"], "N follows from"),
        (["system.budget=5000", "trainer.devices=2"], "one device"),
        (["system.verify=-1"], "system.verify"),
        (["system=pendulum", "system.verify=10"], "inputs"),
    ],
)
def test_what_cannot_be_planned_is_refused(words, message, capsys):
    assert koopower("train", *words, "hydra.run.dir=run") == 2 and message in capsys.readouterr().err


def test_nan_within_the_box_is_no_escape_if_only_a_later_call_meets_it():
    """Orbits of 20 steps do not come so near the attractor, but the one that confirms it starts there."""
    hole = "x = np.where(np.hypot(x[:, :1] - 1.5, x[:, 1:]) < 0.01, np.nan, x)\n"
    step = "return x - [0.02, 0] * (x + 1) * (x - 0.5) * (x - 1.5) - [0, 0.01] * x"
    assert run(hole + step, "system.budget=3000", box="[[-2,2],[-2,2]]") == 0
    result = result_of("run")
    assert [attractor["kind"] for attractor in result["attractors"]] == ["point", "point"]
    assert any("gives NaN" in warning for warning in result["warnings"])


def test_a_budget_that_cannot_verify_all_states_names_one_that_can():
    assert run(BISTABLE, "system.budget=3000", "system.verify=100") == 0
    (note,) = [warning for warning in result_of("run")["warnings"] if "verify only" in warning]
    shutil.rmtree("run")
    assert run(BISTABLE, f"system.budget={note.split()[-1].strip('.').replace(',', '')}", "system.verify=100") == 0
    assert result_of("run")["basins"]["verified"]["states"] >= 90


def test_pairs_placed_along_orbits_that_run_away_do_not_spoil_the_step():
    """The cubic map of a buckled beam has two chaotic attractors, and beyond them its orbits grow as cubes."""
    step = "return np.c_[x[:, 1], -0.2 * x[:, 0] + 2.67 * x[:, 1] - x[:, 1] ** 3]"
    assert run(step, "system.sampling=adaptive", box="[[-2,2],[-2,2]]") == 0
    assert [attractor["kind"] for attractor in result_of("run")["attractors"]] == ["chaos", "chaos", "escape"]
    assert np.abs(Simulation.load(Path("run/checkpoints/pairs.npz")).train[0]).max() < 20
