"""The estimator by variable projection: one complex exponential through each whole trajectory.

Where no noise drives a mode, its error falls as N^(−3/2), and that of a lagged covariance only as N^(−1/2).
"""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy.optimize import isotonic_regression

from koopower.data.pairs import Pairs
from koopower.linalg.bases import compressed
from koopower.linalg.moments import TINY, student_widening
from koopower.spectrum.eigenpairs import TELLING, Eigenpair, Estimate, lepski
from koopower.spectrum.evaluation import Evaluation
from koopower.spectrum.modes import LARGEST_EXPONENT, LOOSE, SHARP, WRONG, Error

MOST_STEPS = 8  # of Gauss–Newton, which converges quadratically
SHORTEST_SEGMENT = 8  # steps
FIRST_PIECE = 64  # steps, at the least
GROWTH = 4  # of the pieces from one fit to the next, and the fall in energy from one tail to the next
MOST_LEFT = 0.4  # of the power that carries over beyond the window, that a fit may leave unexplained
LEAST_SIGNAL = 7  # standard errors; a few dozen cycles of a kicked mode, such as the sunspots', reach less
LARGEST_LOSS = 1.5  # of precision, against the start
TAIL_SHARE = 0.1  # of the rows, that a tail needs
WAVES = np.arange(2, 33)  # half-cycles over a segment; the fit itself has taken the first
SLOW_WAVES = 3
NOT_WHITE = 3  # the power of the slow waves over that of the rest, which white noise reaches 3 times in 100
WANDERING = 7  # a random walk's power falls as 1/k², so its first wave has this many times the mean of the next three
ROUNDING = 1e-15
MOST_TRAJECTORIES = 3  # more, from other starts, pin a function down between them
CLOCK_SAMPLE, CLOCK_COORDINATES = 4000, 4
MONOTONE_MODE, MONOTONE_STATE = 0.8, 0.95  # of the variance


