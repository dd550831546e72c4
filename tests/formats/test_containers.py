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
from koopower.formats.options import Options
from koopower.formats.readers import read_tables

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


def cells(*rows):
    grid = np.empty((len(rows), len(rows[0])), dtype=object)
    for place in np.ndindex(grid.shape):
        grid[place] = rows[place[0]][place[1]]
    return grid


def structs(*elements):
    return np.array([[tuple(one.values()) for one in elements]], [(name, object) for name in elements[0]])


def write_73(group, name, value):
    if isinstance(value, dict) or np.asarray(value).dtype.names:
        struct = group.create_group(name)
        for field in value if isinstance(value, dict) else value.dtype.names:
            write_73(struct, field, value[field])
        return struct
    if isinstance(value, str):
        group[name] = np.uint16([[ord(letter)] for letter in value])
        group[name].attrs["MATLAB_class"] = np.bytes_("char")
    elif np.asarray(value).dtype == object:
        store = group.file.require_group("#refs#")
        references = [write_73(store, str(len(store)), cell).ref for cell in value.T.flat]
        group.create_dataset(name, data=np.reshape(references, value.T.shape), dtype=h5py.ref_dtype)
    else:
        group[name] = np.atleast_2d(value).T
    return group[name]


def save_73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write_73(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.fixture(params=[scipy.io.savemat, save_73])
def read_matlab(request):
    def read(variables, **keys):
        request.param("a.mat", variables)
        return read_file(path="a.mat", **keys)

    return read


A, B = VALUES.T
WEEKDAYS = pd.bdate_range("2024-01-01", periods=30)


@pytest.mark.parametrize(
    ("variables", "key"),
    [
        ({"slow": {"x": -VALUES, "fs": 1.0}, "quick": {"x": VALUES, "fs": 4.0}}, "quick.x"),
        ({"dt": 9.0, "quick": {"x": VALUES, "Fs": 4.0}}, "quick"),
        ({"a": {"x": -VALUES, "info": {"fs": 1.0}}, "b": {"x": VALUES, "info": {"fs": 4.0}}}, "b.x"),
        ({"x_slow": -VALUES, "fs_slow": 1.0, "fs": 2.0, "x_quick": VALUES, "fs_quick": 4.0}, "x_quick"),
        ({"x1": -VALUES, "t1": 2 * TIMES, "x2": VALUES, "t2": TIMES}, "x2"),
        ({"x": VALUES, "settings": {"fs": 4.0, "start": np.ones(2)}}, "x"),
        ({"x": VALUES, "t": np.arange(30), "fs": 4.0}, None),
    ],
)
def test_a_recording_has_the_rate_that_is_nearest_to_it(read_matlab, variables, key):
    recording = read_matlab(variables, key=key)
    assert_allclose(rows_of(recording), VALUES)
    assert recording.schema.dt == 0.25


def test_each_group_of_hdf5_has_its_own_rate():
    with h5py.File("a.h5", "w") as file:
        file.update({"a/x": VALUES, "a/fs": 1.0, "b/x": VALUES, "b/fs": 4.0, "c/x": VALUES, "d/x": VALUES})
        file["c"].attrs["Sampling Rate"] = "8"
    assert [read_file(path="a.h5", key=key).schema.dt for key in ("a/x", "b/x", "c")] == [1, 0.25, 0.125]
    assert read_file(path="a.h5", key="d/x").schema.time_unit == "steps"


def test_rates_that_disagree_are_refused(read_matlab):
    equally_near = {"x": VALUES, "p": {"fs": 1.0}, "q": {"fs": 4.0}}
    with pytest.raises(InputError, match=r"p\.fs.*q\.fs.*system\.dt"):
        read_matlab(equally_near)
    assert read_matlab(equally_near, dt=0.25).schema.dt == 0.25
    with pytest.raises(InputError, match="several time steps"):
        read_matlab({"p": {"a": A, "fs": 1.0}, "q": {"b": B, "fs": 4.0}}, key=["p.a", "q.b"])
    with pytest.raises(InputError, match=r"step of 1, but .* 0\.25"):
        read_matlab({"trial": structs({"x": VALUES, "fs": 1.0}, {"x": VALUES, "fs": 4.0})})


def test_a_clock_counts_before_a_step_unless_the_step_is_nearer(read_matlab):
    assert read_matlab({"t": np.arange(30), "x": VALUES, "dt": 0.01}).schema.dt == 1
    variables = {"t": TIMES, "x": VALUES, "quick": {"x": VALUES, "fs": 8.0}}
    with pytest.raises(InputError, match="time_column"):
        read_matlab(variables, key="quick")
    assert read_matlab(variables, key="quick", time_column="none").schema.dt == 0.125
    assert read_matlab(variables, key="quick", time_column="t").schema.dt == 0.25


def test_clocks_that_disagree_are_refused_until_one_is_named():
    np.savez("a.npz", t=2 * TIMES, time=TIMES, x=VALUES)
    with pytest.raises(InputError, match="time_column"):
        read_file(path="a.npz")
    recording = read_file(path="a.npz", time_column="time")
    assert recording.schema.dt == 0.25
    assert_allclose(rows_of(recording), VALUES)


FIRST, SECOND = slice(12), slice(12, None)
TRIALS = {
    "rows": {"c": cells([TIMES[FIRST], A[FIRST]], [TIMES[SECOND], A[SECOND]])},
    "columns": {"c": cells([A[FIRST], A[SECOND]], [TIMES[FIRST], TIMES[SECOND]])},
    "labelled": {"c": cells(["dry", TIMES[FIRST], A[FIRST]], ["wet", TIMES[SECOND], A[SECOND]])},
    "in turn": {"c": cells([TIMES[FIRST], A[FIRST], TIMES[SECOND], A[SECOND]])},
    "nested": {"c": cells([cells([TIMES[FIRST], A[FIRST]]), cells([TIMES[SECOND], A[SECOND]])])},
    "structs": {"s": structs({"t": TIMES[FIRST], "a": A[FIRST]}, {"t": TIMES[SECOND], "a": A[SECOND]})},
    "own rates": {"s": structs({"fs": 4.0, "a": A[FIRST]}, {"fs": 4.0, "a": A[SECOND]})},
    "one empty": {"c": cells([A[FIRST], np.empty((0, 0)), A[SECOND]]), "fs": 4.0},
}


@pytest.mark.parametrize("layout", TRIALS)
def test_trials_in_cells_keep_their_times_out_of_the_state(layout):
    scipy.io.savemat("a.mat", TRIALS[layout])
    tables = read_tables("a.mat", Options.of())
    assert_allclose(np.concatenate([table.cells for table in tables]), A[:, None])
    assert [len(table) for table in tables] == [12, 18] and read_file(path="a.mat").schema.dt == 0.25


def test_trials_may_share_one_clock(read_matlab):
    recording = read_matlab({"t": TIMES, "c": cells([A, B])}, delays=1)
    assert (len(recording.pairs), recording.schema.dt) == (58, 0.25)
    np.savez("a.npz", t=TIMES, x=np.stack([VALUES, -VALUES, 2 * VALUES]))
    recording = read_file(path="a.npz", delays=1)
    assert (len(recording.pairs), recording.schema.dt) == (87, 0.25)


def test_a_grid_of_vectors_may_be_channels_or_trials(read_matlab):
    variables = {"c": cells([A, B], [-A, -B], [2 * A, 2 * B])}
    with pytest.raises(InputError, match=r"c\.table.*c\.each"):
        read_matlab(variables)
    assert len(read_matlab(variables, key="c.table", delays=1).pairs) == 3 * 29
    assert len(read_matlab(variables, key="c.each", delays=1).pairs) == 6 * 29


def test_a_struct_for_each_time_is_a_table(read_matlab):
    recording = read_matlab({"log": structs(*({"t": t, "a": a, "b": b} for t, a, b in zip(TIMES, A, B, strict=True)))})
    assert_allclose(rows_of(recording), VALUES)
    assert recording.schema.dt == 0.25


def test_a_temperature_called_t_stays_in_the_state():
    np.savez("a.npz", T=A, P=B)
    assert read_file(path="a.npz").schema.columns == ["T", "P"]


def test_variables_side_by_side_keep_their_trajectories_and_their_names(read_matlab):
    trials = np.stack([VALUES, -VALUES, 2 * VALUES])
    np.savez("a.npz", y=trials, u=trials[..., 0] ** 2)
    recording = read_file(path="a.npz", key=["y", "u"])
    assert recording.schema.columns == ["y[0]", "y[1]", "u"] and len(recording.pairs) == 87
    assert_allclose(rows_of(read_matlab({"p": {"x": A}, "q": {"x": B}}, key=["p.x", "q.x"])), VALUES)


TEXT = WEEKDAYS.strftime("%Y-%m-%d").to_numpy(dtype=str)
DATED = {
    "days.npz": lambda path: np.savez(path, when=WEEKDAYS.to_numpy("datetime64[D]"), x=VALUES),
    "text.npz": lambda path: np.savez(path, when=TEXT, a=A, b=B),
    "bytes.h5": lambda path: hdf5(path, when=TEXT.astype("S"), x=VALUES.T),
    "strings.h5": lambda path: hdf5(path, when=TEXT.tolist(), x=VALUES),
    "letters.mat": lambda path: scipy.io.savemat(path, {"when": TEXT, "x": VALUES}),
    "cells.mat": lambda path: scipy.io.savemat(path, {"when": cells(TEXT.tolist()), "x": VALUES}),
    "cells_73.mat": lambda path: save_73(path, {"when": cells(TEXT.tolist()), "x": VALUES}),
}


@pytest.mark.parametrize("name", DATED)
def test_dates_beside_the_data_are_its_clock(name):
    DATED[name](name)
    (table,) = read_tables(name, Options.of())
    assert_allclose(table.cells, VALUES)
    assert list(pd.to_datetime(table.clock.times)) == list(WEEKDAYS)


def test_times_that_cannot_be_read_are_not_passed_over():
    np.savez("a.npz", dates=WEEKDAYS.date, x=VALUES)
    save_73("a.mat", {"when": np.uint32([0xDD000000, 2, 1, 1, 1, 1]), "x": VALUES})
    with h5py.File("a.mat", "r+") as file:
        file["when"].attrs.update(MATLAB_class=np.bytes_("datetime"), MATLAB_object_decode=3)
    for name, kind in {"a.npz": "pickle", "a.mat": "MATLAB datetime"}.items():
        with pytest.raises(InputError, match=f"{kind}.*time_column=none"):
            read_file(path=name)
        assert_allclose(rows_of(read_file(path=name, time_column="none")), VALUES)


def test_a_clock_has_the_unit_of_its_name_or_its_attribute():
    np.savez("a.npz", t_ms=TIMES, x=VALUES)
    with h5py.File("a.h5", "w") as file:
        file.update({"time": TIMES, "x": VALUES})
        file["time"].attrs["units"] = "ms"
    assert {read_file(path=name).schema.time_unit for name in ("a.npz", "a.h5")} == {"ms"}
    with h5py.File("a.h5", "w") as file:
        file.update({"fs": 4, "x": VALUES})
        file["fs"].attrs["units"] = "Hz"
    assert read_file(path="a.h5").schema.time_unit == "s"
