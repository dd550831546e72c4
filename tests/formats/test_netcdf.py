"""NetCDF by the CF conventions, and xarray's objects, which mean what their files would."""

import cftime
import h5netcdf
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import xarray as xr
from helpers import read_file, rows_of
from numpy.testing import assert_allclose, assert_array_equal

from koopower import InputError
from koopower.formats.frames import as_table
from koopower.formats.options import Options
from koopower.formats.readers import read_tables

FIELD = np.random.default_rng(0).standard_normal((30, 3, 4))
ROWS = FIELD.reshape(30, 12)
A, B = ROWS[:, 0], ROWS[:, 1]
DAYS = ("time", np.arange(30.0), {"units": "days since 2001-01-01"})
DATES = pd.date_range("2001-01-01", periods=30)
WEEKDAYS = pd.bdate_range("2024-01-01", periods=30)
GRID = ("time", "y", "x")


def saved(dataset, engine="h5netcdf", **keys):
    dataset.to_netcdf("a.nc", engine=engine)
    (table,) = read_tables("a.nc", Options.of(**keys))
    return table


def opened(dataset, **keys):
    dataset.to_netcdf("a.nc", engine="h5netcdf")
    return as_table(xr.load_dataset("a.nc", **keys), "a.nc")


@pytest.fixture(params=["file", "classic file", "object", "opened", "opened undecoded"])
def table_of(request):
    return {
        "file": saved,
        "classic file": lambda dataset: saved(dataset, "scipy"),
        "object": lambda dataset: as_table(dataset, "a.nc"),
        "opened": opened,
        "opened undecoded": lambda dataset: opened(dataset, decode_cf=False),
    }[request.param]


def numbers(table):
    return np.asarray(table.cells, dtype=float)


def test_a_field_named_t_is_no_clock(table_of):
    dataset = xr.Dataset({"t": (("y", "time", "x"), FIELD.swapaxes(0, 1), {"units": "K"})}, {"time": DAYS})
    table = table_of(dataset)
    assert_array_equal(numbers(table), ROWS)
    assert list(table.clock.times) == list(DATES) and table.clock.epoch == "days since 2001-01-01"
    assert [axis.name for axis in table.legend.axes] == ["y", "x"] and table.state_shape == (3, 4)


@pytest.mark.parametrize("name", ["T", "t"])
def test_a_rising_temperature_is_state_and_the_dated_variable_is_the_clock(name):
    warming = 20 + 0.1 * np.arange(30)
    when = ("obs", np.arange(30.0), {"units": "hours since 2020-01-01"})
    xr.Dataset({name: ("obs", warming, {"units": "degC"}), "S": ("obs", A), "when": when}).to_netcdf("a.nc")
    recording = read_file(path="a.nc")
    assert recording.schema.columns == [name, "S"] and recording.schema.dt == pytest.approx(1 / 24)
    assert_allclose(rows_of(recording), np.column_stack([warming, A]))


@pytest.mark.parametrize("attributes", [{"axis": "T"}, {"standard_name": "time"}, {"units": "ms"}])
def test_attributes_say_which_dimension_is_time(table_of, attributes):
    table = table_of(xr.Dataset({"u": (("p", "q"), ROWS.T)}, {"q": ("q", 0.5 * np.arange(30), attributes)}))
    assert_array_equal(numbers(table), ROWS)
    assert table.clock.times[1] == 0.5


def test_the_unlimited_dimension_is_time():
    xr.Dataset({"u": (("p", "q"), ROWS.T)}).to_netcdf("a.nc", unlimited_dims=["q"])
    assert_allclose(rows_of(read_file(path="a.nc")), ROWS)


def test_a_plain_vector_named_time_is_the_last_resort(table_of):
    table = table_of(xr.Dataset({"u": (("p", "q"), ROWS.T), "time": ("q", 0.5 * np.arange(30))}))
    assert_array_equal(numbers(table), ROWS)
    assert table.clock.times[1] == 0.5


def test_the_dates_when_stations_opened_are_no_clock(table_of):
    opening = ("station", np.arange(12.0), {"units": "days since 1950-01-01"})
    dataset = xr.Dataset({"u": (("station", "time"), ROWS.T), "opened": opening, "height": ("station", ROWS[0])})
    table = table_of(dataset.assign_coords(time=DAYS))
    assert_array_equal(numbers(table), ROWS)
    assert "opened" in table.notes[0] and "height" in table.notes[0]


