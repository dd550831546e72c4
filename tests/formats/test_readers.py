import gzip
import pickle
import sys
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.io.wavfile
from helpers import public_recording, read_file, rows_of
from hypothesis import given
from hypothesis import strategies as st

from koopower import InputError
from koopower.formats.readers import find_files

VALUES = np.round(np.random.default_rng(0).standard_normal((30, 2)) * [1, 3000], 2)
FRAME = pd.DataFrame({"time": np.arange(30) * 0.5, "débit": VALUES[:, 0], "y": VALUES[:, 1]})
CSV = FRAME.to_csv(index=False)
BODY = CSV.partition("\n")[2]


SPELLINGS = {
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "windows line ends": CSV.replace("\n", "\r\n"),
    "doubled line ends": CSV.replace("\n", "\r\r\n"),
    "old mac line ends": CSV.replace("\n", "\r"),
    "decimal commas": CSV.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CSV.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "grouped thousands": FRAME.assign(y=FRAME.y.map("{:,.2f}".format)).to_csv(index=False),
    "aligned": FRAME.to_string(index=False),
    "comma and space": CSV.replace(",", ", "),
    "title": "Run 7, tank B\n\n" + CSV,
    "padded title": "Run 7,,\n" + CSV,
    "declared separator": "sep=|\n" + CSV.replace(",", "|"),
    "comments": "# made today\n" + CSV.replace("\n5.0,", "\n# pump on\n5.0,") + "# end",
    "header in a comment": "# time a b\n" + BODY.replace(",", " "),
    "units row": "time,a,b\ns,m,m/s\n" + BODY,
    "no header": BODY,
    "repeated names": "time,x,x\n" + BODY,
    "empty rows": CSV.replace("\n5.0,", "\n\n,,\n5.0,") + ",,\n",
    "trailing separators": CSV.replace("\n", ",\n"),
    "index column": FRAME.to_csv(),
    "true minus": CSV.replace("-", "−"),
    "full-width digits": BODY.replace("0.0,", "０.０,", 1),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_text_as_people_save_it_gives_the_same_numbers(spelling):
    recording = read_file(SPELLINGS[spelling])
    assert np.array_equal(rows_of(recording), VALUES) and recording.schema.dt == 0.5


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d-%b-%Y", "%B %d, %Y", "%Y/%m/%d %H:%M"]
)
def test_dates_in_their_usual_spellings_give_days(spelling):
    dates = pd.date_range("1968-10-01", periods=30, freq="7D").strftime(spelling)
    schema = read_file(FRAME.assign(time=dates).to_csv(index=False)).schema
    assert (schema.dt, schema.time_unit) == (7, "days")


def test_calendar_months_are_even_steps_even_with_the_day_first():
    dates = pd.date_range("2001-01-01", periods=30, freq="MS").strftime("%d/%m/%Y")
    assert read_file(FRAME.assign(time=dates).to_csv(index=False)).schema.dt == pytest.approx(365.2425 / 12)


@pytest.mark.parametrize(
    ("content", "words", "keys", "first"),
    [
        (
            "date,x\n" + "".join(f"01/{i:02}/2024,{i * i}\n" for i in range(1, 13)),
            "day or the month",
            {"date_format": "%m/%d/%Y"},
            1,
        ),
        ("".join(f"{i * i % 7},{10 + i}\n" for i in range(1, 20)), "two columns, or one", {"decimal": "comma"}, 1.11),
        (
            "t\tx\n" + "".join(f"{i}\t{1 + i % 3},{200 + i * i}\n" for i in range(20)),
            "group thousands",
            {"decimal": "point"},
            1200,
        ),
    ],
)
def test_an_ambiguous_file_is_refused_until_a_key_settles_it(content, words, keys, first):
    with pytest.raises(InputError, match=words):
        read_file(content)
    assert rows_of(read_file(content, **keys))[0, 0] == first


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("# note\n" + CSV.replace("\n5.0,", "\n\n5.0,oops"), r"data\.csv, row 11 \(line 14\), column 'débit': 'oops"),
        ("about " + BODY, r"row 1 \(line 1\), column 'x0'"),
        (CSV.replace("\n5.0,", "\n5.0,1,"), "line 12: 4 cells"),
        (CSV + "15.0,inf,1\n", "infinite"),
        ("", "no rows"),
        (bytes(range(256)), "binary"),
    ],
)
def test_a_faulty_file_is_refused_with_the_place(content, words):
    with pytest.raises(InputError, match=words):
        read_file(content)


