import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from koopower import InputError
from koopower.formats.frames import as_table
from koopower.formats.options import Options
from koopower.recording.reading import from_pairs, from_trajectories, read_ahead, read_recording


def read(*parts, guess=False, **keys):
    return from_trajectories([as_table(part, "data") for part in parts], Options.of(**keys), guess)


def everything(pairs):
    return pairs.take(np.arange(len(pairs)))


def signal(rows, seed=0):
    return np.random.default_rng(seed).standard_normal(rows)


@given(st.lists(st.integers(1, 60), min_size=1, max_size=5), st.integers(1, 4), st.integers(1, 4), st.integers(0, 999))
def test_pairs_are_exactly_the_windows_within_one_unbroken_stretch(lengths, lag, delays, seed):
    rng = np.random.default_rng(seed)
    parts = [np.where(rng.uniform(size=rows) < 0.05, np.nan, rng.standard_normal(rows)) for rows in lengths]
    windows = [part[i : i + lag + delays] for part in parts for i in range(len(part) - lag - delays + 1)]
    expected = [[*window[:delays], *window[lag:]] for window in windows if np.isfinite(window).all()]
    assume(len(expected) >= 8)
    recording = read(*parts, lag=lag, delays=delays)
    assert sorted(np.hstack(everything(recording.pairs)).tolist()) == sorted(expected)
    dataset = recording.dataset()
    split = [np.hstack(everything(part)).tolist() for part in (dataset.train, dataset.validation, dataset.test)]
    assert all(split) and sorted(row for part in split for row in part) == sorted(expected)


def test_held_out_pairs_are_blocks_of_time_and_looking_ahead_stays_inside_a_trajectory():
    dataset = read(np.arange(500.0), 1000 + np.arange(500.0)).dataset()
    assert (np.diff(everything(dataset.test)[0][:, 0]) != 1).sum() == 2
    states, later = everything(dataset.train.ahead(40))
    assert np.all(later - states == 40) and {499, 1499} & set(later[:, 0])


def test_pairs_never_cross_a_gap_in_time():
    time = np.delete(np.arange(100) * 0.5, [40, 41])
    recording = read(pd.DataFrame({"t": time, "x": time**2}), time_column="T")
    states, successors = everything(recording.pairs)
    assert len(states) == 96 and np.allclose(successors**0.5 - states**0.5, 0.5) and recording.schema.dt == 0.5


def test_interleaved_ids_and_a_third_axis_both_give_separate_trajectories():
    cube = signal((3, 20, 2))
    frame = pd.DataFrame(cube.swapaxes(0, 1).reshape(-1, 2), columns=["a", "b"]).assign(who=list("pqr") * 20)
    for recording in (read(cube), read(frame, trajectory_column="who")):
        assert np.array_equal(everything(recording.pairs)[1], cube[:, 1:].reshape(-1, 2))


def test_columns_are_matched_by_name_between_tables():
    first, second = (pd.DataFrame(signal((20, 2), seed), columns=["a", "b"]) for seed in (0, 1))
    assert np.array_equal(everything(read(first, second[["b", "a"]]).pairs)[0][19:], second[:-1])


@pytest.mark.parametrize(("rows", "keys", "needed"), [(100, {"lag": 100}, 101), (4, {"delays": 5}, 6)])
def test_too_short_a_recording_is_refused_with_both_lengths(rows, keys, needed):
    with pytest.raises(InputError, match=f"has {rows} rows.*at least {needed} "):
        read(signal(rows), **keys)


def test_short_trajectories_are_skipped_with_one_note_that_counts_them():
    (note,) = read(*(signal(50, seed) for seed in range(10)), signal(3), signal(5), lag=5).notes
    assert "Skipped 2 of 12 trajectories" in note


def test_constant_data_are_refused():
    with pytest.raises(InputError, match="do not vary"):
        read(np.full((50, 3), 0.1))


def test_constant_and_duplicate_columns_are_dropped_but_a_rare_event_is_not():
    x, rare = signal(50_000), np.zeros(50_000)
    rare[31_337] = 1
    recording = read(np.column_stack([x, 0 * x + 7, 32 - 1.8 * x, rare]))
    assert recording.schema.kept == [0, 3]
    assert recording.notes == ("Dropped constant columns: x1.", "Dropped duplicate columns: x2 (of x0).")


def test_time_and_index_columns_are_not_taken_for_the_state():
    frame = pd.DataFrame({"Unnamed: 0": np.arange(60), "Time [ms]": np.arange(60) * 2.5, "x": signal(60)})
    schema = read(frame, guess=True).schema
    assert (schema.columns, schema.dt, schema.time_unit) == (["x"], 2.5, "ms")
    assert "looks like time" in read(frame.to_numpy()).notes[0]


@pytest.mark.parametrize("time", [np.round(np.arange(300) / 30, 2), (1000 + np.arange(300) / 30).astype(np.float32)])
def test_rounding_in_time_is_not_unevenness(time):
    recording = read(pd.DataFrame({"t": time, "x": signal(300)}), time_column="t")
    assert len(recording.pairs) == 299 and recording.schema.dt == pytest.approx(1 / 30, rel=1e-3)


def test_a_conflicting_dt_is_refused():
    with pytest.raises(InputError, match=r"step of 1, but system\.dt has 0\.1"):
        read(pd.DataFrame({"t": np.arange(60), "x": signal(60)}), time_column="t", dt=0.1)


def test_time_range_keeps_both_ends():
    frame = pd.DataFrame({"t": pd.date_range("2020-01-01", periods=60), "x": signal(60)})
    assert len(read(frame, time_column=0, time_range=["2020-01-11", "2020-01-31"]).pairs) == 20
    assert len(read(signal(60), dt=0.1, time_range=[3, None]).pairs) == 29


def test_ready_made_pairs_lose_only_the_rows_with_a_missing_value():
    states, successors = signal((30, 2)), signal((30, 2), 1)
    states[3, 0] = successors[4, 1] = successors[29, 0] = np.nan
    pairs = from_pairs([as_table(states, "x")], [as_table(successors, "y")], Options.of()).pairs
    assert np.array_equal(everything(pairs)[1], np.delete(successors, [3, 4, 29], axis=0))


def test_delays_are_not_copied():
    values = signal(1_000_000)
    tracemalloc.start()
    read(values, delays=200).dataset()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * values.nbytes


@pytest.mark.parametrize(("name", "setting"), [("valve", "system.inputs=valve"), ("valve (%)", "system.inputs=2")])
def test_a_held_column_is_offered_as_an_input_by_its_name_or_its_position(name, setting):
    frame = pd.DataFrame({"t": np.arange(200), "x": signal(200), name: signal(10, seed=1).repeat(20)})
    (other,) = read(frame, guess=True).dataset().other_readings
    assert other.setting == setting


def test_a_wide_matrix_is_offered_with_time_along_its_columns():
    (other,) = read(signal((20, 30)), guess=True).dataset().other_readings
    assert other.setting == "system.time_axis=1"
    assert not read(signal((30, 2)), guess=True).dataset().other_readings


def test_a_recording_that_was_read_ahead_is_handed_over_once_and_only_for_the_same_keys(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("rows.npy", np.random.default_rng(0).standard_normal((40, 2)))
    keys = {"path": "rows.npy"}
    with read_ahead(keys) as early:
        assert read_recording({"path": str(Path("rows.npy").absolute())}) is early
        assert read_recording(keys) is not early
    with read_ahead(keys):
        assert read_recording(keys | {"lag": 2}).schema.lag == 2
    with read_ahead(keys) as early:
        pass
    assert read_recording(keys) is not early
