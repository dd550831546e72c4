import pytest
from hypothesis import given
from hypothesis import strategies as st

from koopower.phrases import SECONDS, duration, hertz_for, time_unit_for


@pytest.mark.parametrize(
    ("time", "unit", "expected"),
    [
        (1 / 24, "days", "1 hour"),
        (0.9999, "days", "24 hours"),
        (1.0001, "days", "24 hours"),
        (365.25, "days", "365 days"),
        (11 * 365.25, "days", "11 years"),
        (0.08, "s", "80 ms"),
        (86_400, "sec", "24 hours"),
        (1500, "ps", "1.5 ns"),
        (0.5, "years", "0.5 years"),
        (1234, "steps", "1230 steps"),
        (0, "s", "0 s"),
        (1, "steps", "1 step"),
        (1, "ms", "1 ms"),
    ],
)
def test_a_time_is_given_in_the_unit_that_suits_it(time, unit, expected):
    assert duration(time, unit) == expected


@pytest.mark.parametrize(
    ("period", "unit", "expected"),
    [(20, "ms", (50, "Hz")), (1e-4, "s", (10, "kHz")), (0.5 / 86_400, "days", (2, "Hz"))],
)
def test_a_frequency_is_in_hertz_whatever_the_clock_counts(period, unit, expected):
    hertz = hertz_for(period, unit)
    assert (pytest.approx(hertz.factor / period), hertz.name) == expected


def test_slow_cycles_and_unknown_units_have_no_hertz():
    assert hertz_for(1, "days") is None and hertz_for(86_400, "s") is None and hertz_for(0.1, "time units") is None


@given(st.floats(1e-12, 1e7), st.sampled_from(sorted(SECONDS)))
def test_another_unit_is_the_same_time(time, unit):
    shown = time_unit_for(time, unit)
    seconds = 365.25 * 86_400 if shown.name == "years" else SECONDS[shown.name]
    assert shown.factor * seconds == pytest.approx(SECONDS[unit], rel=1e-12, abs=0)
