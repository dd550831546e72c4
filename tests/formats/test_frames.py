"""Frames and Arrow tables, which mean what their files would."""

import datetime
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import xarray as xr
from helpers import read_file
from numpy.testing import assert_array_equal

from koopower.formats.frames import as_table, has_labels
from koopower.formats.options import Options
from koopower.formats.readers import read_tables

A, B = np.random.default_rng(0).standard_normal((2, 30))
WEEKDAYS = pd.bdate_range("2024-01-01", periods=30)

ZONED = WEEKDAYS.tz_localize("Asia/Kolkata")
SPELLINGS = {
    "date": (WEEKDAYS.date, WEEKDAYS),
    "datetime": (pd.Index(ZONED.to_pydatetime(), dtype=object), ZONED),
    "category": (pd.CategoricalIndex(WEEKDAYS), WEEKDAYS),
    "arrow date": (pd.array(WEEKDAYS.date, "date32[pyarrow]"), WEEKDAYS),
    "arrow timestamp": (pd.array(ZONED, pd.ArrowDtype(pa.timestamp("us", "Asia/Kolkata"))), ZONED),
    "arrow duration": (pd.array(WEEKDAYS - WEEKDAYS[0], "duration[s][pyarrow]"), WEEKDAYS - WEEKDAYS[0]),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_dates_of_any_type_become_those_of_pandas(spelling):
    given, dates = SPELLINGS[spelling]
    for frame in (pd.DataFrame({"a": A}, given), pd.DataFrame({"when": given, "a": A})):
        column = as_table(frame, "X").raw(0)
        assert column.dtype.kind in "mM" and not isinstance(column.dtype, pd.ArrowDtype)
        assert [one.isoformat() for one in column] == [one.isoformat() for one in dates]


def test_offsets_that_change_with_summer_time_keep_their_instants():
    stamps = [datetime.datetime.fromisoformat(one) for one in ("2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00")]
    assert list(as_table(pd.DataFrame({"a": A[:2]}, stamps), "X").raw(0)) == stamps


@pytest.mark.parametrize("index", [WEEKDAYS.date, WEEKDAYS.strftime("%Y-%m-%d")])
def test_an_index_of_weekdays_has_its_gaps(index):
    pd.DataFrame({"a": A}, index).to_parquet("a.parquet")
    assert len(read_file(path="a.parquet").pairs) == 6 * 4


def test_an_arrow_table_is_its_parquet_file():
    arrow = pa.table({"day": WEEKDAYS.date, "b": B, "a": pa.array([None, *range(29)])})
    pyarrow.parquet.write_table(arrow, "a.parquet")
    for table in (*read_tables("a.parquet", Options.of()), as_table(arrow, "X"), as_table(arrow.to_batches()[0], "X")):
        assert table.names == ["day", "b", "a"] and list(table.raw(0)) == list(WEEKDAYS)
        assert_array_equal(table.numbers(2), [np.nan, *range(29)])


@pytest.mark.parametrize("kind", ["Float64", "Int64", "boolean", "float64[pyarrow]", object])
def test_the_missing_value_of_pandas_is_nan(kind):
    frame = pd.DataFrame({"a": pd.array([1, pd.NA, 0], kind)})
    for data in (frame, frame.to_numpy()):
        assert_array_equal(as_table(data, "X").numbers(0), [1, np.nan, 0])


def test_labels_are_known_without_importing_their_packages():
    labelled = pd.Series(A), xr.DataArray(A), xr.Dataset(), pa.table({"a": A}), np.rec.fromarrays([A, B])
    assert all(map(has_labels, labelled)) and not any(map(has_labels, (A, [A], pa.array(A))))
    script = "import sys, koopower.formats.frames as f; f.has_labels([1]); sys.exit('xarray' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
