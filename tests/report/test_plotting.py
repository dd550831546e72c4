import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES
from matplotlib import pyplot
from numpy.testing import assert_allclose

from koopower import InputError, NeuralPowerIteration, load, plot

pytestmark = pytest.mark.filterwarnings("ignore::koopower.KoopowerWarning")


@pytest.fixture(autouse=True)
def _without_a_screen():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def titles(figure):
    return [axes.get_title(loc="left") for axes in figure.axes]


@pytest.mark.parametrize(
    ("name", "second"), [("run_v1", "Mode 1, period"), ("sets_v2", "Metastable sets"), ("field_v2", "Mode 1, period")]
)
def test_the_overview_has_the_eigenvalues_and_then_what_was_found(name, second):
    figure = plot(load(FIXTURES / name))
    assert titles(figure)[0].startswith("Eigenvalues") and titles(figure)[1].startswith(second)
    assert pyplot.gcf() is figure


def test_a_map_has_the_values_of_the_eigenfunction_at_its_own_coordinates():
    model = load(FIXTURES / "run_v1")
    (image,) = plot.eigenfunctions(model).axes[0].images
    left, right, bottom, top = image.get_extent()
    row, column = 150, 100
    point = left + (right - left) * (column + 0.5) / 257, bottom + (top - bottom) * (row + 0.5) / 257
    assert image.get_array()[row, column] == pytest.approx(model.eigenfunctions([point])[0, 1].real, abs=1e-5)


def test_the_forecast_of_a_field_shows_where_it_moves_and_not_its_corner():
    bump = np.exp(-np.add.outer((np.arange(9) - 4) ** 2, (np.arange(20) - 12) ** 2) / 4)
    time = np.arange(300)[:, None, None]
    field = bump * np.cos(0.3 * time) + 0.2 * np.roll(bump, 3, axis=1) * np.sin(0.3 * time)
    model = NeuralPowerIteration(3, time_axis=0, iterations=1, epochs=10).fit(field).model_
    figure = plot.forecast(model, field, 40)
    assert figure.axes[0].get_ylabel() == model.columns[bump.argmax()] and titles(figure)[0].startswith("3 of the")


def two_tones():
    time = np.arange(1500) / 100
    strong, weak = np.sin(2 * np.pi * 3 * time), 0.3 * np.sin(2 * np.pi * 7.7 * time)
    frame = pd.DataFrame({"time (s)": time, "roof": strong + weak, "floor": 0.5 * strong - weak})
    return NeuralPowerIteration(5, delays=20, which="share").fit(frame).model_


def test_each_tone_is_named_by_its_frequency_and_drawn_over_components_that_show_it():
    figure = plot.eigenfunctions(two_tones())
    assert titles(figure) == ["Mode 1, 3 Hz", "Mode 3, 7.7 Hz"]
    for axes in figure.axes:
        (dots,) = axes.collections
        places = np.column_stack([dots.get_offsets(), np.ones(len(dots.get_array()))])
        assert np.linalg.lstsq(places, dots.get_array())[1] < 0.05 * np.sum(dots.get_array() ** 2)


def test_the_shape_of_a_mode_over_a_few_sensors_has_their_names():
    axes = plot.spatial_modes(two_tones()).axes[0]
    roof, floor = axes.lines[0].get_ydata()
    assert [label.get_text() for label in axes.get_xticklabels()] == ["roof", "floor"]
    assert floor / roof == pytest.approx(0.5, abs=1e-3)


def test_a_forecast_continues_its_history_in_the_chosen_column():
    model = load(FIXTURES / "run_v1")
    history = np.array([[2.0, 1], [1, 0]])
    (axes,) = plot.forecast(model, history, 2, columns=model.columns[1]).axes
    forecast, data = axes.lines
    assert_allclose(forecast.get_ydata(), [0.5, 0.6], atol=1e-6)
    assert_allclose(data.get_xydata(), [[-model.step, 1], [0, 0]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: plot(NeuralPowerIteration()), "model_"),
        (plot.basins, "no basins"),
        (plot.spatial_modes, "share of its variance"),
        (lambda model: plot.forecast(model, [[1.0, 0]], 3, columns=0), "no column 0"),
        (lambda model: plot.forecast(model, [[1.0, 0]], 0), "too small"),
        (lambda model: plot.forecast(model, [[1.0, 0]], 3, columns=["speed"]), "no column 'speed'"),
    ],
)
def test_what_cannot_be_drawn_is_refused_with_the_remedy(call, message):
    with pytest.raises(InputError, match=message):
        call(load(FIXTURES / "run_v1"))
