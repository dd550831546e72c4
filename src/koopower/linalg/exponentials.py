"""One complex exponential through many series at once, by variable projection."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray

from koopower.linalg.moments import TINY

MOST_STEPS = 8
SETTLED_SHARE = 1e-4  # of one sample's squared residual; a step that gains less is far within the error
LARGEST_EXPONENT = 100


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
        if gain < SETTLED_SHARE * power(fit.residual) / len(fit.residual):
            break
    return fit


def power(series: ndarray) -> float:
    return float(np.vdot(series, series).real)
