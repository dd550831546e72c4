"""The step and the names that a heading states."""

import numpy as np
import pytest
from helpers import read_file, rows_of
from numpy.testing import assert_allclose

from koopower import InputError
from koopower.phrases import SECONDS

VALUES = np.round(np.random.default_rng(0).standard_normal((24, 2)), 4)


def lines(pattern, rows=range(24)):
    return "".join(pattern.format(i=i, t=i / 2, a=VALUES[i, 0], b=VALUES[i, 1]) + "\n" for i in rows)


STEPS = {  # in seconds
    "# Sample rate (Hz): 250": 0.004,
    "# Sampling Rate (Hz):= 1000.00": 0.001,
    "%Sample Rate = 250 Hz": 0.004,
    "# fs=250,gain=2": 0.004,
    "# sample_rate_khz: 2": 0.0005,
    "SampleRate,250": 0.004,
    "# Sampling rate of the ADC - approx. 250 Hz": 0.004,
    "Sampling frequency,0.25,kHz": 0.004,
    "Device,Sample rate [Hz]\nX7,250\na,b": 0.004,
    '# {"name": "rig", "sampling rate": 250}': 0.004,
    "# Sampled at 44.1 kHz, hum at 50 Hz": 1 / 44_100,
    "# Sampling rate: 1,000 Hz": 0.001,
    "# Abtastrate: 0,5 Hz": 2,
    "# Rate: 2.5 MSa/s": 4e-7,
    "# Sample rate: 1 kS/s": 0.001,
    "# Sample rate: 500 mHz": 2,
    "# ECG, 250 samples per second": 0.004,
    "# 30 fps": 1 / 30,
    "# Sampling rate: 4 samples/day": 21_600,
    "# Sample rate: 10 ms": 0.01,
    "# dt = 4e-3 s": 0.004,
    "# Δt = 1/250 s": 0.004,
    "# Interval (ms): 4": 0.004,
    "Sampling period: 20 us": 2e-5,
    "# 2 msec/sample": 0.002,
    "# Logging interval: 00:10:00": 600,
    "# One reading every 10 minutes": 600,
    "# Logged every hour": 3600,
    "# Recorded at 15 min intervals": 900,
    "# fs = 300 Hz\n# dt = 3.33 ms": 1 / 300,
}


@pytest.mark.parametrize("heading", STEPS)
def test_a_heading_may_state_the_rate_or_the_interval(heading):
    recording = read_file(f"{heading}\n" + lines("{a},{b}"))
    assert recording.schema.dt * SECONDS[recording.schema.time_unit] == pytest.approx(STEPS[heading])
    assert_allclose(rows_of(recording), VALUES)
    assert recording.schema.columns in (["x0", "x1"], ["a", "b"])


@pytest.mark.parametrize(
    "heading",
    [
        *("# Drive frequency: 50 Hz", "# Frequency = 50 Hz", "# Heart rate: 1.2 Hz", "# Pulse interval: 4 ms"),
        *("# Recorded 10 minutes", "# Sample time: 12:30:00", "# Sampling interval: 0.5 m", "# Scan rate: 50 mV/s"),
        *("# Ts = 300", "# dT = 5", "# Samples: 24", "# Data resolution: 16", "fs1,fs_2", "FS 1,FS 2", "a,rate\nm,1/s"),
    ],
)
def test_other_numbers_in_a_heading_are_no_step(heading):
    schema = read_file(f"{heading}\n" + lines("{a},{b}")).schema
    assert (schema.dt, schema.time_unit) == (1, "steps")


@pytest.mark.parametrize("mark", ["# ", ""])
@pytest.mark.parametrize(
    ("naming", "row", "names"),
    [("Channel: grip", "{a}", ["grip"]), ("Labels:= EMG, ECG", "{a} {b}", ["EMG", "ECG"]), ("Gain: 20", "{a}", ["x0"])],
)
def test_a_setting_may_name_the_columns_but_is_no_name_itself(mark, naming, row, names):
    recording = read_file(f"{mark}Sample rate: 250\n{mark}{naming}\n" + lines(row))
    assert (recording.schema.columns, recording.schema.dt, len(recording.pairs)) == (names, 0.004, 23)


@pytest.mark.parametrize("heading", ["# Sampled at 1 kHz, downsampled to 250 Hz", "# dt = 0.001, saved every 4 steps"])
def test_a_stated_step_that_is_in_doubt_needs_a_clock_or_dt(heading):
    with pytest.raises(InputError, match=r"states both.*system\.dt"):
        read_file(f"{heading}\n" + lines("{a} {b}"))
    assert read_file(f"{heading}\n" + lines("{a} {b}"), dt=0.004).schema.dt == 0.004
    assert read_file(f"{heading}\n" + lines("{t} {a} {b}")).schema.dt == 0.5


def test_a_frequency_that_may_be_the_sampling_rate_is_pointed_out():
    assert "mentions 250 Hz" in read_file("ECG (250 Hz)\n" + lines("{a}")).notes[0]


def test_joined_files_of_different_rates_are_refused():
    with pytest.raises(InputError, match="both 'fs = 250' and 'fs = 500'"):
        read_file("# fs = 250\n" + lines("{a} {b}") + "# fs = 500\n" + lines("{a} {b}"))


def test_a_stated_step_serves_a_row_index_and_follows_time_unit():
    schema = read_file("# fs = 250 Hz\n" + lines("{i} {a} {b}"), time_unit="ms").schema
    assert (schema.columns, schema.dt, schema.time_unit) == (["x1", "x2"], 4, "ms")


def test_a_date_in_several_columns_overrules_a_heading_that_is_in_doubt():
    heading = "# Sampled at 1 kHz, downsampled to 250 Hz\na,b,yr,mo,dy,hr\n"
    assert read_file(heading + lines("{a},{b},2023,6,1,{i}")).schema.dt == pytest.approx(1 / 24)


def test_a_state_that_rises_smoothly_does_not_cost_the_stated_rate():
    rows = "".join(f"{np.cos(i)},{1.005**i}\n" for i in range(100))
    schema = read_file("# fs = 250 Hz\nforce,size\n" + rows).schema
    assert (schema.columns, schema.dt) == (["force", "size"], 0.004)


def test_a_stated_rate_serves_a_count_of_samples_that_starts_anywhere_and_has_gaps():
    recording = read_file("# fs = 250 Hz\n" + lines("50{i:02} {a} {b}", [*range(12), *range(13, 24)]))
    assert (recording.schema.columns, recording.schema.dt, len(recording.pairs)) == (["x1", "x2"], 0.004, 21)
