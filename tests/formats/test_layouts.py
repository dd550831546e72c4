"""Text as instruments, simulators and loggers write it. Each test writes its own small file."""

import csv
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import read_file, rows_of
from numpy.testing import assert_allclose

from benchmarks.fuzz import fuzz
from koopower import InputError
from koopower.formats.options import Options
from koopower.formats.readers import read_tables
from koopower.units import SECONDS

VALUES = np.round(np.random.default_rng(0).standard_normal((24, 2)), 4)


def lines(pattern, rows=range(24)):
    return "".join(pattern.format(i=i, t=i / 2, a=VALUES[i, 0], b=VALUES[i, 1]) + "\n" for i in rows)


HOURS = '"2023-06-01 {i:02}:00:00"'
LAYOUTS = {  # the content, the names that it gives, and its step
    "OpenFOAM forces": ("# Forces\n# Time (drag lift)\n" + lines("{t}\t({a} {b})"), ["drag", "lift"], 0.5),
    "Colvars": ("# step  d\n" + lines("  {i}00  ( {a} , {b} )"), ["d.0", "d.1"], 100),
    "PLUMED restart": (
        "#! FIELDS time a b\n"
        + lines("{t} {a} {b}", range(9))
        + "#! FIELDS time c b a\n"
        + lines("{t} 7 {b} {a}", range(8, 24)),
        ["a", "b"],
        0.5,
    ),
    "PLUMED bias": ("#! FIELDS time a b metad.bias\n" + lines("{t} {a} {b} {i}.{i}"), ["a", "b"], 0.5),
    "LAMMPS": (
        "LAMMPS (1 Jan 2000)\nunits real\nStep Temp\n0 1\nLoop time of 1\ntimestep 2.0\n  Step Temp Press\n"
        + lines("{i}0 {a} {b}", range(5))
        + "WARNING: 1 2\n"
        + lines("{i}0 {a} {b}", range(5, 24))
        + "Loop time of 2 on 1 procs\n1 2 3\n",
        ["Temp", "Press"],
        20,
    ),
    "GROMACS sets": ("@TYPE xy\n" + lines("{t} {a}") + "&\n@ with g1\n" + lines("{t} {b}") + "&\n", ["x1", "x2"], 0.5),
    "Rigol": (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1e-3,2e-5\n" + lines("{i},{a},{b},"),
        ["CH1", "CH2"],
        2e-5,
    ),
    "Rigol without an index": (
        "CH1,CH2,Start,Increment,\nVolt,Volt,-1e-3,2e-5\n" + lines("{a},{b},"),
        ["CH1", "CH2"],
        2e-5,
    ),
    "Rigol by a spreadsheet": (
        "Bench 2;;;\nCH1;CH2;Start;Increment\nVolt;Volt;-0,001;0,00002\n" + lines("{a};{b};;").replace(".", ","),
        ["CH1", "CH2"],
        2e-5,
    ),
    "pages": (
        "".join(
            f"\fRig 7, page {page}\n\n   t     a     b\n  (s)   (m)   (m)\n ----- ----- -----\n"
            + lines("{t} {a} {b}", range(8 * page, 8 * page + 8))
            + "\nContinued overleaf\n"
            for page in range(3)
        ),
        ["a (m)", "b (m)"],
        0.5,
    ),
    "files that were joined": (
        "".join("\ufefft;a;b\ns;V;V\n" + lines("{t};{a};{b}", rows) for rows in (range(9), range(9, 24))),
        ["a (V)", "b (V)"],
        0.5,
    ),
    "a title on each page, and no names": (
        "".join(f"Sheet no. {page} of the log\n" + lines("{t},{a},{b}", range(page, page + 12)) for page in (0, 12)),
        ["x1", "x2"],
        0.5,
    ),
    "a column called #": ("#,a,b\n" + lines("{i},{a},{b}"), ["a", "b"], 1),
    "Rigol with tInc": ("CH1V,CH2V,t0 =-1e-03, tInc = 2e-05,\n" + lines("{a},{b},,"), ["CH1V", "CH2V"], 2e-5),
    "Rigol with coarse times": ("Time(s),a,b,t0 = 0s, tInc = 1e-09,\n" + lines("1.0,{a},{b},,"), ["a", "b"], 1e-9),
    "footnotes and short units": (
        "Station\nt a b\n  degC mm\n" + lines("{t} {a} {b}", range(9)) + lines("{t} {a}* {b}#", range(9, 24)),
        ["a", "b"],
        0.5,
    ),
    "date and hour": ("date,hour,a,b\n" + lines("2023-06-01,{i},{a},{b}"), ["a", "b"], 1 / 24),
    "compact date and hour": ("YYYYMMDD,HH,a,b\n" + lines("20230601,{i},{a},{b}"), ["a", "b"], 1 / 24),
    "month first in words": ("day,a,b\n" + lines("Jan-1-19{i:02},{a},{b}"), ["a", "b"], 365.2425),
    "Tektronix": (
        lines("Record Length,24,,{t},{a},,Record Length,24,,{t},{b}", [0])
        + lines("Source,CH1,,{t},{a},,Source,CH2,,{t},{b}", [1])
        + lines(",,,{t},{a},,,,,{t},{b}", range(2, 24)),
        ["CH1", "CH2"],
        0.5,
    ),
    "units in words": ("X,CH1,CH2\nSecond,Volt,Volt\n" + lines("{t},{a},{b}"), ["CH1", "CH2"], 0.5),
    "TOA5": (
        '"TOA5","site"\n"TIMESTAMP","RECORD","a","b"\n"TS","RN","C","C"\n"","","Avg","Avg"\n'
        + lines(HOURS + ",7{i:02},{a},{b}"),
        ["a", "b"],
        1 / 24,
    ),
    "three header rows": ("time,a,b\ns,degC,degC\n,Avg,Avg\n" + lines("{t},{a},{b}"), ["a", "b"], 0.5),
    "buoy": (
        "#YY MM DD hh mm A B\n#yr mo dy hr mn degC degC\n" + lines("2023 06 01 {i:02} 50 {a} {b}"),
        ["A", "B"],
        1 / 24,
    ),
    "date in columns": ("a,year,month,day,hour,b\n" + lines("{a},2023,6,1,{i},{b}"), ["a", "b"], 1 / 24),
    "unnamed date": (lines("2023 6 1 {i} {a} {b}"), ["x4", "x5"], 1 / 24),
    "footer": ("t a b\n" + lines("{t} {a} {b}") + "-----\nEnd of the export, 24 rows.\n", ["a", "b"], 0.5),
    "total row": ("t,a,b\n" + lines("{t},{a},{b}") + "Total,1.5,2.5\n", ["a", "b"], 0.5),
    "cut exponent": ("t a b\n" + lines("{t} {a} {b}") + "12.0 0.4 -3.2e-", ["a", "b"], 0.5),
    "cut row": ("t a b\n" + lines("{t} {a} {b}") + "12.0 0.", ["a", "b"], 0.5),
    "cut digits": ("t a b\n" + lines("{t} {a:.4f} {b:.4f}") + "12.0 0.4000 1", ["a", "b"], 0.5),
    "repeated header": (
        "t,a,b\n" + lines("{t},{a},{b}", range(9)) + "t,a,b\n" + lines("{t},{a},{b}", range(9, 24)),
        ["a", "b"],
        0.5,
    ),
    "line break in a name": ('t,"a\n(m)",b\n' + lines("{t},{a},{b}"), ["a (m)", "b"], 0.5),
    "line break in the first row": (
        "t,a,b,remark\n" + lines('{t},{a},{b},"pump\non"', [0]) + lines("{t},{a},{b},ok", range(1, 24)),
        ["a", "b"],
        0.5,
    ),
    "complex": ("t z\n" + lines("{t} ({a}{b:+}j)"), ["Re z", "Im z"], 0.5),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_its_numbers_names_and_step(layout):
    content, names, step = LAYOUTS[layout]
    recording = read_file(content)
    assert_allclose(rows_of(recording), VALUES)
    assert recording.schema.columns == names and recording.schema.dt == pytest.approx(step)


@pytest.mark.parametrize("layout", ["Rigol without an index", "Tektronix", "TOA5", "repeated header"])
def test_a_sheet_has_the_layouts_of_text(layout):
    content, names, step = LAYOUTS[layout]
    book = openpyxl.Workbook()
    for row in csv.reader(content.splitlines()):
        book.active.append(row)
    book.save("a.xlsx")
    recording = read_file(path="a.xlsx")
    assert_allclose(rows_of(recording), VALUES)
    assert recording.schema.columns == names and recording.schema.dt == pytest.approx(step)


@pytest.mark.parametrize("layout", ["Rigol", "Tektronix", "TOA5"])
def test_an_instrument_is_known_with_other_separators_quotes_and_empty_lines(layout):
    content, names, step = LAYOUTS[layout]
    first, *rows = ("; ".join(f'"{cell}"' for cell in row) for row in csv.reader(content.splitlines()))
    recording = read_file("\n".join([first, "", *rows, ""]))
    assert_allclose(rows_of(recording), VALUES)
    assert recording.schema.columns == names and recording.schema.dt == pytest.approx(step)


@pytest.mark.parametrize("heading", ["t b a\ns m m\n", "t a b\ns mm mm\n"])
def test_a_heading_that_comes_again_with_other_names_or_units_is_refused(heading):
    with pytest.raises(InputError, match="is not a"):
        read_file("t a b\ns m m\n" + lines("{t} {a} {b}", range(9)) + heading + lines("{t} {a} {b}", range(9, 24)))


def test_an_empty_line_in_one_column_is_a_gap_beside_comments_too():
    assert len(read_file("a\n" + lines("{a}", range(9)) + "\n" + lines("{a}", range(10, 24)) + "# end\n").pairs) == 21


@pytest.mark.parametrize("separator", [" ", ",", "\t"])
@pytest.mark.parametrize(
    "stamp", ["{i:02}:00:00+05:30", "{i:02}:00:00 +0530", "{i:02}:00 UTC", "10:{i:02}:00 PM -03:00"]
)
def test_a_date_with_its_time_and_zone_is_one_cell(stamp, separator):
    Path("a.txt").write_text(lines(f"time{separator}a", [0]) + lines(f"2020-01-01 {stamp}{separator}{{a}}"))
    (table,) = read_tables("a.txt", Options.of())
    assert table.names == ["time", "a"] and table.raw(0)[3] == "2020-01-01 " + stamp.format(i=3)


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


@pytest.mark.parametrize(
    ("least", "most", "period"),
    [
        ("-0.5", "+0.5", 1),
        ("0", "2*pi", 2 * np.pi),
        ("-pi/2", "pi/2", np.pi),
        ("0", "pi", np.pi),
        ("-180", "1.8e2", 360),
    ],
)
def test_plumed_states_the_period_of_a_variable(least, most, period):
    header = f"#! FIELDS time p.a b\n#! SET min_p.a {least}\n#! SET max_p.a {most}\n"
    assert read_file(header + lines("{t} {a} {b}")).schema.periods == pytest.approx([period, 0])
    with pytest.raises(InputError, match=r"no period for 'p\.a'"):
        read_file(header.replace(most + "\n", "L\n") + lines("{t} {a} {b}"))


@pytest.mark.parametrize(
    "bias",
    [
        *("m.bias m.rbias m.rct m.work m.acc m.maxbias", "o.zed o.neff o.nker", "pb.bias", "uwall.bias uwall_force2"),
        *("steer.a_cntr steer.a_work steer.a_kappa", "ab.a_min", "eds.a_coupling", "opt.gradrms", "pot.ene_bias"),
        *("ex.a_fict ex.a_vfict", "maze.bias maze.tdist", "@3.bias", "rw", "logweights"),
    ],
)
def test_whatever_a_bias_of_plumed_writes_stays_out_of_the_state(bias):
    row = "{t} {a} {b}" + " {b}{i}" * len(bias.split())
    recording = read_file(f"#! FIELDS time d.min network.node-0 {bias}\n" + lines(row))
    assert recording.schema.columns == ["d.min", "network.node-0"] and "biased run" in recording.notes[0]


def test_a_wall_that_was_never_touched_biases_nothing():
    recording = read_file("#! FIELDS time a b wall.bias\n" + lines("{t} {a} {b} 0"))
    assert recording.notes[0] == "Left out as the bias: wall.bias."


def lammps_log(script, names="Step"):
    return f"LAMMPS (2 Aug 2023)\n{script}\nrun 2300\n{names} Temp Press\n" + lines("{i}00 {a} {b}")


@pytest.mark.parametrize(
    ("script", "dt", "unit"),
    [
        ("", 0.5, "τ"),
        ("read_restart eq.restart", 100, "timesteps"),
        ("units real\ntimestep 2\nread_restart eq.restart", 100, "timesteps"),
        ("read_restart eq.restart\ntimestep 2", 200, "time units"),
        ("units real\nread_restart eq.restart\ntimestep 2", 200, "fs"),
        ("units real\nclear\nread_restart eq.restart\ntimestep 2", 200, "time units"),
        ("units real\ntimestep 2\nclear", 0.5, "τ"),
        ("units ${u}\nunits metal\ntimestep $(2*dt)\ntimestep 0.002", 0.2, "ps"),
        ("Reading restart file ...\n  Unit style    : real\n  Time step     : 0.5", 50, "fs"),
        ("minimize 0 0 99 99\nStep Temp Press\n" + "1 2 3\n" * 99 + "Loop time of 1", 0.5, "τ"),
    ],
)
def test_a_lammps_log_gives_only_the_time_that_it_knows(script, dt, unit):
    schema = read_file(lammps_log(script)).schema
    assert (schema.dt, schema.time_unit) == (pytest.approx(dt), unit)


def test_after_read_restart_dt_or_a_column_gives_the_time_and_no_unit_is_made_up():
    given = read_file(lammps_log("read_restart eq.restart"), dt=0.2).schema
    timed = read_file(lammps_log("read_restart eq.restart", "Time")).schema
    assert (given.dt, given.time_unit, timed.dt, timed.time_unit) == (0.2, "time units", 100, "time units")


def test_a_varying_timestep_needs_a_column_of_time():
    with pytest.raises(InputError, match="dt/reset"):
        read_file(lammps_log("fix 5 all dt/reset 1 NULL NULL 0.1"))


@pytest.mark.parametrize("outside", ["-1e+300", "-1.79769e+307", "-1e+37"])
def test_probes_are_named_and_one_outside_the_mesh_is_left_out(outside):
    header = "# Probe 0 (2 0 0)\n# Probe 1 (9 9 9)  # Not Found\n#  Probe 0 1\n#  Time\n"
    recording = read_file(header + lines(f"{{t}} ({{a}} {{b}} 0) ({outside} {outside} {outside})"))
    assert recording.schema.columns == ["probe0.x", "probe0.y", "probe0.z"] and len(recording.pairs) == 23
    assert_allclose(rows_of(read_file(header + lines(f"{{t}} {{a}} {outside}"))), VALUES[:, :1])


@pytest.mark.parametrize("header", ['@ xaxis label "Phi"\n@ yaxis label "Psi"\n', ""])
def test_gmx_rama_gives_two_angles_for_each_residue(header):
    recording = read_file(header + lines("{a} {b} ALA-2\n{b} 1{i} GLY-3"))
    assert recording.schema.columns == ["phi ALA-2", "psi ALA-2", "phi GLY-3", "psi GLY-3"]
    assert recording.schema.periods == [360] * 4 and np.array_equal(rows_of(recording)[:, :2], VALUES)


def test_blocks_are_trajectories_but_a_stray_empty_line_is_nothing():
    circle = [f"{np.cos(i / 9):.5f} {np.sin(i / 9):.5f}\n" for i in range(60)]
    assert len(read_file("".join(circle[:25]) + "\n" + "".join(circle[25:])).pairs) == 59
    blocks = read_file("".join(circle[:25]) + "\n\n" + "".join(circle[40:]))
    assert len(blocks.pairs) == 43 and "2 blocks" in blocks.notes[0]


@pytest.mark.parametrize(
    ("mark", "keys", "note"),
    [
        ("MM", {"missing": "MM"}, ""),
        ("7", {"missing": [7]}, ""),
        ("---", {}, ""),
        ("-999.0", {}, "-999"),
        ("-7999", {}, "-7999"),
        ("#DIV/0!", {}, "spreadsheet"),
    ],
)
def test_marks_count_as_missing(mark, keys, note):
    content = "t,a,b\n" + lines("{t},{a},{b}", range(9)) + f"4.5,{mark},1\n" + lines("{t},{a},{b}", range(10, 24))
    recording = read_file(content, **keys)
    assert len(recording.pairs) == 21 and note in "".join(recording.notes)


def test_an_unknown_mark_names_the_key_and_a_plausible_99_is_data():
    with pytest.raises(InputError, match=r"'MM'.*system\.missing"):
        read_file("t,a\n" + lines("{t},{a}", range(9)) + "4.5,MM\n" + lines("{t},{a}", range(10, 24)))
    assert len(read_file("a\n" + "".join(f"{40 + i * i % 59}\n" for i in range(30)) + "99\n").pairs) == 30


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (b"%PDF-1.4\n1 2", "PDF"),
        (b"T\0\0\0CORD" + bytes(400), "DCD"),
        (b"SQLite format 3\0" + bytes(400), "SQLite"),
        (b'[{"a": 1}]', "JSON"),
        (np.arange(500, dtype="<i4").tobytes() + b"\1", "binary"),
    ],
)
def test_a_foreign_file_is_called_what_it_is(content, kind):
    with pytest.raises(InputError, match=kind):
        read_file(content)


