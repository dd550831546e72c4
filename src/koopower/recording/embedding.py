"""Delay embedding: how many rows to average into one, and how many of those to stack into a state.

``shape`` takes out the trend and makes that choice. ``last_rows`` leads back from the means to single rows.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from koopower.data.dataset import MOST_INPUT_VALUES, input_rows
from koopower.data.pairs import Pairs
from koopower.data.schema import Schema, rolled, unrolled, wrapped
from koopower.formats.options import Options
from koopower.linalg.bases import compressed, standardized
from koopower.recording.markov import (
    BUMP_RIDGE,
    BUMP_WIDTHS,
    LONG_BLOCKS,
    MOST_SAMPLES,
    gain_from_the_past,
    held_out_error,
    with_bumps,
)
from koopower.recording.periodogram import MOST_COORDINATES, Excerpts, Peak
from koopower.recording.stretches import Stretches
from koopower.recording.trend import described, find_trend, is_the_dynamics, still_varying, without_trend
from koopower.units import duration

ROWS_PER_PERIOD = 24  # of the strongest oscillation, after averaging; its fourth harmonic then still has six
FEWEST_ROWS_PER_PERIOD = 5  # of the fastest
PERIODS = 2  # of the slowest oscillation, in a window
LASTING_SHARE = 0.01  # of the variance; a slow peak with less does not lengthen the window
MEMORIES_PER_PERIOD = 6  # the autocovariance of an oscillation halves in a sixth of its period
WINDOWS_PER_STRETCH = 8
SHORT_WINDOW = 16  # rows, which a short stretch may have if it is four times as long
WINDOWS_PER_SHORT_STRETCH = 4
SHORTEST_WINDOW = 3  # rows, enough for one tone; a working week leaves two pairs of such
QUICK_WINDOW = 4  # rows
LEAST_WINDOW = 12  # rows, enough for five tones in one column
MOST_STATE_VALUES = 128  # as many as a network takes without compressing them
SHORTEST_SMOOTH_PERIOD = 5  # rows; a map of one variable can have a shorter cycle
DROWNED = 1.5  # the change over two rows is under this multiple of that over one: a drift gives 4, and diffusion 2

ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
PAIRS_PER_WEIGHT = 8
NEARLY_BEST = 1.05
COMPLETE = 0.003  # of the variance of a step, which bumps may miss of a smooth map
ROUNDING = 1e-12
SPLINE_DEGREE = 7
SCATTER_VALUES = 2**20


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
    def of(cls, excerpts: Excerpts) -> "_Periods":
        peaks = excerpts.peaks
        if not peaks:
            period = MEMORIES_PER_PERIOD * excerpts.memory
            return cls(period, period, period, oscillates=False)
        lasting = [peak.period for peak in peaks if peak.share >= min(LASTING_SHARE, peaks[0].share)]
        return cls(peaks[0].period, min(peak.period for peak in peaks), max(lasting), oscillates=True)

    def described(self, schema: Schema) -> str:
        if self.oscillates:
            return f"the strongest period is about {duration(self.strongest * schema.dt, schema.time_unit)}"
        forgetting = self.strongest / MEMORIES_PER_PERIOD * schema.dt
        return f"the data forget themselves in about {duration(forgetting, schema.time_unit)}"


def choose_window(excerpts: Excerpts, schema: Schema, stride: int | None) -> Window:
    """Choose from excerpts of the rows of ``schema``. A ``stride`` that is given is kept."""
    periods = _Periods.of(excerpts)
    chosen_stride = stride or _stride(excerpts, periods)
    delays = _delays(excerpts, periods, chosen_stride, len(schema.kept))
    means = excerpts.means(chosen_stride)
    # A quick decay is over before a long window has filled.
    for tried in [delays] if periods.oscillates else [delays, min(delays, QUICK_WINDOW)]:
        if gain := gain_from_the_past(means, 1, tried, must_recur=True):
            cause = f"earlier rows remove {gain:.0%} of the error of a forecast, and {periods.described(schema)}"
            return Window(tried, chosen_stride, announced(tried, chosen_stride, cause))

    if periods.oscillates and periods.strongest > SHORTEST_SMOOTH_PERIOD and excerpts.parts[0].shape[1] == 1:
        cause = f"one variable cannot tell the phase of an oscillation, and {periods.described(schema)}"
        return Window(delays, chosen_stride, announced(delays, chosen_stride, cause))

    cause = "earlier rows were not found to improve a forecast"
    if stride is None and chosen_stride > 1 and periods.oscillates and _change_is_drowned(excerpts):
        cause += ", but noise hides the change from one row to the next"
        return Window(1, chosen_stride, announced(1, chosen_stride, cause))
    return Window(1, stride or 1, announced(1, stride or 1, cause))


def missed_gain(excerpts: Excerpts, schema: Schema) -> float:
    """Return the share of a forecast's error that ``delays=auto`` would remove, beside the window of ``schema``."""
    periods = _Periods.of(excerpts)
    stride = _stride(excerpts, periods)
    given = max(1, schema.delays * schema.stride // stride)
    delays = _delays(excerpts, periods, stride, len(schema.kept))
    return gain_from_the_past(excerpts.means(stride), given, delays, must_recur=False)


def announced(delays: int, stride: int, cause: str) -> str:
    return f"delays=auto chose delays={delays} and stride={stride}: {cause}."


def _longest_window(excerpts: Excerpts) -> int:
    """Return the most rows that leave enough pairs in the stretch that a typical row lies in."""
    lengths = np.sort([len(part) for part in excerpts.parts])
    typical = lengths[np.searchsorted(lengths.cumsum(), lengths.sum() / 2)]
    several = len(lengths) >= WINDOWS_PER_STRETCH
    short = max(typical // WINDOWS_PER_SHORT_STRETCH, min(SHORTEST_WINDOW, typical - 2))
    return int(max(1, short if several else min(SHORT_WINDOW, short), typical // WINDOWS_PER_STRETCH))


def _stride(excerpts: Excerpts, periods: _Periods) -> int:
    limits = (
        periods.strongest / ROWS_PER_PERIOD,
        periods.fastest / FEWEST_ROWS_PER_PERIOD,
        _longest_window(excerpts) / ROWS_PER_PERIOD,
    )
    return max(1, int(min(limits)))


def _delays(excerpts: Excerpts, periods: _Periods, stride: int, columns: int) -> int:
    wanted = max(LEAST_WINDOW, round(PERIODS * periods.slowest / stride))
    affordable = max(2, MOST_STATE_VALUES // columns)
    return max(1, min(wanted, affordable, _longest_window(excerpts) // stride))


def _change_is_drowned(excerpts: Excerpts) -> bool:
    one_row, two_rows = excerpts.mean_square_change(1), excerpts.mean_square_change(2)
    return two_rows < DROWNED * one_row


def choose_delays(stretches: Stretches, schema: Schema, count: int) -> tuple[int, str]:
    """Return the fewest delays that forecast nearly as well as any, beside ``count`` inputs, and the reason.

    The spectrum of a driven system is as much that of its inputs, so its peaks say nothing here.
    """
    longest = min(
        MOST_STATE_VALUES // len(schema.kept),
        (stretches.lengths.max() - schema.lag) // WINDOWS_PER_SHORT_STRETCH,
        stretches.lengths.sum() // (PAIRS_PER_WEIGHT * (len(schema.kept) + count)),
        MOST_INPUT_VALUES // count - schema.lag,
    )
    orders = [order for order in ORDERS if order <= max(longest, 1)]
    pairs = stretches.pairs(schema.lag, orders[-1])
    pairs = pairs.with_inputs(count, input_rows(schema) + orders[-1] - schema.delays)
    errors = _errors_by_order(pairs, schema, orders) if len(orders) > 1 else np.zeros(1)
    good_enough = NEARLY_BEST * errors.min() + ROUNDING
    if errors[0] <= good_enough + COMPLETE:
        return 1, "given the inputs, earlier rows were not found to improve a forecast"
    chosen = int(np.argmax(errors <= good_enough))
    gain = 1 - errors[chosen] / errors[0]
    return orders[chosen], f"given the inputs, earlier rows remove {gain:.0%} of the error of a forecast"


def _errors_by_order(pairs: Pairs, schema: Schema, orders: list[int]) -> ndarray:
    """Return the held-out error of a step, over its variance, from the newest so many rows and their inputs."""
    indices = next(pairs.chunked_indices(most=MOST_SAMPLES))
    states, successors = (side.reshape(len(indices), pairs.delays, -1) for side in pairs.take(indices))
    changes = standardized(wrapped(successors[:, -1] - states[:, -1], schema.periods))
    changes = compressed(changes, MOST_COORDINATES)
    rows, inputs = unrolled(states, schema.periods), pairs.inputs(indices)

    def known(order: int) -> ndarray:
        recent = (values[:, pairs.delays - order :].reshape(len(indices), -1) for values in (rows, inputs))
        return standardized(np.hstack([*recent]))

    newest = compressed(known(1), MOST_COORDINATES)
    bumps = [with_bumps(newest, width)[:, newest.shape[1] :] for width in BUMP_WIDTHS]

    def error(order: int) -> float:
        curved = (held_out_error(np.hstack([known(order), one]), changes, LONG_BLOCKS, BUMP_RIDGE) for one in bumps)
        return min(held_out_error(known(order), changes, LONG_BLOCKS), *curved)

    return np.array([*map(error, orders)]) / max(changes.var(axis=0).sum(), ROUNDING)


@dataclass(frozen=True)
class Shaped:
    """The rows that are paired, and what they mean. ``memory`` is the number of them in which the data decorrelate.

    ``choices`` are sentences on what was chosen, ``doubts`` warnings, and ``incomplete`` says that the window is too
    short to make a state. ``oscillates`` says that the spectrum has a peak, and ``drifts`` that a trend is left in.
    """

    stretches: Stretches
    schema: Schema
    memory: int = 1
    choices: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    incomplete: bool = False
    oscillates: bool = False
    drifts: bool = False


def shape(stretches: Stretches, schema: Schema, options: Options) -> Shaped:
    """``schema`` describes the rows as they were read, with the delays and the stride that the user gave, or 1."""
    as_read = Excerpts.of(stretches, schema)
    peaks = as_read.peaks
    flat, excerpts = _trend_step(Shaped(stretches, schema), as_read, options)
    windowed = _window_step(flat, excerpts, options)
    averaged = windowed.stretches.averaged(windowed.schema.stride, schema.periods)
    return replace(
        windowed, stretches=averaged, doubts=windowed.doubts + _aliasing(peaks, windowed.schema), oscillates=bool(peaks)
    )


def shape_driven(stretches: Stretches, schema: Schema, options: Options, inputs: int) -> Shaped:
    """The same, where the last so many columns are ``inputs``. They may be the cause of any trend, so that stays."""
    averaged = stretches.averaged(schema.stride, schema.periods + [0.0] * inputs)
    if not options.auto:
        return Shaped(averaged, schema)
    delays, cause = choose_delays(averaged, schema, inputs)
    return Shaped(averaged, replace(schema, delays=delays), choices=(announced(delays, schema.stride, cause),))


def _aliasing(peaks: list[Peak], schema: Schema) -> tuple[str, ...]:
    if not peaks or schema.rows_per_step == 1 or peaks[0].period > 2 * schema.rows_per_step:
        return ()
    return (
        f"The strongest period is about {peaks[0].period:.3g} rows, but lag × stride is {schema.rows_per_step}, so it "
        "will show as a longer one. Keep lag × stride below half of it.",
    )


def _trend_step(given: Shaped, excerpts: Excerpts, options: Options) -> tuple[Shaped, Excerpts]:
    trend = find_trend(given.stretches, given.schema, excerpts.peaks)
    if trend is None:
        return given, excerpts
    flat = without_trend(given.stretches, trend, excerpts.peaks)
    schema = replace(given.schema, trend=trend, kept=still_varying(given.schema.kept, given.stretches, flat))
    drifting = replace(schema, kept=[j for j in schema.kept if j in trend.columns])
    trajectories = len(np.unique(flat.trajectory))
    if not schema.kept or (drifting.kept and is_the_dynamics(trend, Excerpts.of(flat, drifting), trajectories)):
        return replace(given, drifts=True), excerpts
    words = described(trend, given.schema)
    if options.trend == "none":
        doubt = f"The data have {words}, which can pass for a slow mode and hide cycles. Set trend=auto to take it out."
        return replace(given, doubts=(doubt,), drifts=True), excerpts
    choice = f"trend=auto found {words}. The modes are those of the rest, and forecasts continue the trend."
    return Shaped(flat, schema, choices=(choice,)), Excerpts.of(flat, schema)


def _window_step(given: Shaped, excerpts: Excerpts, options: Options) -> Shaped:
    """Unless the user has set the delays, an incomplete state gets those that ``delays=auto`` chooses."""
    gain = 0.0 if options.auto else missed_gain(excerpts, given.schema)
    if options.auto or (gain and options.delays is None):
        window = choose_window(excerpts, given.schema, options.stride)
        schema = replace(given.schema, delays=window.delays, stride=window.stride)
        if options.auto or window.delays > 1:
            given, gain = replace(given, schema=schema, choices=(*given.choices, window.reason)), 0.0
    if gain:
        doubt = (
            f"The state looks incomplete: earlier rows remove {gain:.0%} of the error of a forecast from it. "
            f"Set delays{'' if options.delays is None else '=auto'}, or add the missing variables."
        )
        given = replace(given, doubts=(*given.doubts, doubt), incomplete=True)
    return replace(given, memory=excerpts.memory // given.schema.stride)


def spare_steps(schema: Schema) -> int:
    """Return how many steps ``last_rows`` needs beyond those that it gives."""
    return SPLINE_DEGREE if schema.stride > 1 else 0


def last_rows(means: ndarray, schema: Schema) -> ndarray:
    """From (n, steps, ·) means of ``stride`` rows, return the last row of each, by a spline through them."""
    if schema.stride == 1:
        return means
    from scipy.interpolate import make_interp_spline

    times = np.arange(means.shape[1]) * schema.rows_per_step
    spline = make_interp_spline(times, means, SPLINE_DEGREE, axis=1, check_finite=False)
    last = times[:-SPLINE_DEGREE] + (schema.stride - 1) / 2
    return spline(last) - (schema.stride**2 - 1) / 24 * spline(last, nu=2)  # a mean flattens a curve by so much


def row_scatter(stretches: Stretches, schema: Schema) -> ndarray | None:
    """Return by how much, in each column, the recorded rows miss those that ``last_rows`` gives from their means."""
    columns, stride = len(schema.columns), schema.stride
    fewest = 2 * SPLINE_DEGREE * schema.rows_per_step
    if stride == 1 or stretches.lengths.max() < fewest:
        return None
    rows = stretches.rows(int(stretches.lengths.argmax()), slice(max(fewest, SCATTER_VALUES // columns)))[:, :columns]
    blocks = rows[: len(rows) // stride * stride].reshape(-1, stride, columns)[:: schema.lag]
    (estimates,) = rolled(last_rows(unrolled(blocks, schema.periods).mean(axis=1)[None], schema), schema.periods)
    return np.sqrt(np.mean(wrapped(blocks[: len(estimates), -1] - estimates, schema.periods) ** 2, axis=0))
