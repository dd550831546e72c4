"""A model can be shared without sharing its recording, or the paths of the machine that made it."""

import pickle
import sys
import zipfile
from itertools import accumulate
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
import torch
from helpers import FIXTURES, ROOT, circle, fit, koopower
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from koopower import NeuralPowerIteration, load
from koopower.model.koopman import parts_of
from koopower.networks.eigenfunctions import encoded

pytestmark = pytest.mark.filterwarnings("ignore::koopower.KoopowerWarning", "ignore::DeprecationWarning")


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def wandering(*shape):
    return lfilter([1], [1, -0.8], noise(*shape), axis=0)


def logistic_orbit(rows):
    return np.array([*accumulate(range(rows - 1), lambda x, _: 3.9 * x * (1 - x), initial=0.3)])[:, None]


def stored_states(model):
    model.save("model.safetensors")
    return safetensors.numpy.load_file("model.safetensors")["samples"]


def holds_any(values, rows):
    """Whether some values that follow each other are one of the rows, in double precision."""
    if values.size < rows.shape[1]:
        return False
    runs = np.lib.stride_tricks.sliding_window_view(values.ravel(), rows.shape[1])
    return bool((cdist(runs, rows, "chebyshev") < 1e-11).any())


RECORDINGS = {
    "plain": (3 + wandering(300, 3), {}),
    "one column": (3 + wandering(300, 1), {}),
    "tiny": (3 + wandering(12, 2), {}),
    "delays": (3 + wandering(200, 2), {"delays": 6}),
    "a decay from the greatest row": (3 + 0.97 ** np.outer(np.arange(100), [1, 2]), {}),
    "an exact cycle": (np.tile(3 + noise(7, 2), (40, 1)), {}),
    "quantised": (np.round(30 + wandering(500, 2)) * 1.1, {}),
    "angles": ((40 * wandering(300, 2)) % 360, {"periodic": [0, 1], "angle_unit": "degrees"}),
    "a nonlinear step": (3 + logistic_orbit(400), {"delays": 1}),
    "compressed": (3 + wandering(30, 4) @ noise(4, 150, seed=1), {}),
}


