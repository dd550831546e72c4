"""Where no noise drives a mode, one exponential fits each whole trajectory, and pins its eigenvalue far better."""

from collections.abc import Iterator
from dataclasses import astuple, replace

import numpy as np
from numpy import ndarray

from koopower.data.pairs import Pairs
from koopower.estimation.records import VISIBLE, Error, Estimate
from koopower.estimation.tracks import Track
from koopower.linalg.exponentials import ExponentialFit, Segments, fit_exponential, power
from koopower.linalg.moments import TINY, student_widening
from koopower.networks.eigenfunctions import Eigenfunctions

MOST_PAIRS = 2**19
MOST_VALUES = 2**22
SHORTEST_SEGMENT = 8  # steps
FIRST_PIECE = 64  # steps, at the least
SAFE_TURN = 0.2  # radians, that the error of a start may add up to over the first pieces
GROWTH = 4  # of the pieces, from one fit to the next
LEAST_EXPLAINED = 0.6  # of the power that carries over beyond the window
LEAST_MOTION = 0.01  # of the variance; a mode with less along the trajectories is a level, as a basin's is
LEAST_SIGNAL = 7  # standard errors; the highest peak of noise stands at about 3
LARGEST_LOSS = 1.5  # of precision, against the quotient
AMPLITUDES = 0.5 ** np.arange(1, 9)  # of the largest
TAIL_SHARE = 0.2  # of the rows, that a fit at small amplitudes needs
TELLING = 4  # a fit with more than this many times the error says nothing about a bias
WAVES = np.arange(2, 33)  # half-cycles over a segment; the fit itself has taken the first
SLOW_WAVES = 3
NOT_WHITE = 3  # the power of the slow waves over that of the rest, which white noise reaches 3 times in 100
WANDERING = 7  # a random walk's power falls as 1/k², so its first wave has this many times the mean of the next three
MARGIN = 1.1  # the slope has larger ends than a cosine, and other oscillations leak in through the ends
ROUNDING = 1e-15


