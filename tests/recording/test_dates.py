"""Dates that are spread over columns, time zones and the calendars of models."""

import io
from pathlib import Path

import cftime
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray
from helpers import circle, fit, koopower, read_file, result_of
from numpy.testing import assert_allclose

RNG = np.random.default_rng(0)
WAVE = circle(600)


def text_of(*columns, header=False):
    return pd.DataFrame(np.column_stack(columns)).to_csv(index=False, header=header, float_format="%.10g")


HOURS = pd.date_range("2011-12-20", periods=900, freq="h")
DAYS = pd.date_range("2003-03-01", periods=900)
WEEKS = pd.date_range("2013-01-07", periods=300, freq="7D").isocalendar()
LAYOUTS = {  # the columns before the state, and the step in days
    "day, month, year": ([DAYS.day, DAYS.month, DAYS.year], 1),
    "month, day, year, hour": ([HOURS.month, HOURS.day, HOURS.year, HOURS.hour], 1 / 24),
    "year, day of the year": ([DAYS.year, DAYS.day_of_year], 1),
    "year, day of the year, hhmm": ([HOURS.year, HOURS.day_of_year, 100 * HOURS.hour], 1 / 24),
    "year, fractional day": ([HOURS.year, HOURS.day_of_year - 1 + HOURS.hour / 24], 1 / 24),
    "short year, month, day, hour": ([HOURS.year % 100, HOURS.month, HOURS.day, HOURS.hour], 1 / 24),
    "year, week": ([WEEKS.year, WEEKS.week], 7),
    "row number, date, idle minutes": ([range(900), HOURS.year, HOURS.month, HOURS.day, HOURS.hour, [0] * 900], 1 / 24),
    "date, day of the year": ([HOURS.year, HOURS.month, HOURS.day, HOURS.hour, HOURS.day_of_year], 1 / 24),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_unnamed_parts_of_a_date_are_one_clock(layout):
    columns, step = LAYOUTS[layout]
    rows = len(columns[-1])
    recording = read_file(text_of(*(np.array(one, dtype=float) for one in columns), RNG.standard_normal(rows)))
    assert recording.schema.columns == [f"x{len(columns)}"] and len(recording.pairs) == rows - 1
    assert (recording.schema.dt, recording.schema.time_unit) == (pytest.approx(step), "days")


@pytest.mark.parametrize("day", ["day", "#day", "Julian day", "DayNum"])
def test_a_day_beside_a_year_alone_is_the_day_of_the_year(day):
    recording = read_file(
        pd.DataFrame({"Year": DAYS.year, day: DAYS.day_of_year, "x": RNG.random(900)}).to_csv(index=False)
    )
    assert (recording.schema.columns, recording.schema.dt, len(recording.pairs)) == (["x"], 1, 899)


@pytest.mark.parametrize("parts", [4, 3])
def test_a_date_after_a_clock_is_no_state_and_gives_the_clock_its_unit(parts):
    date = [HOURS.year, HOURS.month, HOURS.day, HOURS.hour][:parts]
    schema = read_file(text_of(3600 * np.arange(900), *date, RNG.random(900))).schema
    assert (schema.columns, schema.dt, schema.time_unit) == ([f"x{parts + 1}"], 3600, "s")


def test_columns_that_repeat_a_part_of_the_date_are_no_state():
    counts = RNG.integers(24, size=900)
    frame = pd.DataFrame({"when": HOURS, "weekday": HOURS.day_of_week, "h": HOURS.hour, "visitors": counts})
    assert read_file(frame.to_csv(index=False)).schema.columns == ["visitors"]


def forecast_times(capsys, history, *words):
    fit(WAVE)[0].save("model.safetensors")
    capsys.readouterr()
    assert koopower("forecast", "model.safetensors", history, "--steps", 2, *words) == 0
    return pd.read_csv(io.StringIO(capsys.readouterr().out)).iloc[:, 0].tolist()


ZONES = {  # how the last time is written, and the first of the forecast
    "%Y-%m-%d %H:%M:%S+05:30": "2012-01-26 12:00:00+05:30",
    "%Y-%m-%dT%H:%M:%SZ": "2012-01-26 12:00:00+00:00",
    "%d/%m/%Y %H:%M -0800": "2012-01-26 12:00:00-08:00",
    "%b %d %Y %I:%M %p GMT+2": "2012-01-26 12:00:00+02:00",
    "%a %b %d %H:%M:%S +0100 %Y": "2012-01-26 12:00:00+01:00",
    "%d/%b/%Y %H:%M:%S -0330": "2012-01-26 12:00:00-03:30",
    "%Y-%m-%d %H:%M:%S CET": "2012-01-26 12:00:00",
    "%Y-%m-%d %H:%M": "2012-01-26 12:00:00",
}


@pytest.mark.parametrize("spelling", ZONES)
def test_a_forecast_keeps_the_time_zone_of_its_history(spelling, capsys):
    pd.DataFrame({"time": HOURS.strftime(spelling), "a": circle(900)[:, 0], "b": circle(900)[:, 1]}).to_csv(
        "history.csv", index=False
    )
    assert forecast_times(capsys, "history.csv", "columns=[a,b]")[0] == ZONES[spelling]


@pytest.mark.parametrize(("file", "last"), [("history.csv", "01:00:00-05:00"), ("history.parquet", "01:00:00-05:00")])
def test_summer_time_makes_no_gap_and_the_forecast_has_the_latest_offset(file, last, capsys):
    times = pd.date_range(end="2021-11-08 00:00", periods=600, freq="h", tz="America/New_York", name="time")
    frame = pd.DataFrame(WAVE, times, ["a", "b"])
    frame.to_csv(file) if file.endswith("csv") else frame.to_parquet(file)
    assert len(read_file(path=file).pairs) == 599
    assert forecast_times(capsys, file)[0] == f"2021-11-08 {last}"


def test_a_time_range_is_in_the_zone_of_the_data():
    frame = pd.DataFrame(WAVE, HOURS[:600].tz_localize("Asia/Kolkata").rename("time"), ["a", "b"])
    assert len(read_file(frame.to_csv(), time_range=[None, "2011-12-21 00:00"]).pairs) == 24


def test_analyze_takes_a_time_range_that_is_open_at_one_end(without_figures):
    months = pd.date_range("2000", periods=240, freq="MS", name="month")
    pd.DataFrame(circle(240, dt=1, frequency=np.pi / 6), months, ["a", "b"]).to_csv("data.csv")
    assert koopower("analyze", "data.csv", "time_range=[null,2015-12-31]", "hydra.run.dir=run") == 0
    result = result_of("run")
    assert result["pairs"] == 191 and result["modes"][1]["period"] == pytest.approx(365.2425)


@pytest.mark.parametrize(("calendar", "year"), [("noleap", 365), ("360_day", 360), ("all_leap", 366)])
def test_a_models_calendar_gives_the_step_and_is_kept_in_the_forecast(calendar, year, without_figures):
    units = "hours since 1850-01-01"
    dates = [cftime.datetime(1990 + k // 12, 1 + k % 12, 15, calendar=calendar) for k in range(122)]
    numbers = cftime.date2num(dates, units)
    rows = circle(120, dt=1, frequency=np.pi / 6)
    time = ("time", numbers[:120].astype(float), {"units": units, "calendar": calendar})
    xarray.Dataset({"a": ("time", rows[:, 0]), "b": ("time", rows[:, 1])}, {"time": time}).to_netcdf("data.nc")
    assert koopower("analyze", "data.nc", "hydra.run.dir=run") == 0
    assert result_of("run")["modes"][1]["period"] == pytest.approx(year)
    assert koopower("forecast", "run", "--steps", 2, "-o", "next.nc") == 0
    with xarray.open_dataset(Path("next.nc"), decode_times=False) as forecast:
        assert (forecast.time.units, forecast.time.calendar) == (units, calendar)
        assert_allclose(forecast.time, numbers[120:])
    assert len(read_file(path="data.nc", time_range=["1995-01-01", None]).pairs) == 59


def test_trajectories_from_an_adaptive_solver_share_one_grid():
    for run, mean_step in enumerate((0.05, 0.08)):
        times = mean_step * np.random.default_rng(run).uniform(0.5, 1.5, 400).cumsum()
        pd.DataFrame({"t": times, "a": np.cos(times), "b": np.sin(times)}).to_csv(f"run{run}.csv", index=False)
    recording = read_file(path="run*.csv")
    now, later = (side.view(complex) for side in recording.pairs.take(np.arange(len(recording.pairs))))
    assert_allclose(later / now, np.exp(1j * recording.schema.dt), atol=1e-4)


def test_a_clock_that_runs_a_little_late_now_and_then_is_not_cut():
    times = np.cumsum(np.where(np.arange(600) % 100 == 50, 2.12, 2.0))
    assert len(read_file(text_of(times, WAVE)).pairs) == 599


@pytest.mark.parametrize("kind", ["datetime64[s]", "U", "S"])
@pytest.mark.parametrize("file", ["data.npz", "data.h5", "data.nc"])
def test_dates_beside_an_array_give_the_step_and_the_gaps(kind, file):
    dates = pd.bdate_range("2020-01-06", periods=600).to_numpy().astype("datetime64[D]").astype(kind)
    if file.endswith("npz"):
        np.savez(file, time=dates, x=WAVE)
    elif file.endswith("h5"):
        with h5py.File(file, "w") as stored:
            stored["time"], stored["x"] = dates.astype("S"), WAVE
    else:
        xarray.Dataset({"a": ("time", WAVE[:, 0]), "b": ("time", WAVE[:, 1])}, {"time": dates}).to_netcdf(file)
    recording = read_file(path=file)
    assert (recording.schema.dt, recording.schema.time_unit, len(recording.pairs)) == (1, "days", 480)


def test_times_that_do_not_fit_the_rows_are_pointed_out():
    np.savez("data.npz", t=np.arange(601) / 10, x=WAVE)
    assert "t has 601 times, but data.npz:x has 600 rows" in "".join(read_file(path="data.npz").notes)


def test_a_spreadsheets_serial_dates_count_days_and_a_column_of_the_largest_number_is_empty():
    frame = pd.DataFrame({"Date": 44_000 + np.arange(600) / 4, "a": WAVE[:, 0], "outside": -1.79769e307})
    schema = read_file(frame.to_csv(index=False)).schema
    assert (schema.columns, schema.dt, schema.time_unit) == (["a"], 0.25, "days")


@pytest.mark.parametrize("spelling", ["%Y%m%d", "%Y%j"])
def test_dates_as_whole_numbers_are_dates_in_text_and_beside_an_array(spelling):
    numbers = DAYS[:600].strftime(spelling).astype(int).to_numpy()
    np.savez("data.npz", date=numbers, x=WAVE)
    for recording in (read_file(path="data.npz"), read_file(text_of(numbers, WAVE, header=["date", "a", "b"]))):
        assert (recording.schema.dt, recording.schema.time_unit, len(recording.pairs)) == (1, "days", 599)


@pytest.mark.parametrize(("words", "seconds"), [("1 min 30 s", 90), ("1h 30m", 5400), ("2 hours and 5 minutes", 7500)])
def test_an_interval_in_two_units_is_their_sum(words, seconds):
    schema = read_file(f"# Sampling interval: {words}\n" + text_of(WAVE)).schema
    assert (schema.dt, schema.time_unit) == (seconds, "s")


def test_a_rate_counts_by_its_owner_and_its_unit():
    scipy.io.savemat("data.mat", {"acc": WAVE, "gyro": WAVE, "ecg": WAVE, "fs": 100, "gyroFs": 400, "FsECG": 500})
    assert [read_file(path="data.mat", key=key).schema.dt for key in ("acc", "gyro", "ecg")] == [0.01, 0.0025, 0.002]
    with h5py.File("data.h5", "w") as file:
        file.attrs.update(sample_rate=20, sample_rate_units="kHz")
        file["sound"], file["imu"] = WAVE, WAVE
        file["imu"].attrs["rate"] = 200
    sound, imu = (read_file(path="data.h5", key=key).schema for key in ("sound", "imu"))
    assert (sound.dt, sound.time_unit, imu.dt) == (0.05, "ms", 0.005)


def test_netcdf_knows_a_clock_by_its_unit_and_an_ensemble_by_its_long_name():
    runs = np.stack([circle(100, phase=phase)[:, 0] for phase in range(5)])
    elapsed = "n", 2.0 * np.arange(100), {"units": "seconds"}
    members = "M", range(5), {"long_name": "ensemble member"}
    xarray.Dataset({"x": (("M", "n"), runs), "elapsed": elapsed}, {"M": members}).to_netcdf("data.nc")
    recording = read_file(path="data.nc")
    assert (recording.schema.columns, recording.schema.dt, recording.series[0].trajectories) == (["x"], 2, 5)
