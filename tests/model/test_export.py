"""The exported file gives what the estimator gives, wherever it is loaded."""

import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import FIXTURES, circle, fit
from numpy.testing import assert_allclose
from torch import nn

from koopower import InputError, KoopmanModel, KoopowerWarning, NeuralPowerIteration, load
from koopower.model.koopman import parts_of

pytestmark = pytest.mark.filterwarnings("ignore::koopower.KoopowerWarning", "ignore::DeprecationWarning")

# An angle in degrees that turns, a constant, and a decay far from zero.
TIME = np.arange(300)
ROWS = np.column_stack([(23.0 * TIME) % 360, np.full(300, 7.0), 1000 + 0.99**TIME]).astype(np.float32).astype(float)


@cache
def fitted(**parameters):
    brief = {"iterations": 1, "epochs": 5, "widths": [6], "periodic": [0], "angle_unit": "degrees"}
    estimator = NeuralPowerIteration(4, **brief | parameters).fit(ROWS)
    estimator.model_ = using_every_feature(estimator.model_)
    return estimator


def using_every_feature(model):
    """A brief fit may keep the linear features alone, and a fault in the network would then go unseen."""
    parts = parts_of(model)
    real, imaginary = np.random.default_rng(0).normal(size=(2, *parts.functions.coefficients.shape))
    return KoopmanModel(replace(parts, functions=parts.functions.recombined(real + 1j * imaginary)))


def exported(model):
    model.export("model.ptc")
    return torch.jit.load("model.ptc")


class Wrapped(nn.Module):
    def __init__(self, inputs, function):
        super().__init__()
        self.layer, self.function = nn.Linear(inputs, 4, bias=False), function

    def forward(self, inputs):
        return self.function(self.layer(inputs))


def with_network(function):
    rows = circle(200)
    model, _ = fit(rows, network=lambda inputs: Wrapped(inputs, function), epochs=5)
    return using_every_feature(model), rows


@pytest.mark.parametrize("solver", ["fast", "adamw", "paper", "edmd"])
def test_the_file_gives_the_columns_of_transform_for_any_batch_and_precision(solver):
    estimator = fitted(solver=solver)
    module, expected = exported(estimator.model_), estimator.transform(ROWS)
    for count in (0, 1, 2, 300):
        for dtype, tolerance in ((torch.float64, 1e-8), (torch.float32, 1e-6)):
            values = module(torch.tensor(ROWS[:count], dtype=dtype))
            assert values.dtype == dtype
            assert_allclose(values, expected[:count], atol=tolerance, rtol=tolerance)


def test_a_conjugate_pair_gives_the_cosine_and_the_sine_of_a_rising_phase():
    values = exported(fit(circle())[0])(torch.from_numpy(circle(20))).numpy()
    pair = values[:, 1] + 1j * values[:, 2]
    assert_allclose(pair[1:] / pair[:-1], np.exp(0.2j), atol=1e-6)


def test_gradients_survive_what_plumed_does_to_the_file():
    estimator = fitted(solver="paper")
    module = torch.jit.optimize_for_inference(torch.jit.freeze(exported(estimator.model_).eval()))
    assert module(torch.zeros(1, 3)).shape == (1, 4)
    for row in ROWS[5:10]:  # TorchScript optimises a function after its first calls
        state = torch.tensor(row[None], dtype=torch.float32, requires_grad=True)
        values = module(state)
        gradients = [torch.autograd.grad(value, state, retain_graph=True)[0][0] for value in values[0]]
        shifts = 1e-5 * np.eye(3)
        differences = (estimator.transform(row + shifts) - estimator.transform(row - shifts)) / 2e-5
        assert values.is_contiguous() and not differences[1].any()
        assert_allclose(np.array(gradients).T, differences, rtol=1e-4, atol=1e-6)


def test_delays_lie_side_by_side_with_the_oldest_row_first():
    estimator = fitted(delays=2)
    states = torch.from_numpy(np.hstack([ROWS[:-1], ROWS[1:]]))
    assert_allclose(exported(estimator.model_)(states), estimator.transform(ROWS), atol=1e-8)


def test_the_file_loads_without_koopower():
    fitted(solver="fast").model_.export("model.ptc")
    code = (
        "import sys; sys.modules['koopower'] = None; import torch; "
        f"print(*torch.jit.load('model.ptc')(torch.tensor([{ROWS[3].tolist()}]))[0].tolist())"
    )
    printed = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout
    assert_allclose(np.array(printed.split(), dtype=float), fitted(solver="fast").transform(ROWS)[3], atol=1e-5)


@pytest.mark.parametrize("states", [torch.zeros(3, 2), torch.zeros(3), torch.zeros(1, 3, dtype=torch.long)])
def test_the_file_refuses_states_of_another_shape_or_type(states):
    with pytest.raises(torch.jit.Error, match=r"floating-point states of shape \(n, 3\)"):
        exported(fitted(solver="fast").model_)(states)


def test_a_network_whose_trace_fixes_the_batch_size_still_takes_any():
    model, rows = with_network(lambda values: values.tanh().reshape(len(values), -1))
    assert_allclose(exported(model)(torch.from_numpy(rows))[:, 1], model.eigenfunctions(rows)[:, 1].real, atol=1e-8)


def test_a_network_that_does_not_trace_is_refused_and_the_old_file_stays():
    model, _ = with_network(lambda values: torch.stack([row.tanh() if row[0] > 0 else row for row in values]))
    Path("model.ptc").write_text("old")
    with pytest.raises(InputError, match="cannot be exported to TorchScript"):
        model.export("model.ptc")
    assert [path.read_text() for path in Path().iterdir()] == ["old"]


def test_a_branch_that_no_training_state_takes_gets_a_warning():
    model, _ = with_network(lambda values: values if values.max() > 1e6 else values.tanh())
    with pytest.warns(KoopowerWarning, match="only the branch taken"):
        model.export("model.ptc")


def test_a_trend_a_stride_and_a_folder_are_refused():
    with pytest.raises(InputError, match="trend=none"):
        load(FIXTURES / "model_v2").export("model.ptc")
    with pytest.raises(InputError, match="stride=1"):
        fitted(stride=2).model_.export("model.ptc")
    Path("folder").mkdir()
    with pytest.raises(InputError, match="cannot be written"):
        fitted(solver="fast").model_.export("folder")
    assert list(Path().iterdir()) == [Path("folder")]