def with_whole_records(estimates: list[Estimate], functions: Eigenfunctions, pairs: Pairs) -> list[Estimate]:
    """Replace each estimate by a fit to the whole trajectories of its function, where that fit holds."""
    pairs = pairs.between(0, min(MOST_PAIRS, MOST_VALUES // len(estimates)))
    rows, lengths = _segments(pairs)
    if 2 * len(rows) < len(pairs):
        return estimates
    values = Track.of(functions, pairs).values
    return [
        _whole_record(estimate, Segments(series[rows], lengths), pairs.window_steps) or estimate
        for estimate, series in zip(estimates, values.T, strict=True)
    ]


def _segments(pairs: Pairs) -> tuple[ndarray, ndarray]:
    """Return the rows of a track in the order of their segments, whose states are a step apart, and their lengths."""
    states = pairs.counts + pairs.shift
    run = np.repeat(np.arange(len(states)), states)
    segment = run * pairs.shift + (np.arange(len(run)) - (states.cumsum() - states)[run]) % pairs.shift
    rows, lengths = np.argsort(segment, kind="stable"), np.bincount(segment)
    long = lengths >= max(SHORTEST_SEGMENT, 2 * pairs.window_steps)
    return rows[long[segment[rows]]], lengths[long]


def _whole_record(start: Estimate, segments: Segments, window: int) -> Estimate | None:
    """In a nonlinear transient the rate depends on the amplitude, and tends to the eigenvalue as that falls.

    So the fit is repeated on ever fainter tails, and the one with the least error, bias included, is taken.
    """
    if start.signal < VISIBLE or not start.value:
        return None
    if power(segments.centered(segments.values)) < LEAST_MOTION * power(segments.values - segments.values.mean()):
        return None
    found: list[Estimate] = []
    for tails in _ever_fainter(segments):
        fit = _continued_fit(found[-1] if found else start, tails, window)
        if fit is not None and (estimate := _measured(start, fit, tails, window)).signal >= LEAST_SIGNAL:
            found.append(estimate)
    checked = [_with_bias(estimate, found[level + 1 :]) for level, estimate in enumerate(found[:-1])]
    best = min(checked or found, key=lambda estimate: estimate.error.size, default=None)
    return best if best and best.error.size <= LARGEST_LOSS * start.error.size + ROUNDING else None


def _ever_fainter(segments: Segments) -> Iterator[Segments]:
    """Yield the segments, and then the parts of them that stay below half of the largest amplitude, a quarter, …"""
    yield segments
    late = 2 * segments.times >= segments.spread(segments.lengths)
    rest = segments.sums(segments.values * late) / segments.sums(late.astype(int))
    amplitudes = np.abs(segments.values - segments.spread(rest))
    for limit in amplitudes.max() * AMPLITUDES:
        last_above = np.maximum.reduceat(np.where(amplitudes > limit, segments.times, -1), segments.starts)
        tails = segments.within(segments.times > segments.spread(last_above), SHORTEST_SEGMENT)
        if len(tails.values) < TAIL_SHARE * len(segments.values):
            return
        yield tails


def _measured(start: Estimate, fit: ExponentialFit, segments: Segments, window: int) -> Estimate:
    value, relative = complex(np.exp(fit.rate)), _rate_error(fit, segments, window)
    error = Error(abs(value) * relative.radial, abs(value) * relative.tangential)
    noise_level = relative.size * np.sqrt(power(fit.slope))
    signal = float(np.sqrt(power(segments.centered(fit.wave))) / max(noise_level, TINY))
    return replace(start, value=value, error=error, coherent=True, signal=signal)


def _with_bias(estimate: Estimate, fainter: list[Estimate]) -> Estimate:
    """Add to the error the largest change, beyond their own noise, that fits at smaller amplitudes show."""
    biases = [np.zeros(2)]
    for other in fainter:
        if other.error.size < TELLING * estimate.error.size:
            change = Error.of(other.value - estimate.value, estimate.value)
            biases.append(np.square(astuple(change)) - np.square(astuple(other.error)))
    return replace(estimate, error=estimate.error + Error(*np.sqrt(np.max(biases, axis=0))))


def _continued_fit(start: Estimate, segments: Segments, window: int) -> ExponentialFit | None:
    """Fit short pieces first, since a long record has a local best at every turn. Give up once a fit fails."""
    rate = complex(np.log(start.value))
    safe = min(SAFE_TURN / (start.error.size + TINY), 2 * np.pi / (abs(rate) + TINY), len(segments.values))
    length = int(max(FIRST_PIECE, 4 * window, safe))
    while True:
        pieces = segments.cut(length)
        fit = fit_exponential(pieces, rate)
        if not _explains(fit, pieces, window):
            return None
        if length >= segments.lengths.max():
            return fit
        rate, length = fit.rate, GROWTH * length


def _explains(fit: ExponentialFit, segments: Segments, window: int) -> bool:
    """Sensor noise may be left over, so only the power that carries over to rows outside the window counts."""
    later = np.flatnonzero(segments.times >= window)
    series = segments.centered(segments.values), fit.residual
    carried, left_over = (abs(np.vdot(values[later - window], values[later])) for values in series)
    return bool(left_over < (1 - LEAST_EXPLAINED) * carried)


def _rate_error(fit: ExponentialFit, segments: Segments, window: int) -> Error:
    """Expand the residual of each segment in cosines of 2, 3, … half-cycles, where the slope has about one.

    Had the slope been one of them, the residual would have moved the rate. Each such move is a draw of the rate's
    error, whether the residual is noise or a fault that all segments share.
    """
    energy = np.abs(fit.wave) ** 2
    totals = segments.sums(energy) + TINY
    before = energy.cumsum() - segments.spread(totals.cumsum() - totals)
    progress = (before - energy / 2) / segments.spread(totals)
    durations = totals**2 / (segments.sums(energy**2) + TINY)
    waves = WAVES[: max(2 * SLOW_WAVES, int(np.average(durations, weights=totals)) // max(2, window))]
    terms = fit.wave.conj() * fit.residual * segments.spread(np.sqrt(2 / totals))
    coefficients = np.array([segments.sums(terms * np.cos(np.pi * wave * progress)) for wave in waves])

    slopes = segments.sums(np.abs(fit.slope) ** 2)
    moves = coefficients @ np.sqrt(slopes) / (slopes.sum() + TINY)
    scatter = Error(_standard_error(moves.real, moves), _standard_error(moves.imag, moves))
    return scatter + Error(_diffusion(coefficients, totals @ durations) / 2 + ROUNDING, ROUNDING)


def _standard_error(own: ndarray, moves: ndarray) -> float:
    """``own`` is the real or the imaginary part of ``moves``. White noise moves both alike."""
    slow, fast = (np.mean(part**2) for part in np.split(own, [SLOW_WAVES]))
    if slow > NOT_WHITE * fast:
        return float(np.sqrt(WANDERING * slow) * student_widening(SLOW_WAVES))
    variance = max(np.mean(own**2), np.mean(np.abs(moves) ** 2) / 2)
    return float(MARGIN * np.sqrt(variance) * student_widening(2 * len(own)))


def _diffusion(coefficients: ndarray, weight: float) -> float:
    """Return the variance that a random walk of the amplitude adds in a step. It damps the mode by half as much.

    A fit to each trajectory does not see that damping, however many trajectories there are.
    """
    slow, fast = np.split((np.abs(coefficients) ** 2).sum(axis=1), [SLOW_WAVES])
    excess = np.mean((slow - fast.mean()) * (np.pi * WAVES[:SLOW_WAVES]) ** 2)
    return float(max(excess, 0) / (weight + TINY))
