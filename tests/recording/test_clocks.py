"""Clocks as they really are. The state is the true time, so a right pair always differs by one step."""

import numpy as np
import pandas as pd
import pytest
from helpers import read_file

from koopower import InputError
from koopower.formats.frames import as_table
from koopower.formats.options import Options
from koopower.recording.reading import from_trajectories

TRUE = np.arange(60.0)


def read(frame, **keys):
    return from_trajectories([as_table(frame, "data")], Options.of(**keys))


def timed(times, true=TRUE, **keys):
    return read(pd.DataFrame({"time": times, "x": np.asarray(true) ** 2}), **keys)


def steps_within_pairs(recording):
    states, successors = recording.pairs.take(np.arange(len(recording.pairs)))
    return np.round(successors[:, 0] ** 0.5 - states[:, 0] ** 0.5, 6).tolist()


def with_row(position, time):
    return np.insert(TRUE, position, time), np.insert(TRUE, position, time)


SHUFFLED = np.random.default_rng(0).permutation(TRUE)
SWAPPED = TRUE[[*range(20), 21, 20, *range(22, 60)]]
CLOCKS = {  # the times as written, the true ones, the pairs that remain, and a word of the note
    "repeated row": (*with_row(20, 19), 59, "1 row repeated"),
    "extra reading": (*with_row(20, 19.3), 59, "1 row lay between"),
    "newest first": (TRUE[::-1], TRUE[::-1], 59, "60 rows were newest first"),
    "shuffled": (SHUFFLED, SHUFFLED, 59, "sorted"),
    "two swapped": (SWAPPED, SWAPPED, 59, "2 rows were out of order"),
    "clock goes back": (TRUE - 6 * (TRUE >= 40), TRUE, 58, "goes back at 1 row"),
    "clock stands": (TRUE - (TRUE >= 40), TRUE, 58, "stands still"),
    "odd step": (TRUE + 0.3 * (TRUE >= 20), TRUE, 58, "odd step"),
    "one wild time": (np.where(TRUE == 30, 9000, TRUE), TRUE, 57, "sorted"),
    "restart": (TRUE % 30, TRUE, 58, "new trajectory"),
    "many restarts": (TRUE % 3, TRUE, 40, "19 rows began"),
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_an_odd_clock_is_mended_or_cut_with_a_note(clock):
    times, true, pairs, words = CLOCKS[clock]
    recording = timed(times, true)
    assert steps_within_pairs(recording) == [1] * pairs and recording.schema.dt == 1
    assert words in "".join(recording.notes)


@pytest.mark.parametrize(
    "steps",
    [
        np.random.default_rng(0).uniform(0.07, 0.13, 900),
        0.1 + 0.05 * np.sin(np.arange(900) / 50),
        np.repeat([0.08, 0.16], [600, 300]),
    ],
)
def test_uneven_steps_are_resampled_without_damping(steps):
    times = steps.cumsum()
    recording = read(pd.DataFrame({"t": times, "x": np.cos(2 * times), "y": np.sin(2 * times)}))
    now, later = (side.view(complex) for side in recording.pairs.take(np.arange(len(recording.pairs))))
    assert np.vdot(now, later) / np.vdot(now, now) == pytest.approx(np.exp(2j * recording.schema.dt), abs=1e-6)
    assert "900 rows were resampled" in "".join(recording.notes)


def test_a_turning_angle_is_state_and_is_resampled_across_its_wrap():
    times = np.random.default_rng(0).uniform(0.08, 0.12, 400).cumsum()
    recording = read(pd.DataFrame({"t": times, "a": (70 * times) % 360}), periodic=["a"])
    states, successors = recording.pairs.take(np.arange(len(recording.pairs)))
    assert (successors - states) % 360 == pytest.approx(70 * recording.schema.dt)
    assert read(pd.DataFrame({"a": (7.3 * np.arange(400)) % 360, "x": np.cos(np.arange(400))})).schema.columns == [
        "a",
        "x",
    ]


@pytest.mark.parametrize(
    ("name", "turn", "angle"),
    [("a (rad)", 2 * np.pi, lambda times: 20 * times), ("a (deg)", 360, lambda times: 5 * np.sin(times))],
    ids=["radians beyond 360", "a few degrees"],
)
def test_an_angle_is_resampled_in_the_unit_that_its_name_gives(name, turn, angle):
    times = np.random.default_rng(0).uniform(0.08, 0.12, 400).cumsum()
    (series,) = read(pd.DataFrame({"t": times, name: angle(times)}), periodic=[name]).series
    grid = times[-1] - series.dt * np.arange(len(series.values))[::-1]
    misses = (series.values[:, 0] - angle(grid) + turn / 2) % turn - turn / 2
    assert np.abs(misses).max() < 1e-3


def test_time_that_mostly_stands_still_names_both_remedies_and_none_ignores_it():
    with pytest.raises(InputError, match=r"trajectory_column.*time_column=none"):
        timed(TRUE // 4)
    recording = timed(TRUE // 4, time_column="none", dt=0.25)
    assert steps_within_pairs(recording) == [1] * 59 and recording.schema.dt == 0.25


@pytest.mark.parametrize(
    "stamps",
    [
        pd.date_range("2024-01-01 23:30", periods=60, freq="min").strftime("%H:%M:%S"),
        pd.date_range("2024-01-31 23:30", periods=60, freq="min").strftime("%d/%m/%Y %H:%M"),
        pd.date_range("2024-01-01 23:30", periods=60, freq="min").strftime("%m/%d/%Y %I:%M:%S %p"),
    ],
)
def test_times_run_on_past_midnight(stamps):
    assert steps_within_pairs(timed(stamps)) == [1] * 59


def test_one_unreadable_date_costs_only_its_row():
    stamps = pd.date_range("2024-01-01", periods=60).strftime("%Y-%m-%d").tolist()
    recording = timed([*stamps[:30], "2024-13-45", *stamps[31:]])
    assert steps_within_pairs(recording) == [1] * 57 and "no time that could be read" in "".join(recording.notes)


def test_year_month_and_decimal_year_are_one_clock():
    recording = read_file(
        "".join(f"{1980 + i // 12};{i % 12 + 1};{1980.042 + i / 12:.3f};{i * i}.0\n" for i in range(60))
    )
    assert recording.schema.columns == ["x3"] and recording.schema.dt == pytest.approx(365.2425 / 12)


MONTHS, HALF_HOURS = pd.date_range("1980", periods=72, freq="MS"), pd.date_range("2020", periods=73, freq="30min")
STAMPS = HALF_HOURS.strftime("%Y%m%d%H%M").astype(int)
CALENDARS = {  # the columns of the date, and the step in days
    "quarters": ({"year": 1980 + np.arange(72) // 4, "quarter": 1 + np.arange(72) % 4}, 365.2425 / 4),
    "names of months": ({"Year": MONTHS.year, "Month": MONTHS.strftime("%B")}, 365.2425 / 12),
    "start and end": ({"TIMESTAMP_START": STAMPS[:-1], "TIMESTAMP_END": STAMPS[1:]}, 1 / 48),
}


@pytest.mark.parametrize("as_index", [False, True])
@pytest.mark.parametrize("calendar", CALENDARS)
def test_a_calendar_is_one_clock_in_columns_or_in_the_index(calendar, as_index):
    columns, step = CALENDARS[calendar]
    frame = pd.DataFrame(columns | {"x": np.arange(72.0) ** 2})
    recording = read(frame.set_index([*columns]) if as_index else frame)
    assert steps_within_pairs(recording) == [1] * 71 and recording.schema.dt == pytest.approx(step)
    assert recording.schema.columns == ["x"]


def test_coarse_seconds_are_not_state_and_a_table_of_months_gets_a_note():
    with pytest.raises(InputError, match=r"dt, which is about 0\.237"):
        read_file("x-axis,1\nsecond,Volt\n" + "".join(f"{i // 4},{i * i % 7}\n" for i in range(60)))
    table = pd.DataFrame(np.random.default_rng(0).random((30, 12)), columns=MONTHS[:12].strftime("%b"))
    assert "one row for each month" in "".join(read(table).notes)


FRAME = pd.DataFrame({"x": TRUE**2})
HALVES = FRAME[:30], FRAME[30:].reset_index(drop=True)
INDEXES = {  # a frame, the pairs that it has, and its step
    "times": (FRAME.set_axis(TRUE / 4), 59, 0.25),
    "named times": (FRAME.set_axis(pd.Index(TRUE / 4, name="seconds")), 59, 0.25),
    "dropped rows": (FRAME.drop([20, 21]), 56, 1),
    "restart": (pd.concat(HALVES), 58, 1),
    "keys": (pd.concat(dict(zip("ab", HALVES, strict=True))), 58, 1),
    "named keys": (pd.concat(dict(enumerate(HALVES)), names=["subject", None]), 58, 1),
    "time outside": (
        FRAME.set_axis(pd.MultiIndex.from_arrays([TRUE % 30 / 2, TRUE // 30], names=["time", "who"])).sort_index(),
        58,
        0.5,
    ),
}


@pytest.mark.parametrize("index", INDEXES)
def test_a_pandas_index_counts(index):
    frame, pairs, step = INDEXES[index]
    recording = read(frame)
    assert steps_within_pairs(recording) == [1] * pairs and (recording.schema.dt, recording.schema.columns) == (
        step,
        ["x"],
    )


def test_a_saved_row_index_that_restarts_parts_trajectories():
    assert steps_within_pairs(read_file(pd.concat(HALVES).to_csv())) == [1] * 58
