"""The plain iteration has no aid, each aid has a switch, and a run says which of them acted."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from helpers import FIXTURES, circle, configure, koopower, result_of, train

from koopower import InputError, NeuralPowerIteration, pipeline
from koopower.aids import Aid
from koopower.defaults import choices, defaults
from koopower.report.exact import wrong_labels
from koopower.systems.sampling import build_system
from koopower.training.settings import Extensions, Solver

pytestmark = pytest.mark.usefixtures("without_figures")
ON = defaults("variant", "aided")["solver"]


class Outputs(pl.Callback):
    """Keeps the largest spread of the functions that the newest fit has trained."""

    def on_train_end(self, trainer, module):
        values = module.network(torch.linspace(-1.7, 1.7, 50)[:, None])
        head = getattr(module.network, "head", None)
        self.spread = (values if head is None else values @ head[:-1]).std(dim=0).max().item()


def mislabelled(assessment):
    return wrong_labels(build_system(defaults("system", "duffing")), assessment.parts, seed=0)


def test_adamw_has_no_aid_and_fast_has_every_one():
    plain, fast = (Solver.of(defaults("solver", name)) for name in ("adamw", "fast"))
    assert not plain.aids and fast.aids == set(Aid) == set(ON) <= set(choices("variant"))
    assert not Solver.of(defaults("solver", "fast") | defaults("variant", "plain")["solver"]).aids


@pytest.mark.parametrize(("aid", "system", "keys"), [
    ("smooth_start", "slow_manifold", {}),
    ("lookahead", "duffing", {}),
    ("polishing", "tanh", {"widths": [8, 32]}),
    ("linear_model", "linear", {"matrix": [[0.6, -0.5], [0.5, 0.6]], "m": 3}),
    ("jacobian", "tanh", {"widths": [2], "m": 3}),
])  # fmt: skip
def test_an_aid_acts_only_once_it_is_switched_on_and_then_does_better(aid, system, keys):
    def run(switches):
        outcome, assessment, _ = train(system, "adamw", keys, switches, N=1000, iterations=0)
        exact = build_system(defaults("system", system) | keys).eigenvalues[0]
        error = np.abs(assessment.model.eigenvalues[1:] - exact).min()
        return outcome.aids, error, max(mode.residual for mode in assessment.model.modes)

    (none, *plain), (acted, *aided) = run({}), run({aid: ON[aid]})
    assert none == set() and acted == {aid}
    assert aid == "linear_model" or (np.divide(aided, plain) < 0.5).any()  # the state is among the features anyway


def test_a_focused_start_finds_the_one_direction_that_matters_among_many():
    states = np.random.default_rng(0).standard_normal((2000, 24))
    np.save("states.npy", states)
    np.save("successors.npy", np.column_stack([0.9 * np.tanh(states[:, 0]), 0.1 * states[:, 1:]]))
    keys = {"path": "states.npy", "successors_path": "successors.npy"}
    plain, focused = (train("file", "adamw", keys, {"focused_start": on}, m=2, iterations=0)[0] for on in (False, True))
    assert (plain.aids, focused.aids) == (set(), {"focused_start"})
    assert focused.history[0].residual < plain.history[0].residual / 2


def test_a_linear_model_corrects_a_noisy_recording_only_as_an_aid():
    np.save("rows.npy", circle(2000) + 0.3 * np.random.default_rng(0).standard_normal((2000, 2)))
    keys = {"path": "rows.npy", "delays": 1}
    plain, aided = (train("file", "adamw", keys, {"linear_model": on}, m=3, iterations=0) for on in (False, True))
    assert (plain[0].aids, aided[0].aids) == (set(), {"linear_model"})
    assert plain[1].estimation.network and not aided[1].estimation.network


@pytest.mark.parametrize("keys", [{"iterations": 0}, {"epochs": 2, "solver_keys": {"learning_rate": 1e-30}}])
def test_without_training_the_basins_are_little_better_than_chance_and_the_run_has_not_converged(keys):
    outcome, assessment, _ = train("duffing", "adamw", N=2000, **keys)
    assert mislabelled(assessment) > 0.35 and not outcome.aids and outcome.status == "not_converged"
    assert ("network is untrained" if "iterations" in keys else "only stopped improving") in outcome.warnings[0]


@pytest.mark.slow
def test_the_plain_iteration_finds_the_basins_of_duffing():
    outcome, assessment, _ = train("duffing", "adamw", N=2500, iterations=14)
    assert mislabelled(assessment) < 0.05 and not outcome.aids


@pytest.mark.parametrize("solver", ["adamw", "paper"])
def test_without_the_qr_refit_the_outputs_fall_onto_the_constant(solver):
    def spread(qr_refit):
        keys = {"qr_refit": qr_refit, "learning_rate": 0.02, "patience": 99, "tolerance": 0}
        dataset, settings = configure("linear", solver, {"matrix": [[0.5]]}, keys, m=2, N=200, iterations=7, epochs=100)
        pipeline.train(dataset, settings, Extensions(callbacks=[outputs := Outputs()]))
        return outputs.spread

    assert spread(qr_refit=False) < 0.05 < 0.3 < spread(qr_refit=True)


@pytest.mark.filterwarnings("ignore::koopower.KoopowerWarning")
def test_python_takes_the_same_variants():
    def fitted(solver, variant):
        return NeuralPowerIteration(3, solver=solver, variant=variant, iterations=2, epochs=5).fit(circle())

    assert fitted("adamw", "aided").aids_ == fitted("fast", None).aids_ == ["linear_model"]
    untrained = fitted("fast", ["plain", "untrained"])
    assert (untrained.aids_, untrained.n_iter_) == ([], 0)
    with pytest.raises(InputError, match="variant"):
        fitted("fast", "aidd")


def test_the_untrained_variant_stays_so_in_a_sweep_with_iterations():
    sweep = "system=tanh", "N=100", "variant=untrained,plain", "iterations=1", "epochs=2", "hydra.sweep.dir=sweep"
    assert koopower("train", "-m", *sweep) == 0
    assert [result_of(f"sweep/{job}")["iterations"] for job in (0, 1)] == [0, 1]


def test_a_baseline_refuses_an_aid():
    with pytest.raises(InputError, match=r"takes no aid.*solver\.polishing"):
        train("tanh", "paper", solver_keys={"polishing": True})


def test_the_command_names_the_aids_and_the_returned_iteration_also_after_a_resume(capsys):
    command = "train", "system=slow_manifold", "N=300", "epochs=5", "solver.learning_rate=3", "iterations=1"
    assert koopower(*command, "variant=smooth_start", "hydra.run.dir=run") == 0
    assert koopower("train", "resume=run", "iterations=2") == 0
    result = result_of("run")
    assert (result["aids"], result["iterations"], result["returned_iteration"]) == (["smooth_start"], 2, 0)
    assert "returned iteration 0. These aids acted: smooth_start." in capsys.readouterr().out


def test_a_run_of_an_earlier_release_goes_on_with_its_aids_alone_and_in_its_sweep():
    sweep = json.loads((FIXTURES / "sweep_v1/sweep.json").read_text())["overrides"]
    shutil.copytree(FIXTURES / "sweep_v1", "sweep")
    shutil.copytree(FIXTURES / "sweep_v1/0", "run")
    for folder in ("sweep/0", "run"):
        Path(folder, "result.json").unlink()
    assert koopower("train", "resume=run") == koopower("train", "-m", *sweep, "hydra.sweep.dir=sweep") == 0
    alone, swept = result_of("run"), result_of("sweep/0")
    assert alone["aids"] and alone["aids"] == swept["aids"]
    assert alone["settings"]["solver"] == swept["settings"]["solver"]
    assert alone["modes"] == swept["modes"]
