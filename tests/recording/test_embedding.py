"""What ``delays=auto`` chooses."""

import numpy as np
import pandas as pd
import pytest
from helpers import circle

from koopower import InputError
from koopower.formats.frames import as_table
from koopower.formats.options import Options
from koopower.recording.reading import from_trajectories


def read(rows, **keys):
    return from_trajectories([as_table(rows, "data")], Options.of(**keys), guess=False)


def white(*shape):
    return np.random.default_rng(0).standard_normal(shape)


@pytest.mark.parametrize("period", [3.1, 40, 8000])
def test_the_window_spans_about_a_period_or_more_whatever_the_sampling(period):
    time = np.arange(max(600, 10 * int(period)))
    recording = read(np.cos(2 * np.pi * time / period) + 0.1 * white(len(time)), delays="auto")
    schema = recording.schema
    assert period <= schema.span <= max(3 * period, 12) and period / schema.stride > 3 and schema.delays <= 128
    assert f"delays={schema.delays} and stride={schema.stride}" in recording.choices[0]


@pytest.mark.parametrize("rows", [circle(2000), circle(2000) + 0.2 * white(2000, 2), white(2000, 3)])
def test_a_complete_state_gets_no_delays_and_no_warning(rows):
    assert read(rows, delays="auto").schema.span == 1 and not read(rows).notes


def test_a_figure_of_eight_is_incomplete_though_it_repeats_exactly():
    phase = 2 * np.pi * np.arange(3000) / 60
    rows = np.column_stack([np.cos(2 * phase), np.sin(phase + 0.8)])
    assert read(rows, delays="auto").schema.delays > 1


def test_a_stride_averages_rows_and_is_part_of_the_step():
    recording = read(white(103), stride=5, lag=2, dt=0.1)
    states, _ = recording.pairs.take(np.arange(len(recording.pairs)))
    assert states[:, 0] == pytest.approx(white(103)[:90].reshape(-1, 5).mean(axis=1))
    assert recording.schema.step == pytest.approx(1.0)


def test_a_given_lag_or_stride_is_kept():
    slow = np.cos(np.arange(6000) / 100)
    assert read(slow, delays="auto", lag=3).schema.stride == 1
    assert read(slow, delays="auto", stride=7).schema.stride == 7


@pytest.mark.parametrize(("keys", "words"), [({"delays": "many"}, "or auto"), ({"trend": "linear"}, "none, auto")])
def test_unknown_words_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        read(white(100), **keys)


def test_a_step_of_over_half_the_period_is_warned_of():
    assert "show as a longer one" in "".join(read(np.cos(2 * np.pi * np.arange(2000) / 30), stride=20).notes)


def driven_spring(noise, columns, inputs, stiffening=1.0):
    rows = np.zeros((len(inputs), 2))
    for k, force in enumerate(inputs[:-1]):
        position, velocity = rows[k]
        velocity += 0.2 * (force - position - stiffening * position**3 - 0.3 * velocity)
        rows[k + 1] = position + 0.2 * velocity, velocity
    rows += noise * rows.std(axis=0) * white(*rows.shape)
    return read(pd.DataFrame(rows[:, :columns]).add_prefix("x").assign(u=inputs), inputs=["u"])


@pytest.mark.parametrize("noise", [0, 0.01, 0.05])
def test_with_inputs_only_an_incomplete_state_gets_delays_whatever_the_noise(noise):
    inputs = np.random.default_rng(1).uniform(-1, 1, 250).repeat(8)
    assert driven_spring(noise, 2, inputs).schema.delays == 1
    assert driven_spring(noise, 1, inputs).schema.delays > 1


def test_a_few_steps_show_the_order_of_a_linear_plant():
    assert driven_spring(0, 1, np.repeat([0, 1, -0.5, 0.7], 400), stiffening=0).schema.delays == 2
