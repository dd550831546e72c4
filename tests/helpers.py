"""Short ways to train, to make signals with known answers, and to run the commands."""

import json
import os
import subprocess
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from koopower import NeuralPowerIteration
from koopower.aids import Aid
from koopower.cli import main
from koopower.cli.job import stop
from koopower.defaults import defaults
from koopower.dynamics.attractors import Portrait
from koopower.errors import Failures
from koopower.model.assessment import answers
from koopower.networks.architectures import build_network
from koopower.networks.features import Architecture
from koopower.pipeline import assess, learn
from koopower.recording.reading import read_recording
from koopower.spectrum.eigenpairs import Request
from koopower.systems.sampling import build_system, simulate
from koopower.training.settings import Settings

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"


def public_recording(name):
    path = Path(os.environ.get("KOOPOWER_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        pytest.skip(f"{name} is other people's data; set KOOPOWER_DATA to a folder that has it")
    return str(path)


def read_file(content=None, path="data.csv", **keys):
    if content is not None:
        Path(path).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_recording({"path": path} | keys)


def rows_of(recording):
    """Return the states in the order of the files, and the last successor."""
    pairs = recording.pairs.in_order_of_rows()
    states, successors = pairs.take(np.arange(len(pairs)))
    return np.vstack([states, successors[-1:]])


def configure(system, solver="fast", keys=None, solver_keys=None, **top):
    groups = {
        "system": defaults("system", system) | (keys or {}),
        "solver": defaults("solver", solver) | (solver_keys or {}),
    }
    config = defaults() | groups | top
    if system == "file":
        return read_recording(config["system"]).dataset(), Settings.of(config)
    count = config["N"] or config["system"]["N"]
    return simulate(build_system(config["system"]), count, config["seed"]).dataset(), Settings.of(config)


def train(*args, **kwargs):
    """Return the outcome, the assessment and the dataset."""
    dataset, settings = configure(*args, **kwargs)
    outcome, assessment = learn(dataset, settings)
    assert not assessment.failures
    return outcome, assessment, dataset


def assessed_as_given(functions, eigenvalues, dataset, auto=False):
    """Take eigenpairs that no loop has trained through the rest of the pipeline."""
    request = Request("largest", len(eigenvalues), auto, aids=frozenset(Aid) - {Aid.STEERING})
    assessment = assess(functions, np.array(eigenvalues, dtype=complex), dataset, request, Portrait.of(dataset, 0))
    assert not assessment.failures
    return assessment


@cache
def learned(system, **top):
    """Return the model and the answers of the fast solver on a built-in system."""
    _, assessment, dataset = train(system, **top)
    failures = Failures()
    found = answers(assessment, dataset, failures)
    assert not failures.messages
    return assessment.model, found


def fit(data, m=3, **parameters):
    """Return the model of a brief fit, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator = NeuralPowerIteration(m, **{"iterations": 1, "epochs": 30} | parameters).fit(data)
    return estimator.model_, "\n".join(str(warning.message) for warning in caught)


def inputs_as_features(count):
    return build_network(Architecture("polynomial", count, 0, degree=1))


def broken(*args, **kwargs):
    """Stands in for a step, to make it fail."""
    raise ZeroDivisionError("planted")


def circle(rows=400, dt=0.1, frequency=2.0, phase=0.0, decay=0.0):
    time = np.arange(rows) * dt
    return np.exp(-decay * time)[:, None] * np.column_stack(
        [np.cos(frequency * time + phase), np.sin(frequency * time + phase)]
    )


def driven_rows(step, inputs, columns=2):
    """Return a row for each of the inputs, from rest."""
    rows = np.zeros((len(inputs), columns))
    for k, applied in enumerate(inputs[:-1]):
        rows[k + 1] = step(rows[k], applied)
    return rows


def frequency(model):
    return 2 * np.pi / next(mode.period for mode in model.modes if mode.period)


def koopower(*words):
    """Run a command in this process, and return its exit status."""
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as ended:
        patch.setattr(sys, "argv", ["koopower", *map(str, words)])
        patch.setattr(stop, "listen", lambda: None)
        main()
    return ended.value.code


def start(*words):
    command = [sys.executable, str(ROOT / "train.py"), *map(str, words)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=os.environ | {"OMP_NUM_THREADS": "1"}
    )


def result_of(folder):
    return json.loads((Path(folder) / "result.json").read_text(), parse_constant=pytest.fail)


def eigenvalues_of(folder):
    return np.array([complex(*mode["eigenvalue"]) for mode in result_of(folder)["modes"]])
