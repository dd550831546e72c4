"""Arrays in binary files: their variables, their axis of time, and the step that they state."""

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.io.wavfile
import xarray
from helpers import circle, read_file, rows_of
from numpy.testing import assert_allclose

from koopower import InputError

VALUES = np.random.default_rng(0).standard_normal((30, 2))
TIMES = 5 + 0.25 * np.arange(30)
COMPLEX = VALUES.view(complex)


def hdf5(path, attributes=None, userblock_size=0, **datasets):
    with h5py.File(path, "w", userblock_size=userblock_size) as file:
        file.update(datasets)
        file.attrs.update(attributes or {})


def matlab_73(path):
    hdf5(path, userblock_size=512, Z=VALUES.view([("real", "f8"), ("imag", "f8")]).T, dt=[[0.25]])
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def netcdf(engine):
    return lambda path: xarray.Dataset({"u": (("x", "time"), VALUES.T)}, {"time": TIMES}).to_netcdf(path, engine=engine)


WRITERS = {
    "vectors.mat": lambda path: scipy.io.savemat(path, {"t": TIMES, "angle": VALUES[:, 0], "rate": VALUES[:, 1]}),
    "vectors.h5": lambda path: hdf5(path, **{"run/a": VALUES[:, 0], "run/b": VALUES[:, 1], "run/time": TIMES}),
    "turned.npz": lambda path: np.savez(path, t=TIMES, x=VALUES.T),
    "struct.mat": lambda path: scipy.io.savemat(path, {"out": {"time": TIMES, "signals": {"values": VALUES}}}),
    "attribute.h5": lambda path: hdf5(path, {"sample_rate": 4}, x=VALUES),
    "big_endian.h5": lambda path: hdf5(path, x=np.rec.fromarrays([TIMES, *VALUES.T], [(n, ">f8") for n in "tab"])),
    "complex.mat": matlab_73,
    "complex.npz": lambda path: np.savez(path, z=COMPLEX, dt=0.25),
    "complex.h5": lambda path: hdf5(path, {"dt": 0.25}, z=COMPLEX),
    "index.parquet": lambda path: pd.DataFrame(VALUES, TIMES, ["a", "b"]).to_parquet(path),
    "classic.nc": netcdf("scipy"),
    "modern.nc": netcdf("h5netcdf"),
    "float.wav": lambda path: scipy.io.wavfile.write(path, 4, VALUES),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_container_gives_its_numbers_and_its_step(name):
    WRITERS[name](name)
    recording = read_file(path=name)
    assert_allclose(rows_of(recording), VALUES)
    assert recording.schema.dt == 0.25


def test_a_list_of_keys_makes_columns():
    np.savez("a.npz", x=VALUES[:, 1], y=VALUES[:, 0], other=np.ones((4, 4)))
    assert_allclose(rows_of(read_file(path="a.npz", key=["y", "x"])), VALUES)


@pytest.mark.parametrize(("dtype", "full", "zero"), [("int16", 2**15, 0), ("uint8", 2**7, 2**7)])
def test_whole_samples_of_a_sound_are_scaled(dtype, full, zero):
    scipy.io.wavfile.write("a.wav", 8000, (zero + np.round(full * VALUES / 4)).astype(dtype))
    recording = read_file(path="a.wav")
    assert_allclose(rows_of(recording), VALUES / 4, atol=1 / full)
    assert (recording.schema.dt, recording.schema.time_unit) == (1 / 8000, "s")


def test_a_monthly_field_has_days_its_shape_and_no_land():
    field = np.random.default_rng(0).standard_normal((24, 3, 4))
    field[:, 0, :2] = np.nan
    months = pd.date_range("2001-01-01", periods=24, freq="MS")
    encoding = {"sst": {"_FillValue": 1e20}, "time": {"units": "hours since 1970-01-01"}}
    xarray.Dataset({"sst": (("time", "y", "x"), field)}, {"time": months}).to_netcdf(
        "a.nc", engine="h5netcdf", encoding=encoding
    )
    schema = read_file(path="a.nc").schema
    assert (len(schema.columns), schema.grid.shape, schema.time_unit) == (10, [3, 4], "days")
    assert schema.dt == pytest.approx(365.2425 / 12)


def test_the_fill_value_of_hdf5_is_missing():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("x", (40, 2), "f8", fillvalue=-1.5)[:30] = VALUES
    assert_allclose(rows_of(read_file(path="a.h5")), VALUES)


def test_time_axis_turns_any_array_and_a_guess_is_told():
    field = np.random.default_rng(0).standard_normal((3, 20, 4))
    np.save("a.npy", field)
    assert_allclose(rows_of(read_file(path="a.npy", time_axis=1)), field.swapaxes(0, 1).reshape(20, 12))
    assert "(3, 20, 4)" in read_file(path="a.npy").notes[0]
    scipy.io.savemat("a.mat", {"x": field.reshape(12, 20)})
    assert len(read_file(path="a.mat", time_axis=0).pairs) == 11 and "time_axis" in read_file(path="a.mat").notes[0]


def test_a_guess_that_the_data_contradict_stops_and_names_the_key():
    np.save("channels.npy", np.random.default_rng(0).standard_normal((30, 2)) @ circle(400).T)
    scipy.io.savemat("trials.mat", {"X": np.stack([circle(400, phase=phase) for phase in range(12)], axis=2)})
    np.save("few.npy", circle(400).T)
    for name, words in {
        "channels.npy": "time_axis=1",
        "trials.mat": "time_axis=0",
        "few.npy": r"\(2, 400\).*time_axis",
    }.items():
        with pytest.raises(InputError, match=words):
            read_file(path=name)