def test_two_axes_of_dates_need_time_axis():
    dataset = xr.Dataset({"u": (("start", "time"), ROWS.T)}, {"time": DATES, "start": DATES[:12]})
    with pytest.raises(InputError, match="time_axis"):
        saved(dataset)
    assert_array_equal(numbers(saved(dataset, time_axis=1)), ROWS)


@pytest.mark.parametrize(("calendar", "last"), [("noleap", (3, 12)), ("360_day", (3, 11)), ("all_leap", (3, 11))])
def test_a_model_calendar_keeps_its_dates(table_of, calendar, last):
    time = ("time", 41 + np.arange(30.0), {"units": "days since 2000-01-01", "calendar": calendar})
    clock = table_of(xr.Dataset({"a": ("time", A)}, {"time": time})).clock
    assert clock.times.iloc[-1] == cftime.datetime(2000, *last, calendar=calendar)
    assert clock.epoch == "days since 2000-01-01"


@pytest.mark.parametrize(
    ("units", "counts", "dates"),
    [
        ("months since 1960-01-01", np.arange(30), pd.date_range("1960-01-01", periods=30, freq="MS")),
        ("months since 1960-1-31", np.arange(30), pd.date_range("1960-01-31", periods=30, freq="ME")),
        ("months since 1960-01-01", 12.5 + np.arange(30), pd.date_range("1961", periods=30, freq="MS").shift(15, "D")),
        ("years since 1900-01-01", np.arange(30), pd.date_range("1900-01-01", periods=30, freq="YS")),
        ("years since 1900-01-01", np.arange(30, dtype="f4") / 12, pd.date_range("1900", periods=30, freq="MS")),
    ],
)
def test_months_and_years_follow_the_calendar(units, counts, dates):
    table = saved(xr.Dataset({"a": ("time", A)}, {"time": ("time", counts, {"units": units})}))
    assert list(table.clock.times) == list(dates)


@pytest.mark.parametrize(
    ("origin", "first"),
    [
        ("2020-01-01 06:00:00 +05:30", "2020-01-01T06:00:00+05:30"),
        ("2020-01-01T06:00:00+0530", "2020-01-01T06:00:00+05:30"),
        ("2020-1-1 6:00:00 -6:00", "2020-01-01T06:00:00-06:00"),
        ("2020-01-01 06:00 -6", "2020-01-01T06:00:00-06:00"),
        ("2020-01-01 UTC", "2020-01-01T00:00:00+00:00"),
        ("2020-01-01T06:00:00Z", "2020-01-01T06:00:00+00:00"),
        ("2020-01-01 06:00:00", "2020-01-01T06:00:00"),
        ("2020-01-01", "2020-01-01T00:00:00"),
    ],
)
def test_the_zone_of_the_units_is_kept_and_none_is_added(table_of, origin, first):
    time = ("time", np.arange(30.0), {"units": f"hours since {origin}"})
    assert table_of(xr.Dataset({"a": ("time", A)}, {"time": time})).clock.times[0].isoformat() == first


@pytest.mark.parametrize(
    "limits",
    [
        {"valid_range": np.int16([-300, 300])},
        {"valid_min": np.int16(-300), "valid_max": np.int16(300)},
        {"valid_range": np.float32([12, 18])},
    ],
)
def test_packed_values_outside_the_valid_range_are_missing(table_of, limits):
    packed = np.int16([-301, -300, 0, 300, 301])
    attributes = {"scale_factor": np.float32(0.01), "add_offset": np.float32(15)} | limits
    table = table_of(xr.Dataset({"a": ("time", packed, attributes)}))
    assert_allclose(table.numbers(0), [np.nan, 12, 15, 18, np.nan], rtol=1e-6)
    assert "2 values" in table.notes[0]


def test_a_range_that_no_value_meets_is_refused():
    with pytest.raises(InputError, match="valid range"):
        as_table(xr.DataArray(A, dims="time", attrs={"valid_range": [200.0, 330.0]}), "X")