@given(
    st.lists(
        st.tuples(st.integers(0, len(CSV)), st.sampled_from([*',;\t \n\r"#-.:/e0', "nan", "\ufeff", "2020-01-01"])),
        max_size=8,
    )
)
def test_a_mangled_file_is_read_or_refused_but_never_crashes(edits):
    text = CSV
    for place, insert in edits:
        text = text[:place] + insert + text[place:]
    try:
        assert np.isfinite(rows_of(read_file(text))).all()
    except InputError as error:
        assert "data.csv" in str(error)


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file["run/states"] = VALUES


WRITERS = {
    "a.npy": lambda path: np.save(path, VALUES.astype(">f8")),
    "a.npz": lambda path: np.savez(path, x=VALUES),
    "a.mat": lambda path: scipy.io.savemat(path, {"s": {"x": VALUES.T}}),
    "a.h5": save_hdf5,
    "a.parquet": FRAME.to_parquet,
    "a.xlsx": lambda path: FRAME.to_excel(path, index=False, startrow=2, startcol=1),
    "a.csv.gz": lambda path: Path(path).write_bytes(gzip.compress(CSV.encode())),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_numbers_and_is_refused_when_truncated(name):
    WRITERS[name](name)
    assert np.array_equal(rows_of(read_file(path=name)), VALUES)
    with pytest.raises(InputError, match=name):
        read_file(Path(name).read_bytes()[:200], name)


def test_matlab_cell_arrays_are_trajectories_in_both_file_versions():
    cells = np.empty(2, dtype=object)
    cells[:] = [VALUES[:12].T, VALUES[12:].T]
    scipy.io.savemat("old.mat", {"Y": cells, "other": VALUES, "dt": 0.25})
    with h5py.File("new.mat", "w", userblock_size=512) as file:
        references = [file.create_dataset(f"#refs#/{i}", data=cell.T).ref for i, cell in enumerate(cells)]
        file.create_dataset("Y", data=[references], dtype=h5py.ref_dtype)
        file["other"], file["dt"] = VALUES, [[0.25]]
    with open("new.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    for name in ("old.mat", "new.mat"):
        recording = read_file(path=name, key="Y")
        assert np.array_equal(rows_of(recording), np.delete(VALUES, 11, axis=0)) and recording.schema.dt == 0.25
        with pytest.raises(InputError, match=r"system\.key to one of: Y"):
            read_file(path=name)


def test_plumed_and_gromacs_headers_give_names_angles_and_units():
    body = BODY.replace(",", " ")
    schema = read_file("#! FIELDS time phi d\n#! SET min_phi -pi\n#! SET max_phi pi\n" + body, "COLVAR").schema
    assert (schema.columns, schema.periods) == (["phi", "d"], [2 * np.pi, 0])
    schema = read_file(
        '# by gmx\n@ xaxis label "Time (ns)"\n@ s0 legend "a b"\n@ s1 legend "c"\n' + body, "a.xvg"
    ).schema
    assert (schema.columns, schema.time_unit) == (["a b", "c"], "ns")


def test_pickles_are_never_read():
    np.save("a.npy", np.array([{}, {}]))
    Path("a.pkl").write_bytes(pickle.dumps(VALUES))
    for name in ("a.npy", "a.pkl"):
        with pytest.raises(InputError, match="pickle"):
            read_file(path=name)


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    FRAME.to_excel("a.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"pip install '\.\[formats\]'"):
        read_file(path="a.xlsx")


def test_a_glob_is_read_in_natural_order():
    for number, part in ((10, VALUES[15:]), (2, VALUES[:15])):
        np.save(f"run{number}.npy", part)
    assert np.array_equal(rows_of(read_file(path="run*.npy")), np.delete(VALUES, 14, axis=0))


@pytest.mark.parametrize(
    ("pattern", "found"),
    [
        ("trial [2]/a*.csv", ["a1.csv", "a[1].csv"]),
        ("trial [[]2]/a*.csv", ["a1.csv", "a[1].csv"]),
        ("trial [2]/a[1].csv", ["a[1].csv"]),
        ("tr*/a[1].csv", ["a[1].csv"]),
        ("trial [2]/a[0-9].csv", ["a1.csv"]),
        ("trial [2]/b[x]*.csv", ["b[x]7.csv"]),
        ("**/a1.csv", ["a1.csv"]),
    ],
)
def test_brackets_in_the_name_of_a_folder_or_a_file_stand_for_themselves(pattern, found):
    Path("trial [2]").mkdir()
    for name in ("a1.csv", "a[1].csv", "b[x]7.csv"):
        Path("trial [2]", name).touch()
    for root in (Path(), Path.cwd()):
        assert sorted(find_files(str(root / pattern))) == [root / "trial [2]" / name for name in found]


@pytest.mark.parametrize("kind", ["i2", "i4", "f4", "u1"])
@pytest.mark.parametrize("cut", [1, 2, 5])
def test_a_wav_file_cut_within_a_frame_gives_its_whole_frames(kind, cut):
    samples = np.random.default_rng(0).integers(0, 128, (40, 3)).astype(kind)
    scipy.io.wavfile.write("a.wav", 8000, samples)
    recording = read_file(Path("a.wav").read_bytes()[:-cut], "a.wav")
    whole = (samples.nbytes - cut) // samples[0].nbytes
    expected = {"i2": samples / 2**15, "i4": samples / 2**31, "f4": samples, "u1": samples / 128 - 1}[kind]
    assert np.array_equal(rows_of(recording), expected[:whole]) and "shorter than" in recording.notes[0]


@pytest.mark.parametrize(
    ("shown_as", "start", "step"),
    [
        ("h:mm:ss", 0, 7200),
        ("[h]:mm:ss", 0, 180_000),
        ("h:mm:ss", 0, 360_000),
        ("mm:ss.000", 0, 0.0002),
        ("h:mm:ss.000", 86_399.99, 0.0015),
        ("yyyy-mm-dd h:mm:ss.000", 45_000 * 86_400, 0.0005),
        ("d.m.yyyy h:mm", 45_000 * 86_400, 600),
    ],
)
def test_times_in_a_spreadsheet_may_pass_24_hours_and_be_finer_than_a_millisecond(shown_as, start, step):
    book = openpyxl.Workbook()
    book.active.append(["time", "a", "b"])
    for i, row in enumerate(VALUES):
        book.active.append([(start + i * step) / 86_400, *row])
        book.active.cell(i + 2, 1).number_format = shown_as
    book.save("a.xlsx")
    recording = read_file(path="a.xlsx")
    seconds = recording.schema.dt * {"s": 1, "days": 86_400}[recording.schema.time_unit]
    assert np.array_equal(rows_of(recording), VALUES) and seconds == pytest.approx(step)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("name", ["T (°C)", "Größe ± µm", "débit €"])
@pytest.mark.parametrize("repeats", [1, 1000])
def test_names_keep_their_letters_in_a_short_file_and_in_a_long_one(name, encoding, repeats):
    rows = "".join(f"{a};{b}\n" for a, b in VALUES) * repeats
    assert read_file(f"{name};y\n{rows}".encode(encoding)).schema.columns == [name, "y"]


def test_a_remark_in_a_code_page_far_down_a_file_does_no_harm():
    content = "a,b,remark\n" + "".join(f"{a},{b},ok\n" for a, b in VALUES) * 1000 + "1,2,arrêt\n"
    assert read_file(content.encode("cp1252")).series[0].values[-1].tolist() == [1, 2]


def test_the_key_names_any_other_encoding():
    content = CSV.replace("débit", "расход").encode("cp1251")
    assert "system.encoding" in read_file(content).notes[0]
    assert read_file(content, encoding="cp1251").schema.columns == ["расход", "y"]


def test_a_gromacs_dihedral_has_its_rows_and_step():
    recording = read_file(path=public_recording("prod0_dihed.xvg"))
    assert (len(rows_of(recording)), recording.schema.dt, recording.schema.time_unit) == (501, 0.2, "ps")