@pytest.mark.parametrize(
    ("content", "words"), [("1," * 150_000 + "1\n", "150,001 columns"), ("1" * 2**24, "a line of")]
)
def test_oversize_text_is_refused_by_its_first_line(content, words):
    with pytest.raises(InputError, match=words):
        read_file(content)


def test_a_spreadsheet_follows_its_decimal_mark_and_keeps_true_numbers():
    cells = ["3.518", 3.518, "2,5", "#DIV/0!", *(f"{i * i % 7},25" for i in range(20))]
    pd.DataFrame({"a": [*cells, "Total"]}).to_excel("a.xlsx", index=False)
    recording = read_file(path="a.xlsx")
    assert rows_of(recording)[:2, 0].tolist() == [3518, 3.518] and "spreadsheet" in "".join(recording.notes)


def test_a_date_and_a_time_of_day_in_a_spreadsheet_are_one_clock():
    stamps = pd.date_range("2024-01-01 22:00", periods=24, freq="10min")
    pd.DataFrame({"Date": stamps.normalize(), "Time": stamps.time, "a": VALUES[:, 0]}).to_excel("a.xlsx", index=False)
    recording = read_file(path="a.xlsx")
    assert len(recording.pairs) == 23 and recording.schema.dt == pytest.approx(10 / 1440)


def test_a_format_is_known_by_its_content_and_not_by_its_ending():
    np.save("a.npy", VALUES)
    assert np.array_equal(rows_of(read_file(Path("a.npy").read_bytes(), "a.dat")), VALUES)
    assert np.array_equal(rows_of(read_file(lines("{a}\t{b}"), "a.xls")), VALUES)


def test_mangled_text_gives_a_result_or_an_input_error():
    counts, faults = fuzz(seed=0, inputs=1500, pairs_every=10)
    assert not faults and min(counts["read"], counts["refused"]) > 200