@pytest.mark.parametrize(
    ("kind", "fill"),
    [("i2", -32767), ("u2", 65535), ("i4", 1 - 2**31), ("u4", 2**32 - 1), ("i8", 2 - 2**63), ("f4", 9.96921e36)],
)
@pytest.mark.parametrize("packing", [{}, {"scale_factor": np.float32(0.5)}])
def test_the_default_fill_of_each_type_is_missing(kind, fill, packing):
    dataset = xr.Dataset({"a": ("time", np.array([2, 4, fill], kind), packing)})
    for table in (saved(dataset), opened(dataset)):
        assert_array_equal(table.numbers(0), np.array([2, 4, np.nan]) * packing.get("scale_factor", 1))
        assert "never written" in table.notes[0]


def test_every_byte_is_a_value():
    assert_array_equal(saved(xr.Dataset({"a": ("time", np.uint8([0, 255]))})).numbers(0), [0, 255])


def test_records_whose_time_was_never_written_have_no_date():
    time = ("time", [0, 1, 9.969209968386869e36], DAYS[2])
    times = saved(xr.Dataset({"a": ("time", A[:3])}, {"time": time})).clock.times
    assert list(times[:2]) == list(DATES[:2]) and pd.isna(times[2])


@pytest.mark.parametrize(("name", "attributes"), [("member", {}), ("k", {"standard_name": "realization"})])
def test_the_members_of_an_ensemble_are_trajectories(table_of, name, attributes):
    coordinates = {"time": DAYS, name: (name, np.arange(3), attributes)}
    fields = table_of(xr.Dataset({"u": (("time", name, "x"), FIELD)}, coordinates))
    assert_array_equal(numbers(fields), FIELD.swapaxes(0, 1).reshape(90, 4))
    series = xr.Dataset({"a": (("time", name), FIELD[..., 0]), "b": ((name, "time"), FIELD[..., 1].T)}, coordinates)
    assert_array_equal(numbers(table_of(series)), numbers(fields)[:, :2])
    assert list(fields.breaks) == [30, 60] and list(fields.clock.times) == 3 * list(DATES)
    series.to_netcdf("b.nc")
    assert len(read_file(path="b.nc").pairs) == 3 * 29


def test_ragged_trajectories_are_told_apart():
    sizes = ("drifter", [10, 20], {"sample_dimension": "obs"})
    xr.Dataset({"a": ("obs", A), "size": sizes}, {"time": ("obs", DATES)}).to_netcdf("a.nc")
    assert len(read_file(path="a.nc").pairs) == 9 + 19


def test_a_group_has_its_own_clock_or_that_of_its_parent():
    with h5netcdf.File("a.nc", "w") as file:
        file.dimensions["time"] = 30
        file.create_variable("time", ("time",), data=0.5 * np.arange(30))
        file.create_variable("slow/a", ("time",), data=A)
    assert read_file(path="a.nc").schema.dt == 0.5
    xr.Dataset({"b": ("time", B)}, {"time": 0.1 * np.arange(30)}).to_netcdf("a.nc", "a", group="quick")
    with pytest.raises(InputError, match=r"system\.key.*quick/b"):
        read_file(path="a.nc")


def test_sibling_groups_keep_their_own_steps():
    for group, (values, step) in {"slow": (A, 0.5), "quick": (B[:20], 0.1)}.items():
        dataset = xr.Dataset({"x": ("time", values)}, {"time": step * np.arange(len(values))})
        dataset.to_netcdf("a.nc", "w" if group == "slow" else "a", group=group)
    recording = read_file(path="a.nc", key="/quick/x")
    assert recording.schema.dt == 0.1
    assert_allclose(rows_of(recording)[:, 0], B[:20])


def test_the_state_lies_in_one_group_and_a_group_of_settings_is_only_noted():
    xr.Dataset({"a": ("time", A)}, {"time": DAYS}).to_netcdf("a.nc")
    xr.Dataset({"gains": ("channel", B[:3])}).to_netcdf("a.nc", "a", group="settings")
    recording = read_file(path="a.nc")
    assert recording.schema.columns == ["a"] and "settings/gains" in recording.notes[0]
    xr.Dataset({"b": ("time", B)}).to_netcdf("a.nc", "a", group="other")
    with pytest.raises(InputError, match=r"several groups.*system\.key.*other/b"):
        read_file(path="a.nc", key=["a", "other/b"])


