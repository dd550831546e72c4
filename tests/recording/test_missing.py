"""Single bad readings are pointed out, and nothing else is."""

import numpy as np
import pandas as pd
import pytest
from helpers import read_file

from koopower.recording import missing

HOURS = np.arange(3000)
LOAD = 300 + 50 * np.sin(2 * np.pi * HOURS / 24) + np.random.default_rng(0).standard_normal(len(HOURS))


def notes_on(values, **keys):
    content = pd.DataFrame({"time": HOURS, "load": values}).to_csv(index=False)
    return [note for note in read_file(content, **keys).notes if "lies alone" in note]


def with_dropouts(rows):
    return np.where(np.isin(HOURS, rows), 0, LOAD)


def test_dropouts_are_located_and_the_remedy_works():
    (note,) = notes_on(with_dropouts([400, 1500, 2200]))
    assert "(line 402), column 'load': the value 0 " in note and "so do 2 more" in note
    assert not notes_on(with_dropouts([400, 1500, 2200]), missing=0)


def test_each_outlier_is_found_once_wherever_the_chunks_end(monkeypatch):
    monkeypatch.setattr(missing, "CHUNK_VALUES", 100)
    rows = [99, 200, 301, 402]
    found = missing.lone_outliers(with_dropouts(rows)[:, None], [0], np.ones(len(HOURS) - 1, dtype=bool))
    assert found == [(row, 0) for row in rows]


@pytest.mark.parametrize(
    "values",
    [LOAD, LOAD + 5000 * np.exp(-HOURS / 2), HOURS % 1000 == 500, LOAD + 900 * (abs(HOURS - 900) < 3)],
    ids=["clean", "a quick transient", "a marker", "a rare visit"],
)
def test_what_may_be_dynamics_is_left_alone(values):
    assert not notes_on(values.astype(float))


def test_an_angle_that_wraps_for_one_row_is_no_outlier():
    angles = np.where(HOURS == 700, -3.14, 3 + 0.001 * (LOAD - 300))
    assert notes_on(angles) and not notes_on(angles, periodic=["load"])
