"""Fields: compression, masks, answers in the user's shape and units, and NetCDF."""

import pickle

import numpy as np
import pytest
import torch
import xarray
from helpers import fit, koopower, public_recording, read_file, result_of
from numpy.testing import assert_allclose

from benchmarks.fields import wake_errors
from koopower import InputError, NeuralPowerIteration, load

pytestmark = pytest.mark.filterwarnings("ignore::koopower.KoopowerWarning")
DOWN, ACROSS = np.meshgrid(np.linspace(0, 1, 12), np.linspace(0, 2, 20), indexing="ij")
SHAPE = (1 + DOWN) * np.exp(3j * ACROSS)
LAND = (DOWN < 0.3) & (ACROSS < 0.5)
WAVE = np.where(LAND, np.nan, 280 + (np.exp(0.4j * np.arange(140))[:, None, None] * SHAPE).real)


def noisy(values, size, seed=0):
    return values + size * np.random.default_rng(seed).standard_normal(values.shape)


def sine_of_angle(first, second):
    cosine = abs(np.vdot(first, second)) / np.linalg.norm(first) / np.linalg.norm(second)
    return np.sqrt(max(0, 1 - cosine**2))


@pytest.fixture(scope="module")
def sea():
    return NeuralPowerIteration(time_axis=0, iterations=1, epochs=10).fit(noisy(WAVE[:120], 0.1))


def test_a_masked_field_gives_its_mode_and_its_mean_in_its_own_shape_and_units(sea):
    model = sea.model_
    modes, (values,) = model.koopman_modes(), model.eigenfunctions(WAVE[0])
    assert model.eigenvalues[1] == pytest.approx(np.exp(0.4j), abs=1e-3) and "2 principal" in sea.choices_[0]
    assert (np.isnan(modes) == LAND).all() and sine_of_angle(modes[1][~LAND], SHAPE[~LAND]) < 0.03
    assert_allclose(np.tensordot(values, modes, 1).real, WAVE[0], atol=0.1)
    assert 2 * model.modes[1].share == pytest.approx(0.99, abs=0.01)


def test_forecasts_bands_and_observables_are_of_the_field_and_survive_saving(sea):
    sea.model_.save("model.safetensors")
    for model in (load("model.safetensors"), pickle.loads(pickle.dumps(sea)).model_):
        assert_allclose(model.predict(WAVE[100:120], 20), WAVE[120:], atol=0.1)
        low, high = model.forecast_interval(WAVE[100:120], 20)
        seen = noisy(WAVE[120:], 0.1, seed=1)
        assert ((low < seen) & (seen < high))[:, ~LAND].mean() == pytest.approx(0.9, abs=0.04)
        last_point = model.predict(WAVE[100:120], 20, observable=lambda rows: rows[:, -1])
        assert_allclose(last_point, WAVE[120:, -1, -1], atol=0.1)


def test_an_exported_field_takes_the_points_that_have_values(sea):
    sea.model_.export("model.ptc")
    exported = torch.jit.load("model.ptc")(torch.from_numpy(WAVE[:5, ~LAND]))
    assert_allclose(exported, sea.transform(WAVE[:5]), atol=1e-8)


def test_a_quiet_channel_counts_as_much_as_a_loud_one():
    other = 1e-6 * (np.exp(0.9j * np.arange(140))[:, None, None] * SHAPE.conj()).real
    model, _ = fit(np.stack([noisy(WAVE, 0.1), other], axis=-1), 5, time_axis=0, epochs=5)
    assert sorted(np.angle(model.eigenvalues)) == pytest.approx([-0.9, -0.4, 0, 0.4, 0.9], abs=1e-3)


def test_one_slow_column_is_not_lost_among_hundreds_of_noise():
    rows = np.random.default_rng(0).standard_normal((3000, 300))
    rows[:, 7] = 1e-3 * np.cos(0.05 * np.arange(3000))
    rows[:, 9] = 1e-3 * np.sin(0.05 * np.arange(3000))
    assert fit(rows, epochs=5)[0].eigenvalues[1] == pytest.approx(np.exp(0.05j), abs=1e-3)


@pytest.mark.parametrize(("rows", "points", "pairs"), [(slice(50, 51), 0, 137), (slice(None, None, 2), 1, 139)])
def test_a_point_that_is_often_missing_is_masked_and_a_rare_gap_is_a_gap(rows, points, pairs):
    field = WAVE.copy()
    field[rows, 9, 9] = np.nan
    np.save("field.npy", field)
    recording = read_file(path="field.npy", time_axis=0)
    assert (len(recording.schema.given.columns), len(recording.pairs)) == ((~LAND).sum() - points, pairs)