def test_dates_as_text_are_the_clock(table_of):
    text = WEEKDAYS.strftime("%Y-%m-%d").to_numpy(dtype="S")
    table = table_of(xr.Dataset({"a": ("obs", A), "when": ("obs", text)}))
    assert table.names == ["a"] and list(pd.to_datetime(table.clock.times)) == list(WEEKDAYS)


@pytest.mark.parametrize(
    "time",
    [
        ("obs", DATES.strftime("%Y-%m-%d_%H:%M:%S").to_numpy(dtype="S")),
        ("obs", 20010101.0 + np.arange(30), {"units": "day as %Y%m%d.%f"}),
    ],
)
def test_the_dates_of_wrf_and_cdo_are_read(time):
    table = saved(xr.Dataset({"a": ("obs", A), "Times" if len(time) == 2 else "time": time}))
    assert list(pd.to_datetime(table.clock.times)) == list(DATES)


def test_a_year_and_a_month_are_the_date_together():
    months = pd.date_range("2001-01-01", periods=30, freq="MS")
    xr.Dataset({"year": ("r", months.year), "month": ("r", months.month), "a": ("r", A)}).to_netcdf("a.nc")
    recording = read_file(path="a.nc")
    assert recording.schema.columns == ["a"] and len(recording.pairs) == 29


def test_one_forecast_runs_along_its_lead_times():
    start = ("time", [0.0], DAYS[2] | {"standard_name": "forecast_reference_time"})
    lead = ("step", 6.0 * np.arange(30), {"units": "hours"})
    table = saved(xr.Dataset({"a": (("time", "step"), A[None])}, {"time": start, "step": lead}))
    assert (len(table), table.clock.name, table.clock.unit) == (30, "step", "hours")


def test_a_clock_for_each_station_is_refused_until_they_are_called_trajectories():
    times = (("station", "obs"), np.arange(360.0).reshape(12, 30), DAYS[2])
    dataset = xr.Dataset({"a": (("station", "obs"), ROWS.T), "when": times})
    with pytest.raises(InputError, match="trajectory"):
        saved(dataset)
    table = saved(dataset.rename(station="trajectory"))
    assert len(table.breaks) == 11 and table.clock.times[30] == pd.Timestamp("2001-01-31")


def test_lists_in_the_cells_of_parquet_are_columns():
    pyarrow.parquet.write_table(pa.table({"p": [None, *ROWS[1:, :2].tolist()]}), "a.parquet")
    recording = read_file(path="a.parquet")
    assert recording.schema.columns == ["p[0]", "p[1]"]
    assert_allclose(rows_of(recording), ROWS[1:, :2])


def test_a_choice_is_asked_for_in_the_words_of_the_caller():
    dataset = xr.Dataset({"u": (GRID, FIELD), "v": (GRID, FIELD)}, {"time": DAYS})
    with pytest.raises(InputError, match=r'dataset\["name"\]'):
        as_table(dataset, "X")
    with pytest.raises(InputError, match=r"system\.key"):
        saved(dataset)
    assert as_table(dataset[["v", "u"]].to_array(), "X").legend == saved(dataset, key=["v", "u"]).legend


def test_one_row_and_one_snapshot_are_tables():
    field = xr.DataArray(FIELD, {"time": DATES}, ("time", "row", "column"))
    timeless = field[4].drop_vars("time")
    for table in (as_table(field[4:5], "X"), as_table(field[4], "X"), as_table(timeless, "X", axes=timeless.dims)):
        assert_array_equal(numbers(table), ROWS[4:5])
        assert [axis.name for axis in table.legend.axes] == ["row", "column"]
    assert as_table(field[4], "X").clock.times[0] == DATES[4]
    assert as_table(timeless.rename(row="lat", column="lon"), "X").state_shape == (3, 4)
    series = xr.Dataset({"a": ("time", A), "b": ("time", B)}, {"time": DATES})
    for row in (series.isel(time=4), series.isel(time=[4])):
        assert_array_equal(numbers(as_table(row, "X")), ROWS[4:5, :2])


def test_a_coordinate_of_text_names_the_columns():
    array = xr.DataArray(ROWS[:, :2], {"time": DATES.tz_localize("Asia/Kolkata"), "sensor": ["b", "a"]})
    table = as_table(array, "X")
    assert table.names == ["b", "a"] and table.clock.times[0].isoformat() == "2001-01-01T00:00:00+05:30"
