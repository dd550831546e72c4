"""Delay embedding: how many rows to average into one, how many of those to stack into a state, and the way back."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from koopower.data.dataset import MOST_INPUT_VALUES, input_rows
from koopower.data.pairs import CHUNK_VALUES, Pairs
from koopower.data.schema import Schema, rolled, unrolled, wrapped
from koopower.linalg.bases import ROUNDING, compressed, fitted, standardized
from koopower.phrases import duration
from koopower.recording.compression import WIDE
from koopower.recording.markov import LEAST_GAIN, MOST_SAMPLES, bumps, gain_from_the_past, least_error, with_products
from koopower.recording.periodogram import MOST_COORDINATES, Excerpts
from koopower.recording.series import Stretches

ROWS_PER_PERIOD = 24  # of the strongest oscillation, after averaging; its fourth harmonic then still has six
FEWEST_ROWS_PER_PERIOD = 5  # of a smooth oscillation; a map of one variable can have a shorter cycle
PERIODS = 2  # of the slowest oscillation, in a window
LASTING_SHARE = 0.01  # of the variance; a slow peak with less does not lengthen the window
MEMORIES_PER_PERIOD = 6  # the autocovariance of an oscillation halves in a sixth of its period
WINDOWS_PER_STRETCH = 8
SHORT_WINDOW = 16  # rows, which a short stretch may have if it is four times as long
WINDOWS_PER_SHORT_STRETCH = 4
SHORTEST_WINDOW = 3  # rows, enough for one tone; a working week leaves two pairs of such
QUICK_WINDOW = 4  # rows
LEAST_WINDOW = 12  # rows, enough for five tones in one column
DROWNED = 1.5  # the change over two rows is under this multiple of that over one: a drift gives 4, and diffusion 2

ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
PAIRS_PER_WEIGHT = 8
COMPLETE = 1e-5  # of the variance of a step, which a quartic may miss of a smooth map
SPLINE_DEGREE = 7


@dataclass(frozen=True)
class Window:
    """A state is ``delays`` means of ``stride`` rows each, for a ``cause`` in words."""

    delays: int
    stride: int
    cause: str

    def __str__(self) -> str:
        return f"delays=auto chose delays={self.delays} and stride={self.stride}: {self.cause}."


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


def choose_window(excerpts: Excerpts, schema: Schema, stride: int | None, missed: float = 0.0) -> Window:
    """Choose from excerpts of the rows of ``schema``. A ``stride`` that is given is kept.

    A gain that single rows are known to have ``missed``, at the stride that would be chosen, is not tested again.
    """
    periods = _Periods.of(excerpts)
    best_stride = _stride(excerpts, periods)
    chosen_stride = stride or best_stride
    known = missed if chosen_stride == best_stride else 0.0
    delays = _delays(excerpts, periods, chosen_stride, len(schema.kept))
    means = excerpts.means(chosen_stride)
    # A quick decay is over before a long window has filled.
    for tried in [delays] if periods.oscillates else [delays, min(delays, QUICK_WINDOW)]:
        if gain := known or gain_from_the_past(means, 1, tried, must_recur=True):
            cause = f"earlier rows remove {gain:.0%} of the error of a forecast, and {periods.described(schema)}"
            return Window(tried, chosen_stride, cause)

    if periods.oscillates and periods.strongest > FEWEST_ROWS_PER_PERIOD and excerpts.parts[0].shape[1] == 1:
        cause = f"one variable cannot tell the phase of an oscillation, and {periods.described(schema)}"
        return Window(delays, chosen_stride, cause)

    cause = "earlier rows were not found to improve a forecast"
    may_average = stride is None and chosen_stride > 1 and periods.oscillates
    if may_average and excerpts.mean_square_change(2) < DROWNED * excerpts.mean_square_change(1):
        return Window(1, chosen_stride, f"{cause}, but noise hides the change from one row to the next")
    return Window(1, stride or 1, cause)


def missed_gain(excerpts: Excerpts, schema: Schema) -> float:
    """Return the share of a forecast's error that ``delays=auto`` would remove, beside the window of ``schema``."""
    periods = _Periods.of(excerpts)
    stride = _stride(excerpts, periods)
    given = max(1, schema.delays * schema.stride // stride)
    delays = _delays(excerpts, periods, stride, len(schema.kept))
    return gain_from_the_past(excerpts.means(stride), given, delays, must_recur=False)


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
    affordable = max(2, WIDE // columns)
    return max(1, min(wanted, affordable, _longest_window(excerpts) // stride))


def choose_driven_window(stretches: Stretches, schema: Schema) -> tuple[Window, float]:
    """Return the fewest delays that forecast nearly as well as any, and the gain that those of ``schema`` miss.

    The spectrum of a driven system is as much that of its inputs, so its peaks say nothing here.
    """
    count = stretches.columns - len(schema.columns)
    longest = min(
        WIDE // len(schema.kept),
        (stretches.lengths.max() - schema.lag) // WINDOWS_PER_SHORT_STRETCH,
        stretches.lengths.sum() // (PAIRS_PER_WEIGHT * (len(schema.kept) + count)),
        MOST_INPUT_VALUES // count - schema.lag,
    )
    orders = [order for order in ORDERS if order <= longest]
    single = Window(1, schema.stride, "given the inputs, earlier rows were not found to improve a forecast")
    if max(orders, default=0) <= schema.delays:
        return single, 0.0
    pairs = stretches.pairs(schema.lag, orders[-1]).with_inputs(count, input_rows(schema) + orders[-1] - schema.delays)
    steps = _Steps.of(pairs, schema)
    if delays := steps.exact_order(orders):
        gain = float(delays > schema.delays)
    else:
        delays, excerpts = steps.best_order(orders[1:]), Excerpts.of(stretches, schema)
        gain = gain_from_the_past(excerpts.parts, schema.delays, delays, must_recur=True, inputs=excerpts.inputs)
    if not gain:
        return single, gain
    cause = f"given the inputs, earlier rows remove {gain:.0%} of the error of a forecast"
    return Window(delays, schema.stride, cause), gain


@dataclass(frozen=True)
class _Steps:
    """(n, delays, ·) ``rows``, the ``inputs`` that act on them, and the standardised ``changes`` that follow."""

    rows: ndarray
    inputs: ndarray
    changes: ndarray

    @classmethod
    def of(cls, pairs: Pairs, schema: Schema) -> "_Steps":
        indices = next(pairs.chunked_indices(most=MOST_SAMPLES))
        states, successors = (side.reshape(len(indices), pairs.delays, -1) for side in pairs.take(indices))
        changes = standardized(wrapped(successors[:, -1] - states[:, -1], schema.periods))
        return cls(unrolled(states, schema.periods), pairs.inputs(indices), compressed(changes, MOST_COORDINATES))

    def exact_order(self, orders: list[int]) -> int | None:
        """Without noise, a linear plant shows its order, and a quartic in one row shows that it is complete.

        Held-out blocks cannot tell that of a few steps, each of which is the only one of its kind.
        """
        if not self.changes.size:
            return 1
        for order in orders:
            if self._squares(self._known(order)).mean() < ROUNDING:
                return order
        quartic = with_products(with_products(self._known(1)))
        settled = PAIRS_PER_WEIGHT * quartic.shape[1] <= len(quartic)
        return 1 if settled and self._squares(quartic).mean() < COMPLETE else None

    def best_order(self, orders: list[int]) -> int:
        """Return the fewest rows that predict nearly as well as any, on held-out blocks and by Schwarz's criterion.

        Blocks alone would not do, since a test with one pulse shows its dead time in a few rows only.
        """
        curves, total, losses = bumps(compressed(self._known(1), MOST_COORDINATES)), len(self.changes), []
        for known in map(self._known, orders):
            squares = self._squares(np.hstack([known, curves[0]])) + ROUNDING
            count = min(3 * squares.sum() ** 2 / np.sum(squares**2), total)  # so many normal misses would weigh alike
            schwarz = np.log(squares.mean()) + np.log(total) * known.shape[1] / count
            losses.append([np.log(least_error(known, curves, self.changes) + ROUNDING), schwarz])
        return orders[np.argmax(losses <= np.min(losses, axis=0) + LEAST_GAIN, axis=0).max()]

    def _known(self, order: int) -> ndarray:
        recent = (values[:, self.rows.shape[1] - order :] for values in (self.rows, self.inputs))
        return standardized(np.hstack([values.reshape(len(values), -1) for values in recent]))

    def _squares(self, known: ndarray) -> ndarray:
        return np.mean((self.changes - fitted(known, self.changes)) ** 2, axis=1)


# From the means back to single rows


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
    rows = stretches.rows(int(stretches.lengths.argmax()), slice(max(fewest, CHUNK_VALUES // columns)))[:, :columns]
    blocks = rows[: len(rows) // stride * stride].reshape(-1, stride, columns)[:: schema.lag]
    (estimates,) = rolled(last_rows(unrolled(blocks, schema.periods).mean(axis=1)[None], schema), schema.periods)
    return np.sqrt(np.mean(wrapped(blocks[: len(estimates), -1] - estimates, schema.periods) ** 2, axis=0))
