"""A linear field with inputs has the modes that it was built from, wherever they are shown."""

import numpy as np
import pytest
import xarray
from helpers import koopower
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from koopower import NeuralPowerIteration, load
from koopower.model.koopman import parts_of
from koopower.report.fields import spatial_modes

pytestmark = pytest.mark.filterwarnings("ignore::koopower.KoopowerWarning")
TURNING, DECAYING = 0.95 * np.exp(0.4j), 0.93  # both outlast the products of the first pair
BRIEF = {"iterations": 1, "epochs": 5, "widths": [8]}


def driven_field(height, width):
    """Return (300, height, width) snapshots, their two inputs, and the shapes of the two modes."""
    down, across = np.meshgrid(np.linspace(0, 1, height), np.linspace(0, 1, width), indexing="ij")
    wave, slope = (1 + down**2) * np.exp(5j * across), (1 + down) * np.cos(3 * across)
    inputs = np.random.default_rng(0).standard_normal((300, 2))
    first, second = (
        lfilter([0, 1], [1, -value], one) for value, one in zip((TURNING, DECAYING), inputs.T, strict=True)
    )
    return 5 + np.multiply.outer(first, wave).real + np.multiply.outer(second, slope), inputs, wave, slope


def assert_parallel(found, shape):
    known = np.isfinite(found)
    factor = np.vdot(found[known], shape[known]) / np.vdot(found[known], found[known])
    assert_allclose(factor * found[known], shape[known], atol=1e-3)


@pytest.mark.parametrize("size", [(8, 9), (12, 16)])
def test_a_masked_field_with_an_array_of_inputs_has_its_modes_and_its_forecast(size):
    """The larger field has more points than there are linear features, and nearly all of those are rounding."""
    field, inputs, wave, slope = driven_field(*size)
    field[:, 0, :2] = np.nan
    model = NeuralPowerIteration(4, time_axis=0, **BRIEF).fit(field, inputs=inputs).model_
    mean, turning, _, decaying = model.koopman_modes()
    assert_allclose(model.eigenvalues, [1, TURNING, TURNING.conjugate(), DECAYING], atol=1e-4)
    assert_allclose(mean, field[0], atol=1e-3)
    assert_parallel(turning, wave)
    assert_parallel(decaying, slope)
    assert_allclose(model.predict(field[:50], 30, inputs=inputs[:79]), field[50:80], atol=1e-3)
    _, panel = spatial_modes(parts_of(model)).panels
    assert_parallel(panel.shading.values, slope)


def written_modes(path):
    """Return the mode that turns and the one that decays."""
    with xarray.open_dataset(path) as file:
        _, turning, decaying = (file.heat_real + 1j * file.heat_imag).values
    return turning, decaying


def test_the_modes_of_a_labelled_field_with_inputs_are_written_on_its_coordinates():
    field, inputs, wave, slope = driven_field(8, 9)
    labelled = xarray.DataArray(field, {"time": np.arange(300.0)}, ("time", "y", "x"), name="heat")
    NeuralPowerIteration(4, **BRIEF).fit(labelled, inputs=inputs).model_.save_modes("modes.nc")
    turning, decaying = written_modes("modes.nc")
    assert_parallel(turning, wave)
    assert_parallel(decaying, slope)


@pytest.mark.usefixtures("without_figures")
@pytest.mark.parametrize("axes", [("y", "x"), ("x",)])
def test_points_of_a_field_that_are_its_inputs_are_blank_in_the_modes_of_a_run(axes):
    field, inputs, wave, slope = driven_field(8 if "y" in axes else 1, 9)
    field[:, 0, :2] = inputs
    xarray.Dataset({"heat": (("time", *axes), field.squeeze())}, {"time": np.arange(300.0)}).to_netcdf("plate.nc")
    words = "system=file", "system.path=plate.nc", "system.inputs=[0,1]", "solver=fast", "m=4"
    assert koopower("train", *words, "iterations=1", "epochs=5", "hydra.run.dir=run") == 0
    turning, decaying = written_modes("run/modes.nc")
    assert np.flatnonzero(np.isnan(turning)).tolist() == [0, 1]
    assert_parallel(turning, wave.squeeze())
    assert_parallel(decaying, slope.squeeze())
    assert_allclose(load("run").koopman_modes()[0].ravel()[-7:], 5, atol=1e-3)
