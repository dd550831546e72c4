"""``delays=auto``: how many rows to average into one, and how many of those to stack into a state."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from koopower.data.completeness import gain_from_the_past
from koopower.data.excerpts import block_means
from koopower.data.schema import Schema
from koopower.data.timescales import mean_square_change, memory, spectral_peaks
from koopower.units import duration

ROWS_PER_PERIOD = 24  # of the strongest oscillation, after averaging; its fourth harmonic then still has six
FEWEST_ROWS_PER_PERIOD = 5  # of the fastest
PERIODS = 2  # of the slowest oscillation, in a window
LASTING_SHARE = 0.01  # of the variance; a slow peak with less does not lengthen the window
MEMORIES_PER_PERIOD = 6  # the autocovariance of an oscillation halves in a sixth of its period
WINDOWS_PER_STRETCH = 8
SHORT_WINDOW = 16  # rows, which a short stretch may have if it is four times as long
WINDOWS_PER_SHORT_STRETCH = 4
QUICK_WINDOW = 4  # rows
LEAST_WINDOW = 12  # rows, enough for five tones in one column
MOST_STATE_VALUES = 128  # as many as a network takes without compressing them
SHORTEST_SMOOTH_PERIOD = 5  # rows; a map of one variable can have a shorter cycle
DROWNED = 1.5  # the change over two rows is under this multiple of that over one: a drift gives 4, and diffusion 2


@dataclass(frozen=True)
class Window:
    """A state is ``delays`` means of ``stride`` rows each. ``reason`` is a sentence that says why."""

    delays: int
    stride: int
    reason: str


@dataclass(frozen=True)
class _Periods:
    """The periods, in rows, that a window has to serve. Without an oscillation, all three follow from the memory."""

    strongest: float
    fastest: float
    slowest: float
    oscillates: bool

    @classmethod
    def of(cls, parts: list[ndarray]) -> "_Periods":
        peaks = spectral_peaks(parts)
        if not peaks:
            period = MEMORIES_PER_PERIOD * memory(parts)
            return cls(period, period, period, oscillates=False)
        lasting = [peak.period for peak in peaks if peak.share >= min(LASTING_SHARE, peaks[0].share)]
        return cls(peaks[0].period, min(peak.period for peak in peaks), max(lasting), oscillates=True)

    def described(self, schema: Schema) -> str:
        if self.oscillates:
            return f"the strongest period is about {duration(self.strongest * schema.dt, schema.time_unit)}"
        forgetting = self.strongest / MEMORIES_PER_PERIOD * schema.dt
        return f"the data forget themselves in about {duration(forgetting, schema.time_unit)}"


def choose_window(parts: list[ndarray], schema: Schema, stride: int | None) -> Window:
    """Choose from excerpts of the rows of ``schema``. A ``stride`` that is given is kept."""
    periods = _Periods.of(parts)
    chosen_stride = stride or _stride(parts, periods)
    delays = _delays(parts, periods, chosen_stride, len(schema.kept))
    means = block_means(parts, chosen_stride)
    # A quick decay is over before a long window has filled.
    for tried in [delays] if periods.oscillates else [delays, min(delays, QUICK_WINDOW)]:
        if gain := gain_from_the_past(means, 1, tried, must_recur=True):
            cause = f"earlier rows remove {gain:.0%} of the error of a forecast, and {periods.described(schema)}"
            return Window(tried, chosen_stride, announced(tried, chosen_stride, cause))

    if periods.oscillates and periods.strongest > SHORTEST_SMOOTH_PERIOD and parts[0].shape[1] == 1:
        cause = f"one variable cannot tell the phase of an oscillation, and {periods.described(schema)}"
        return Window(delays, chosen_stride, announced(delays, chosen_stride, cause))

    cause = "earlier rows were not found to improve a forecast"
    if stride is None and chosen_stride > 1 and periods.oscillates and _change_is_drowned(parts):
        cause += ", but noise hides the change from one row to the next"
        return Window(1, chosen_stride, announced(1, chosen_stride, cause))
    return Window(1, stride or 1, announced(1, stride or 1, cause))


def missed_gain(parts: list[ndarray], schema: Schema) -> float:
    """Return the share of a forecast's error that ``delays=auto`` would remove, beside the window of ``schema``."""
    periods = _Periods.of(parts)
    stride = _stride(parts, periods)
    given = max(1, schema.delays * schema.stride // stride)
    delays = _delays(parts, periods, stride, len(schema.kept))
    return gain_from_the_past(block_means(parts, stride), given, delays, must_recur=False)


def announced(delays: int, stride: int, cause: str) -> str:
    return f"delays=auto chose delays={delays} and stride={stride}: {cause}."


def _longest_window(parts: list[ndarray]) -> int:
    """Return the most rows that leave enough pairs in the stretch that a typical row lies in."""
    lengths = np.sort([len(part) for part in parts])
    typical = lengths[np.searchsorted(lengths.cumsum(), lengths.sum() / 2)]
    several = len(parts) >= WINDOWS_PER_STRETCH
    short = typical // WINDOWS_PER_SHORT_STRETCH
    return int(max(1, short if several else min(SHORT_WINDOW, short), typical // WINDOWS_PER_STRETCH))


def _stride(parts: list[ndarray], periods: _Periods) -> int:
    limits = (
        periods.strongest / ROWS_PER_PERIOD,
        periods.fastest / FEWEST_ROWS_PER_PERIOD,
        _longest_window(parts) / ROWS_PER_PERIOD,
    )
    return max(1, int(min(limits)))


def _delays(parts: list[ndarray], periods: _Periods, stride: int, columns: int) -> int:
    wanted = max(LEAST_WINDOW, round(PERIODS * periods.slowest / stride))
    affordable = max(2, MOST_STATE_VALUES // columns)
    return max(1, min(wanted, affordable, _longest_window(parts) // stride))


def _change_is_drowned(parts: list[ndarray]) -> bool:
    one_row, two_rows = mean_square_change(parts, 1), mean_square_change(parts, 2)
    return two_rows < DROWNED * one_row