@pytest.mark.parametrize("kind", RECORDINGS)
def test_no_stored_tensor_and_no_pickle_holds_a_recorded_row(kind):
    rows, parameters = RECORDINGS[kind]
    estimator = NeuralPowerIteration(3, iterations=1, epochs=5, widths=[8], **parameters).fit(rows)
    estimator.model_.save("model.safetensors")
    parts = parts_of(estimator.model_)
    own = parts.schema.basis.coordinates(rows) if parts.schema.basis else rows
    seen = encoded(parts.functions, np.tile(own, parts.schema.delays))
    forms = rows, own, seen[:, : seen.shape[1] // parts.schema.delays]
    tensors = safetensors.numpy.load_file("model.safetensors")
    assert [name for name, values in tensors.items() if any(holds_any(values, form) for form in forms)] == []
    pickled = pickle.dumps(estimator)
    assert not any(row.tobytes() in pickled for form in forms for row in form)


@pytest.mark.parametrize("hold", [1, 10])
def test_a_stand_in_is_not_much_nearer_to_a_row_than_other_rows_are_even_if_each_was_held(hold):
    rows = wandering(150, 8)
    model, _ = fit(rows.repeat(hold, axis=0), delays=1, epochs=5)
    spacing = np.median(np.sort(cdist(rows, rows), axis=1)[:, 1])
    assert cdist(stored_states(model), rows).min() > 0.2 * spacing


def test_overlapping_windows_do_not_give_a_stretch_of_the_recording():
    series = wandering(300)
    windows = np.lib.stride_tricks.sliding_window_view(series, 20)
    states = stored_states(fit(series, delays=20, epochs=5)[0])
    assert cdist(states, windows, "chebyshev").min() > 0.4 * series.std()


def test_stand_ins_have_the_moments_the_range_and_the_linear_laws_of_the_data():
    free = np.exp(0.4 * wandering(1500, 2))
    rows = np.column_stack([free, free.sum(axis=1), np.full(1500, 0.1)])
    states = stored_states(fit(rows, epochs=5)[0])
    assert_allclose(states.mean(axis=0), rows.mean(axis=0), rtol=0.05)
    assert_allclose(states[:, :3].std(axis=0), rows[:, :3].std(axis=0), rtol=0.1)
    assert (states >= rows.min(axis=0)).all() and (states <= rows.max(axis=0)).all()
    assert_allclose(states[:, 0] + states[:, 1], states[:, 2], atol=1e-9)


def test_stand_ins_for_angles_across_the_end_of_a_turn_stay_with_them():
    angles = (8 * wandering(400)) % 360
    states = stored_states(fit(angles, periodic=[0], angle_unit="degrees", epochs=5)[0])
    assert states.min() > -1 and states.max() < 361 and np.abs(states - 180).min() > 120


def test_the_modes_of_an_observable_are_right_for_a_recording_of_two_turns():
    """On the unit circle x = Re g, where g = x + iy up to its phase, and x² has the mean ½."""
    rows = circle(64, dt=1, frequency=0.2)
    model, _ = fit(rows)
    values = model.eigenfunctions(rows)
    assert_allclose(values @ model.koopman_modes(lambda rows: rows[:, 0]), rows[:, 0], atol=1e-4)
    assert model.koopman_modes(lambda rows: (rows**2).sum(axis=1))[0] == pytest.approx(1, abs=0.01)


def test_an_observable_sees_labels_as_the_whole_numbers_that_they_were():
    labels = np.cumsum(np.random.default_rng(0).random(3000) < 0.1) % 3
    fit(labels.astype(float), delays=1)[0].save("model.safetensors")
    shares = load("model.safetensors").koopman_modes(lambda rows: 1.0 * (rows == [0, 1, 2]))[0]
    assert_allclose(shares, np.bincount(labels) / 3000, atol=0.04)


def test_an_observable_sees_a_value_that_many_rows_share():
    weather = np.convolve(np.random.default_rng(0).standard_normal(8000), 0.5 ** np.arange(40), "valid")
    rain = np.maximum(weather, 0)
    fit(rain, m=2, delays=1)[0].save("model.safetensors")
    dry = load("model.safetensors").koopman_modes(lambda rows: 1.0 * (rows[:, 0] == 0))[0]
    assert dry == pytest.approx(np.mean(rain == 0), abs=0.04)


@pytest.mark.parametrize("run", ["run_v1", "model_v2", "driven_v2", "field_v2", "sets_v2", "ahead_v2"])
def test_an_earlier_model_keeps_its_rows_but_does_not_pass_them_on(run):
    before = safetensors.numpy.load_file(FIXTURES / run / "model.safetensors")
    model = load(FIXTURES / run)
    model.save("again.safetensors")
    after = safetensors.numpy.load_file("again.safetensors")
    assert np.array_equal(parts_of(model).samples, before["samples"])
    assert not holds_any(after["samples"], before["samples"])
    for name in before.keys() & {"bounds", "forecaster.extent", "forecaster.0.limits"}:
        ends = np.isfinite(before[name])
        assert (after[name] != before[name])[ends].all()
    again = load("again.safetensors")
    assert again.modes == model.modes
    assert_allclose(again.koopman_modes(), model.koopman_modes(), atol=1e-4)


def test_saving_a_loaded_model_blurs_it_no_further():
    first = stored_states(fit(wandering(100, 2), epochs=5)[0])
    assert np.array_equal(stored_states(load("model.safetensors")), first)


@pytest.mark.usefixtures("without_figures")
def test_neither_a_model_nor_its_export_names_a_path(tmp_path):
    Path("nets.py").write_text(
        "import torch\n"
        "class Net(torch.nn.Linear):\n"
        "    def forward(self, x):\n"
        "        return super().forward(x).tanh()  # a remark of my own\n"
        "def build(n):\n"
        "    return Net(n, 4)\n"
    )
    np.savetxt("patient.csv", circle(), delimiter=",")
    words = "system=file", f"system.path={tmp_path}/patient.csv", "solver=fast", "iterations=1", "epochs=5"
    network = "network=custom", f"network.factory={tmp_path}/nets.py:build"
    assert koopower("train", *words, *network, "hydra.run.dir=run") == 0
    model = load("run", network=sys.modules["_custom_nets"].build)
    model.export("patient.ptc")
    with zipfile.ZipFile("patient.ptc") as archive:
        content = b"".join(name.encode() + archive.read(name) for name in archive.namelist())
    content += Path("run/model.safetensors").read_bytes()
    private = tmp_path, ROOT, Path(torch.__file__).parent, "patient", "a remark of my own"
    assert [text for text in private if str(text).encode() in content] == []
    values = torch.jit.load("patient.ptc")(torch.from_numpy(circle(5)))
    assert_allclose(values[:, 1], model.eigenfunctions(circle(5))[:, 1].real, atol=1e-8)
