"""Names that programs depend on. A release may add to these, but never take away."""

import inspect
from dataclasses import fields

from helpers import FIXTURES

import koopower
from koopower.defaults import choices, defaults
from koopower.errors import Status
from koopower.model.modes import Mode, Verdict


def test_python_names():
    assert set(koopower.__all__) == {
        *("InputError", "KoopmanModel", "KoopowerWarning", "NeuralPowerIteration", "load", "Controller", "plot"),
    }
    assert {name for name in dir(koopower.plot) if name[0] != "_"} == {
        *("eigenvalues", "eigenfunctions", "basins", "spatial_modes", "forecast"),
    }
    assert list(inspect.signature(koopower.Controller).parameters) == [
        *("model", "target", "horizon", "state_cost", "input_cost", "bounds", "state_bounds"),
    ]
    assert {name for name in dir(koopower.KoopmanModel) if name[0] != "_"} == {
        *("eigenvalues", "columns", "step", "time_unit", "eigenfunctions", "to_torch", "predict", "koopman_modes"),
        *("n_basins", "residence_times", "memberships", "basins", "lyapunov", "phase", "amplitude", "save"),
        *("predict_many", "forecast_interval", "left_eigenfunctions", "linearize", "inputs", "reference_input"),
        *("export", "save_modes", "save_forecast"),
        *("committor", "populations", "mean_first_passage_times", "least_residence_times", "uncertain"),
        *("attractors", "phase_response"),
    }
    assert [field.name for field in fields(Mode)] == [
        *(
            "eigenvalue",
            "period",
            "timescale",
            "residual",
            "train_residual",
            "rms_residual",
            "verdict",
            "reason",
            "intervals",
            "share",
        )
    ]
    assert list(inspect.signature(koopower.NeuralPowerIteration).parameters) == [
        *("n_components", "lag", "delays", "dt", "periodic", "angle_unit", "solver", "widths", "which"),
        *("iterations", "epochs", "random_state", "network", "stride", "trend", "time_axis", "missing", "pad"),
        *("reference_input", "rank", "reversible", "variant"),
    ]


def test_config_names():
    assert {"m", "N", "widths", "seed", "iterations", "epochs", "which", "resume", "trainer"} <= set(defaults())
    assert {"accelerator", "devices", "num_nodes", "precision", "threads"} <= set(defaults()["trainer"])
    assert {"adamw", "edmd", "fast", "paper"} <= set(choices("solver"))
    assert {"tensorboard", "csv", "none"} <= set(choices("logger"))
    assert "factory" in defaults("network", "custom")
    assert {"paper_tanh", "paper_duffing", "duffing_precise"} <= set(choices("experiment"))
    assert set(choices("system")) >= {
        *("tanh", "duffing", "duffing_sines", "three_wells", "linear", "slow_manifold", "van_der_pol"),
        *("ornstein_uhlenbeck", "prinz", "noisy_logistic", "lorenz", "file", "custom"),
        *("forced_van_der_pol", "forced_duffing", "pendulum"),
    }
    assert set(defaults("system", "file")) >= {
        *("path", "successors_path", "key", "columns", "time_column", "trajectory_column", "dt", "lag", "delays"),
        *("time_range", "time_unit", "periodic", "angle_unit", "separator", "decimal", "encoding", "date_format"),
        *("stride", "trend", "time_axis", "missing", "inputs", "reference_input", "topology", "features"),
    }


def test_verdicts_and_statuses_are_the_released_strings():
    assert list(Verdict) == ["resolved", "approximate", "unresolved"]
    assert list(Status) == ["converged", "not_converged", "interrupted", "failed"]
    assert f"{koopower.load(FIXTURES / 'run_v1').modes[1].verdict}" == "resolved"
