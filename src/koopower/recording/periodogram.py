"""The periodogram of a recording: the peaks of its spectrum, and the time in which it forgets itself, in rows."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy
from numpy import ndarray
from numpy.polynomial import legendre

from koopower.data.schema import Schema, unrolled
from koopower.linalg.bases import compressed, least_squares, standardized
from koopower.recording.series import Stretches

MOST_ROWS, MOST_VALUES, MOST_EXCERPTS, MOST_COORDINATES = 2**18, 2**23, 256, 16  # so that the cost has a bound

PADDING = 4  # of the periodogram, which then places a peak within an eighth of a cycle over the recording
FEWEST_CYCLES = 3  # below them the spectrum has no flank to compare a peak with
BAND = 1.12  # the ratio of neighbouring frequencies at which a peak is looked for
FLANK = (1.2, 2.0)  # the ratios to a peak's frequency between which its background is measured
MEDIAN_BINS = 4096  # of a flank, which fix its median to 2%
FALSE_ALARM = 1e-4  # for each band
PROMINENCE = 3.0  # of a broad peak over its background; the median of a few bins is itself uncertain
LEAST_SHARE = 1e-3  # of the variance
ROWS_PER_DEGREE = 50  # a polynomial through fewer rows would take the cycles with it


def excerpted(stretches: Stretches) -> Stretches:
    return stretches.beginnings(MOST_EXCERPTS, min(MOST_ROWS, MOST_VALUES // stretches.columns))


@dataclass(frozen=True)
class Peak:
    """An oscillation that stands out of the spectrum: its ``period`` in rows, and its ``share`` of the variance."""

    period: float
    share: float


@dataclass(frozen=True)
class Excerpts:
    """The (rows, coordinates) beginnings of the longest stretches of a recording, with unit variance over all.

    ``inputs`` has the same rows of any inputs, each of unit variance.
    """

    parts: list[ndarray]
    inputs: list[ndarray]

    @classmethod
    def of(cls, stretches: Stretches, schema: Schema) -> "Excerpts":
        excerpts = excerpted(stretches)
        parts = [excerpts.rows(stretch, slice(None)) for stretch in range(len(excerpts))]
        both, edges = np.vstack(parts), np.cumsum([len(part) for part in parts[:-1]], dtype=int)
        rows = unrolled(both[:, schema.kept], [schema.periods[j] for j in schema.kept])
        rows = np.asfortranarray(rows)  # all that follows goes column by column
        coordinates = compressed(rows - rows.mean(axis=0) if schema.basis else standardized(rows), MOST_COORDINATES)
        total_spread = np.sqrt(coordinates.var(axis=0).sum())
        inputs = standardized(both[:, len(schema.columns) :])
        return cls(np.split(coordinates / total_spread, edges), np.split(inputs, edges))

    @cached_property
    def peaks(self) -> list[Peak]:
        """The peaks of the summed periodogram, the strongest first."""
        length = len(self.parts[0])
        size = scipy.fft.next_fast_len(PADDING * length, real=True)
        power = sum(_periodogram(part, size) for part in self.parts)
        assert isinstance(power, ndarray)
        spacing = size / length  # bins between independent values
        edges = FEWEST_CYCLES * spacing * BAND ** np.arange(np.log(length) / np.log(BAND))
        edges = np.unique(edges.clip(max=len(power)).astype(int))
        tops = [low + int(power[low:high].argmax()) for low, high in pairwise(edges)]

        total = max(float(power.sum()), np.finfo(float).tiny)
        peaks = [Peak(size / top, _excess_power(power, top, spacing) / total) for top in tops]
        return sorted((peak for peak in peaks if peak.share > LEAST_SHARE), key=lambda peak: -peak.share)

    @cached_property
    def memory(self) -> int:
        """The rows after which the autocovariance is half of that at one row, which white noise does not enter.

        Where it never falls so far, it is the length of the longest excerpt.
        """
        length = len(self.parts[0])
        size = scipy.fft.next_fast_len(2 * length, real=True)
        covariances = scipy.fft.irfft(sum(_power(part, size) for part in self.parts), size)[:length]
        fallen = np.flatnonzero(covariances[1:] <= covariances[1:2] / 2)
        return int(1 + fallen[0]) if len(fallen) else length

    def mean_square_change(self, rows: int) -> float:
        """Return the mean square of the change over so many ``rows``, summed over the columns."""
        changes = np.vstack([part[rows:] - part[:-rows] for part in self.parts])
        return float((changes**2).sum() / max(len(changes), 1))

    def means(self, stride: int) -> list[ndarray]:
        """Return each excerpt with every ``stride`` rows averaged into one."""
        if stride == 1:
            return self.parts
        whole = (part[: len(part) // stride * stride] for part in self.parts)
        return [part.reshape(-1, stride, part.shape[1]).mean(axis=1) for part in whole]


def _periodogram(part: ndarray, size: int) -> ndarray:
    polynomials = legendre.legvander(np.linspace(-1, 1, len(part)), min(3, len(part) // ROWS_PER_DEGREE))
    rest = part - polynomials @ least_squares(polynomials.T @ polynomials, polynomials.T @ part)
    return _power(rest, size)


def _power(rows: ndarray, size: int) -> ndarray:
    """Return the squared spectrum of the padded ``rows``, summed over the columns. Single precision finds any peak."""
    spectra = (scipy.fft.rfft(column.astype(np.float32), size) for column in rows.T)
    return sum((np.abs(spectrum) ** 2 for spectrum in spectra), np.zeros(size // 2 + 1))


def _excess_power(power: ndarray, top: int, spacing: float) -> float:
    """Return the power above the background around the bin ``top``, or 0 if chance could have put it there."""
    near, far = FLANK
    low, high = int(top / near), int(top * near) + 1
    if power[top] < power[low:high].max():
        return 0.0
    flanks = power[int(top / far) : low], power[high : int(top * far) + 1]
    # The median of an exponential distribution is ln 2 times its mean.
    background = max(np.median(flank[:: 1 + len(flank) // MEDIAN_BINS]) for flank in flanks if len(flank)) / np.log(2)

    band = power[int(top / BAND) : int(top * BAND) + 1]
    freedom = max(1.0, len(band) / spacing)
    chance_mean = scipy.special.gammainccinv(freedom, FALSE_ALARM) / freedom
    is_broad = band.mean() > background * max(PROMINENCE, chance_mean)
    is_narrow = power[top] > 2 * background * np.log(freedom / FALSE_ALARM)
    if not is_broad and not is_narrow:
        return 0.0
    return float(max((band - background).sum(), spacing * (power[top] - background)))