def test_trajectories_share_their_masks_and_must_share_their_grid():
    other = WAVE.copy()
    other[:, 9, 9] = np.nan
    for name, field in {"a.npy": WAVE, "b.npy": other, "c.npy": WAVE.swapaxes(1, 2)}.items():
        np.save(name, field)
    assert len(read_file(path=["a.npy", "b.npy"], time_axis=0).pairs) == 2 * 139
    with pytest.raises(InputError, match=r"shape \(20, 12\) in place of \(12, 20\)"):
        read_file(path=["a.npy", "c.npy"], time_axis=0)


def test_missing_values_all_over_a_field_are_refused():
    with pytest.raises(InputError, match="Missing values are scattered"):
        fit(np.where(np.random.default_rng(0).random(WAVE.shape) < 0.02, np.nan, WAVE), time_axis=0)


def test_the_rank_may_be_given_or_refused():
    np.save("field.npy", noisy(WAVE, 0.1))
    columns = {rank: read_file(path="field.npy", time_axis=0, rank=rank).pairs.columns for rank in (5, "none")}
    assert columns == {5: 5, "none": (~LAND).sum()}
    with pytest.raises(InputError, match="angles or inputs cannot be compressed"):
        read_file(path="field.npy", time_axis=0, rank=5, inputs=100)


def test_a_netcdf_field_gets_maps_modes_and_forecasts_on_its_own_coordinates(capsys):
    time = xarray.Variable("time", np.arange(120), {"units": "days since 2001-01-01"})
    coordinates = {"time": time, "lat": DOWN[:, 0], "lon": ACROSS[0]}
    field = xarray.DataArray(WAVE[:120], coordinates, ("time", "lat", "lon"), "sst", {"units": "K"})
    field.to_netcdf("sea.nc", engine="scipy")
    assert koopower("analyze", "sea.nc", "iterations=1", "epochs=5", "logger=none", "hydra.run.dir=run") == 0
    assert not result_of("run")["failures"]
    with open("run/report.html", encoding="utf-8") as page:
        assert "data:image/gif" in page.read()

    modes = xarray.load_dataset("run/modes.nc").sel(mode=1)
    shape = (modes.sst_real + 1j * modes.sst_imag).to_numpy()
    assert modes.period == pytest.approx(2 * np.pi / 0.4) and sine_of_angle(shape[~LAND], SHAPE[~LAND]) < 1e-3
    assert koopower("forecast", "run", "--steps", 20, "--output", "next.nc") == 0
    forecast = xarray.load_dataset("next.nc").sst
    assert (str(forecast.time[0].to_numpy())[:10], forecast.units) == ("2001-05-01", "K")
    assert_allclose(forecast, WAVE[120:], atol=1e-4)
    assert_allclose(forecast.lon, ACROSS[0])
    field.isel(lat=slice(None, None, -1)).to_netcdf("flipped.nc", engine="scipy")
    assert koopower("forecast", "run", "flipped.nc") == 2 and "other values of lat" in capsys.readouterr().err


def test_convolutions_learn_a_pulse_whose_speed_depends_on_its_place():
    """The two speeds are 0.2 ± 0.15, so a round takes 2π / √(0.2² − 0.15²) steps."""
    places = [0.0]
    for _ in range(20 * 700):
        places.append(places[-1] + (0.2 + 0.15 * np.sin(places[-1])) / 20)
    frames = np.exp(8 * np.cos(np.linspace(0, 2 * np.pi, 32, endpoint=False) - np.array(places)[::20, None]) - 8)
    model, _ = fit(noisy(frames[:600], 0.01), network="conv", rank=12, iterations=3, epochs=150, widths=[32])
    model.save("model.safetensors")
    assert model.modes[1].period == pytest.approx(2 * np.pi / np.sqrt(0.2**2 - 0.15**2), rel=0.005)
    assert (load("model.safetensors").predict(frames[:600], 10) - frames[600:610]).std() < 0.1 * frames.std()


@pytest.mark.parametrize(("keys", "words"), [({}, "needs a field"), ({"solver": "edmd"}, "network of its own")])
def test_convolutions_are_refused_where_they_cannot_work(keys, words):
    with pytest.raises(InputError, match=words):
        fit(noisy(np.zeros((99, 3)), 1), network="conv", **keys)


def test_the_wake_with_noise_gives_three_harmonics():
    clean = np.load(public_recording("cylinder_v.npz"))["v"].astype(float)
    model, _ = fit(noisy(clean, 0.2 * clean.std()), 7, time_axis=0)
    error, first_shape, *_ = wake_errors(model.eigenvalues, model.koopman_modes(), clean)
    assert error < 5e-4 and first_shape < 0.03
