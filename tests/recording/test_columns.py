"""Clocks that have no name, and states that look like them."""

import numpy as np
import pandas as pd
import pytest
from helpers import circle, read_file

from koopower import InputError

RNG = np.random.default_rng(0)
WAVE = circle(600)


def text_of(*columns, header=False):
    return pd.DataFrame(np.column_stack(columns)).to_csv(index=False, header=header, float_format="%.10g")


UNEVEN = {  # the times, and their step
    "a loop that runs late": (np.cumsum(2 + 0.02 * RNG.poisson(0.4, 600)).round(2), 2.008),
    "30 Hz in milliseconds": (np.round(np.arange(600) / 30, 3) + 1e-4 * (np.arange(600) % 50 == 7), 1 / 30),
    "60 Hz in hundredths": (np.round(np.arange(600) / 60, 2), 1 / 60),
    "jitter of 5%": (0.02 * (np.arange(600) + 0.05 * RNG.standard_normal(600)), 0.02),
}


@pytest.mark.parametrize("clock", UNEVEN)
def test_an_unnamed_clock_that_steps_unevenly_is_time_and_not_state(clock):
    times, step = UNEVEN[clock]
    schema = read_file(text_of(times, WAVE)).schema
    assert schema.columns == ["x1", "x2"] and schema.dt == pytest.approx(step, rel=0.025)


def test_a_first_column_that_may_be_time_or_state_is_refused_until_a_key_settles_it():
    times = np.cumsum(0.1 + 0.03 * np.sin(np.arange(600) / 20))
    with pytest.raises(InputError, match=r"time_column=0.*in dt"):
        read_file(text_of(times, WAVE))
    assert read_file(time_column=0).schema.columns == ["x1", "x2"]
    assert read_file(dt=0.1).schema.columns == ["x0", "x1", "x2"]


def test_a_falling_first_column_is_never_taken_for_a_clock_that_runs_backwards():
    falling = 100 - 0.1 * np.arange(600)
    assert read_file(text_of(falling, WAVE, header=["fuel", "a", "b"])).schema.columns == ["fuel", "a", "b"]
    with pytest.raises(InputError, match="time_column=0"):
        read_file(text_of(falling, WAVE))


def test_a_signal_that_only_begins_like_a_clock_is_state():
    slow = np.sin(np.arange(20_000) / 3000)
    assert read_file(text_of(slow, np.cos(np.arange(20_000) / 3000))).schema.columns == ["x0", "x1"]
