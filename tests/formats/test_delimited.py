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