@dataclass(frozen=True)
class Segments:
    """Series laid end to end: (n,) complex ``values``, and the length of each."""

    values: ndarray
    lengths: ndarray

    @cached_property
    def starts(self) -> ndarray:
        return self.lengths.cumsum() - self.lengths

    @cached_property
    def times(self) -> ndarray:
        """(n,): the steps since the start of the segment."""
        return np.arange(len(self.values)) - self.spread(self.starts)

    def sums(self, terms: ndarray) -> ndarray:
        return np.add.reduceat(terms, self.starts)

    def spread(self, one_each: ndarray) -> ndarray:
        return np.repeat(one_each, self.lengths)

    def centered(self, terms: ndarray) -> ndarray:
        return terms - self.spread(self.sums(terms) / self.lengths)

    def within(self, kept: ndarray, shortest: int) -> "Segments":
        """Keep one unbroken part of each segment, given as (n,) booleans, unless that is too short."""
        lengths = self.sums(kept.astype(int))
        return Segments(self.values[kept & self.spread(lengths >= shortest)], lengths[lengths >= shortest])

    def cut(self, most: int) -> "Segments":
        """Cut each segment into pieces of near-equal length, none longer than ``most``."""
        pieces = -(-self.lengths // most)
        number = np.arange(pieces.sum()) - np.repeat(pieces.cumsum() - pieces, pieces)
        whole, parts = np.repeat(self.lengths, pieces), np.repeat(pieces, pieces)
        return Segments(self.values, whole * (number + 1) // parts - whole * number // parts)


@dataclass(frozen=True)
class ExponentialFit:
    """The best a exp(``rate`` t) + c for each segment. The arrays are (n,).

    ``wave`` is the first term, and ``slope`` the part of its derivative by the rate that a and c cannot make up for.
    """

    rate: complex
    wave: ndarray
    residual: ndarray
    slope: ndarray

    @classmethod
    def at(cls, rate: complex, segments: Segments) -> "ExponentialFit":
        longest = segments.lengths.max()
        rate = complex(min(rate.real, LARGEST_EXPONENT / longest), rate.imag)
        exponential = np.exp(rate * np.arange(longest))[segments.times]
        shape = segments.centered(exponential)
        dual = shape.conj() / segments.spread(segments.sums(np.abs(shape) ** 2) + TINY)

        values = segments.centered(segments.values)
        amplitudes = segments.spread(segments.sums(dual * values))
        wave = amplitudes * exponential
        slope = segments.centered(segments.times * wave)
        slope -= shape * segments.spread(segments.sums(dual * slope))
        return cls(rate, wave, values - amplitudes * shape, slope)


def fit_exponential(segments: Segments, rate: complex) -> ExponentialFit:
    """Take Gauss–Newton steps from ``rate``, which must be right to about a radian over the longest segment."""
    fit = ExponentialFit.at(rate, segments)
    for _ in range(MOST_STEPS):
        step = np.vdot(fit.slope, fit.residual) / (power(fit.slope) + TINY)
        trial = ExponentialFit.at(fit.rate + step, segments)
        gain = power(fit.residual) - power(trial.residual)
        if not gain > 0:
            break
        fit = trial
        if gain * len(fit.residual) < power(fit.residual) / 100**2:  # the step was a hundredth of a standard error
            break
    return fit


def power(series: ndarray) -> float:
    return float(np.vdot(series, series).real)


def variable_projection(pairs: Sequence[Eigenpair], series: Evaluation) -> list[Estimate | None]:
    """Improve each estimate where the fit holds, given the series of all right, all unbiased and all left functions."""
    values, window = series.values.usable, series.dataset.usable.window_steps
    if not values.shift:
        return [None] * len(pairs)
    rows, lengths = _segments(values, window)
    if 2 * len(rows) < len(values):
        return [None] * len(pairs)
    unbiased = np.hsplit(values.sources[0].states, 3)[1]
    return [_of_tails(pair.estimate, Segments(unbiased[rows, j], lengths), window) for j, pair in enumerate(pairs)]


def _segments(values: Pairs, window: int) -> tuple[ndarray, ndarray]:
    """Return the rows in the order of their segments, whose states are a step apart, and the lengths of those."""
    states = values.ends - values.firsts
    run = np.repeat(np.arange(len(states)), states)
    segment = run * values.shift + (np.arange(len(run)) - values.firsts[run]) % values.shift
    rows, lengths = np.argsort(segment, kind="stable"), np.bincount(segment)
    long = lengths >= max(SHORTEST_SEGMENT, 2 * window)
    return rows[long[segment[rows]]], lengths[long]


def _of_tails(start: Estimate, segments: Segments, window: int) -> Estimate | None:
    """In a nonlinear transient the rate changes, and tends to the eigenvalue. So the fit is repeated on later parts."""
    if not (start.sound and start.value):
        return None
    found: list[Estimate] = []
    for tails in _ever_later(segments):
        # A stretch of a kicked or chaotic mode can look like one exponential too, so a tail alone must leave far less.
        allowed = MOST_LEFT if found or tails is segments else SHARP
        fit = _continued_fit(found[-1] if found else start, tails, window, allowed)
        estimate = _measured(start, fit, tails, window) if fit else Estimate(0j)
        precise = estimate.error.size < LOOSE * abs(1 - estimate.value)
        if precise and abs(estimate.value - start.value) < WRONG * abs(1 - start.value) + TELLING * start.error.size:
            # A fit that is less precise than that of its own tail has left much unexplained.
            found = [*(earlier for earlier in found if earlier.error.size < estimate.error.size), estimate]
    if not found:
        return None

    def chance(earlier: int, later: int) -> Error:
        """A tail is part of the earlier one's data, so the variances subtract (Hausman, 1978), if the model holds."""
        own, other = (np.square(astuple(found[index].error)) for index in (earlier, later))
        return Error(*np.sqrt(np.maximum(other - own, own)))

    best = lepski(found, chance)
    return best if best.error.size <= LARGEST_LOSS * start.error.size + ROUNDING else None


def _ever_later(segments: Segments) -> Iterator[Segments]:
    """Yield the segments, and then the end of each that has a quarter of its energy, a sixteenth, and so on."""
    late = 2 * segments.times >= segments.spread(segments.lengths)
    rest = segments.sums(segments.values * late) / segments.sums(late.astype(int))
    left = 1 - _progress(np.abs(segments.values - segments.spread(rest)) ** 2, segments)
    tails, share = segments, 1.0
    while len(tails.values) >= TAIL_SHARE * len(segments.values) and share > ROUNDING**0.5:
        yield tails
        share /= GROWTH
        tails = segments.within(left <= share, SHORTEST_SEGMENT)


def _progress(energy: ndarray, segments: Segments) -> ndarray:
    """Return the share of its segment's energy that lies before each row."""
    totals = segments.sums(energy) + TINY
    before = energy.cumsum() - segments.spread(totals.cumsum() - totals)
    return (before - energy / 2) / segments.spread(totals)


def _measured(start: Estimate, fit: ExponentialFit, segments: Segments, window: int) -> Estimate:
    value, relative = complex(np.exp(fit.rate)), _rate_error(fit, segments, window)
    error = Error(abs(value) * relative.radial, abs(value) * relative.tangential)
    noise_level = relative.size * np.sqrt(power(fit.slope))
    stands_out = np.sqrt(power(segments.centered(fit.wave))) >= LEAST_SIGNAL * noise_level
    return replace(start, value=value, error=error if stands_out else Error(), coherent=True)


def _continued_fit(start: Estimate, segments: Segments, window: int, allowed: float) -> ExponentialFit | None:
    """Fit short pieces first, since a long record has a local best at every turn. Give up once a fit fails."""
    rate = complex(np.log(start.value))
    period = min(2 * np.pi / (abs(rate) + TINY), len(segments.values))
    length = int(max(FIRST_PIECE, GROWTH * window, period))
    while True:
        pieces = segments.cut(length)
        fit = fit_exponential(pieces, rate)
        if not _unexplained(fit, pieces, window) < allowed:
            return None
        if length >= segments.lengths.max():
            return fit
        rate, length = fit.rate, GROWTH * length


def _unexplained(fit: ExponentialFit, segments: Segments, window: int) -> float:
    """Sensor noise may be left over, so only the power that carries over to rows outside the window counts."""
    later = np.flatnonzero(segments.times >= window)
    series = segments.centered(segments.values), fit.residual
    carried, left_over = (abs(np.vdot(values[later - window], values[later])) for values in series)
    return float(left_over / carried) if carried else np.inf


def _rate_error(fit: ExponentialFit, segments: Segments, window: int) -> Error:
    """Expand the residual of each segment in cosines of 2, 3, … half-cycles, where the slope has about one.

    Had the slope been one of them, the residual would have moved the rate. Each such move is a draw of the rate's
    error, whether the residual is noise or a fault that all segments share. A brief transient is too short for such
    cosines to show filtered noise, so the moves that the residual gives when shifted in time set a floor.
    """
    energy = np.abs(fit.wave) ** 2
    totals = segments.sums(energy) + TINY
    progress = _progress(energy, segments)
    durations = totals**2 / (segments.sums(energy**2) + TINY)
    waves = WAVES[: max(2 * SLOW_WAVES, int(np.average(durations, weights=totals)) // max(2, window))]
    terms = fit.wave.conj() * fit.residual * segments.spread(np.sqrt(2 / totals))
    coefficients = np.array([segments.sums(terms * np.cos(np.pi * wave * progress)) for wave in waves])

    slopes = segments.sums(np.abs(fit.slope) ** 2)
    moves = coefficients @ np.sqrt(slopes) / (slopes.sum() + TINY)
    shifted = np.fft.fft(fit.slope).conj() * np.fft.fft(fit.residual) / (power(fit.slope) + TINY)
    least = np.sqrt(power(shifted) / (2 if fit.rate.imag else 1)) / len(shifted)
    scatter = Error(*(max(_standard_error(part, moves), least) for part in (moves.real, moves.imag)))
    return scatter + Error(_diffusion(coefficients, totals @ durations) / 2 + ROUNDING, ROUNDING)


def _standard_error(own: ndarray, moves: ndarray) -> float:
    """``own`` is the real or the imaginary part of ``moves``. White noise moves both alike."""
    slow, fast = (np.mean(part**2) for part in np.split(own, [SLOW_WAVES]))
    if slow > NOT_WHITE * fast:
        return float(np.sqrt(WANDERING * slow) * student_widening(SLOW_WAVES))
    variance = max(np.mean(own**2), np.mean(np.abs(moves) ** 2) / 2)
    return float(np.sqrt(variance) * student_widening(2 * len(own)))


def _diffusion(coefficients: ndarray, weight: float) -> float:
    """Return the variance that a random walk of the amplitude adds in a step. It damps the mode by half as much.

    A fit to each trajectory does not see that damping, however many trajectories there are.
    """
    slow, fast = np.split((np.abs(coefficients) ** 2).sum(axis=1), [SLOW_WAVES])
    excess = np.mean((slow - fast.mean()) * (np.pi * WAVES[:SLOW_WAVES]) ** 2)
    return float(max(excess, 0) / (weight + TINY))


def without_clocks(pairs: Sequence[Eigenpair], series: Evaluation) -> list[Estimate | None]:
    """Along a trajectory that never comes back, a network can make any function of time, and so any exponential.

    So a mode of the network loses its estimate if it, or the whole state, essentially only rises or only falls.
    """
    whole, learned = series.dataset.usable, [not pair.linear for pair in pairs]
    if not (
        whole.shift and len(whole.runs) <= MOST_TRAJECTORIES and any(learned) and series.functions.network.linear_count
    ):
        return [None] * len(pairs)
    states, values, _ = series.sample("usable", CLOCK_SAMPLE)
    ends = np.round(len(states) * whole.counts.cumsum()[:-1] / len(whole)).astype(int)
    state_share = _monotone_share(compressed(states[:, -(states.shape[1] // whole.delays) :], CLOCK_COORDINATES), ends)
    return [
        replace(pair.estimate, error=Error(), coherent=False, clock=True)
        if own and (state_share > MONOTONE_STATE or _monotone_share(np.c_[mode.real, mode.imag], ends) > MONOTONE_MODE)
        else None
        for pair, own, mode in zip(pairs, learned, values.T, strict=False)
    ]


def _monotone_share(values: ndarray, ends: ndarray) -> float:
    """Return the share of the variance of (n, k) values that monotone curves explain, one for each run and column."""
    explained = 0.0
    for run in filter(len, np.split(values, ends)):
        for column in run.T:
            explained += len(run) * max(isotonic_regression(column, increasing=up).x.var() for up in (True, False))
    return float(explained / (len(values) * values.var(axis=0).sum() + TINY))
