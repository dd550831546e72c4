"""What ``trend=auto`` takes out, and what it leaves in."""

import numpy as np
import pytest
import scipy.signal

from koopower.formats.frames import as_table
from koopower.formats.options import Options
from koopower.recording import periodogram
from koopower.recording.reading import from_trajectories
from koopower.recording.series import Stretches


def read(rows, **keys):
    return from_trajectories([as_table(rows, "data")], Options.of(**keys), guess=False)


def white(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def test_a_trend_is_named_and_taken_out_unless_the_user_forbids_it():
    time = np.arange(1000)
    rows = np.cos(0.3 * time) + 1e-5 * time**2 + 0.1 * white(1000)
    assert "trend=auto" in read(rows, trend="none").notes[0] and read(rows, trend="none").schema.trend is None
    flat = read(rows)
    assert "a quadratic trend in x0" in flat.choices[0]
    assert flat.pairs.sample(1000)[0].std() == pytest.approx(np.sqrt(0.5 + 0.01), rel=0.02)


@pytest.mark.parametrize(
    "slow", [3 * np.exp(-np.arange(2000) / 400), scipy.signal.lfilter([0.2], [1, -0.98], white(2000)), 0]
)
def test_a_relaxation_or_a_slow_wander_is_no_trend(slow):
    assert read(slow + np.cos(0.3 * np.arange(2000)), trend="auto").schema.trend is None


def test_a_trend_that_is_only_warned_of_costs_no_copy_of_the_recording(monkeypatch):
    monkeypatch.setattr(periodogram, "MOST_ROWS", 1000)
    copied = []
    refilled = Stretches.refilled
    monkeypatch.setattr(
        Stretches, "refilled", lambda self, *rest: copied.append(self.lengths.sum()) or refilled(self, *rest)
    )
    time = np.arange(20_000)
    assert "a linear trend" in read(np.cos(0.3 * time) + 1e-3 * time, trend="none").notes[0]
    assert sum(copied) <= 1000


def test_a_column_that_only_moves_after_the_excerpt_stays_beside_a_trend(monkeypatch):
    monkeypatch.setattr(periodogram, "MOST_ROWS", 1000)
    time = np.arange(3000)
    schema = read(np.column_stack([np.cos(0.3 * time) + 1e-2 * time, white(3000) * (time > 2000)])).schema
    assert (schema.trend.columns, schema.kept) == ([0], [0, 1])
