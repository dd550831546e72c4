"""Eigenvalues from all pairs, measured after ever longer gaps until the gap no longer matters.

With ψ the left eigenfunction, the quotient at a gap of k steps is cov(ψ, g∘Fᵏ⁺¹) / cov(ψ, g∘Fᵏ). Sensor noise biases it
only while ψ and g∘Fᵏ share a row, and an error in g only until that error has decayed.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from koopower.data.pairs import THINNING, Pairs
from koopower.estimation.records import VISIBLE, Error, Estimate
from koopower.estimation.tracks import Track, tracks
from koopower.linalg.moments import TINY, student_widening
from koopower.networks.eigenfunctions import Eigenfunctions

GAPS = 8
INDEPENDENT_BLOCKS = 200  # of pairs that share no rows; this many vary like single pairs
FEWEST_BLOCKS, MOST_BLOCKS = 10, 40  # of a trajectory, where longer blocks keep more of its correlation
BLOCK_SPANS = 4  # a block is at least this many times the rows that one pair spans
PIECE_SPANS = 16  # the sensor noise at the ends of a shorter piece would pass for an error of the whole
MOST_PIECES = 25

FADED = 0.1  # of the first covariance beyond the window; what is left below that belongs to other modes
LIKELY, SIGNIFICANT = 2, 3  # standard errors
NEGLIGIBLE = 0.002  # of the rate at which a mode changes
LEAST_RATE = 0.005
LOST_SHARE = 0.5  # of what should carry over beyond the window, that may be missing
SAME_PAIRS = 0.98  # two quotients can be compared if so many of the pairs of one reach the other
WORTHWHILE = 0.8  # of the error over one step
MEAN_BIAS = 3  # over the number of pairs: about what estimating the mean takes from an autocorrelation


@dataclass(frozen=True)
class Quotient:
    """For one mode, the covariances of ψ with g∘Fᵏ and with g∘Fᵏ⁺¹, summed over (blocks, pieces of each).

    ``correlation`` is that of ψ with g∘Fᵏ, over all ``count`` pairs.
    """

    gap: int
    count: int
    overlaps: ndarray
    carried: ndarray
    correlation: float

    @property
    def value(self) -> complex:
        return complex(self.carried.sum() / (self.overlaps.sum() + TINY))

    @property
    def influences(self) -> ndarray:
        """How far each block moves the value, to first order."""
        return (self.carried - self.value * self.overlaps) / (self.overlaps.sum() + TINY)

    @property
    def covariance(self) -> float:
        return float(abs(self.overlaps.sum()) / self.count)

    def signal(self, overlap: float) -> float:
        """Return the standard errors by which the correlation exceeds chance, if ``overlap`` pairs count as one."""
        return float(self.correlation * np.sqrt(self.count / overlap))


def measure_quotients(functions: Eigenfunctions, pairs: Pairs) -> list[list[Quotient]]:
    """Return the quotients of each of k modes. ``functions`` gives the k right, the k unbiased and the k left ones."""
    gaps = [0, *(pairs.window_steps * 2**i for i in range(GAPS - 1))]
    gaps = [gap for gap in gaps if THINNING * len(pairs.ahead(gap + 1)) >= len(pairs)]
    shape = _block_shape(pairs)
    blocks = shape[0] * shape[1]
    sums = np.zeros((len(gaps), 8, blocks, functions.coefficients.shape[1] // 3), dtype=complex)
    for first, track in tracks(functions, pairs):
        owners = (first + np.arange(len(track.starts))) * blocks // len(pairs)
        for gap_sums, gap in zip(sums, gaps, strict=True):
            _accumulate(gap_sums, track, owners, gap)
    quotients = [
        _quotients(gap, gap_sums, shape) for gap, gap_sums in zip(gaps, sums, strict=True) if gap_sums[0].any()
    ]
    return [list(of_mode) for of_mode in zip(*quotients, strict=True)]


def settled_estimate(quotients: list[Quotient], overlap: float) -> Estimate:
    """Return the first quotient that all later ones agree with, of those in which the mode is still visible."""
    first, *later = quotients
    signal = later[0].signal(overlap) if later else 0.0
    if not later or later[0].gap == 1:  # far from normal, g correlates with its successor much more than with ψ
        signal = max(signal, float(min(abs(first.value), 1) * np.sqrt(first.count / overlap)))
    usable = [first, *(_visible(later) if later and later[0].signal(overlap) >= VISIBLE else [])]
    for index, quotient in enumerate(usable):
        rest = usable[index + 1 :]
        if all(_agree(quotient, other) for other in rest):
            break
    lost = bool(later) and len(usable) == 1 and _fails_to_carry_over(first, later[0], overlap)
    if lost or (not rest and _diverges(usable)):
        return Estimate(first.value, signal=signal)

    error = _sampling_error(quotient.value, quotient.influences, quotient.count)
    if quotient.gap and (spanned := _over_longer_spans(quotient, rest, error)):
        return Estimate(*spanned, quotient.gap, signal=signal)
    if rest:
        error += Error.of(rest[0].value - quotient.value, quotient.value)
    elif index > 1:  # the value was still changing on the last quotient
        error += Error.of(usable[index - 1].value - quotient.value, quotient.value)
    return Estimate(quotient.value, error, quotient.gap, signal=signal)


def _block_shape(pairs: Pairs) -> tuple[int, int]:
    if not pairs.shift:
        return min(INDEPENDENT_BLOCKS, len(pairs)), 1
    spans = len(pairs) // (pairs.shift + pairs.delays)
    blocks = min(int(np.clip(spans // BLOCK_SPANS, FEWEST_BLOCKS, MOST_BLOCKS)), len(pairs))
    return blocks, int(np.clip(spans // (PIECE_SPANS * blocks), 1, MOST_PIECES))


def _accumulate(sums: ndarray, track: Track, owners: ndarray, gap: int) -> None:
    """Add to the (8, blocks, k) sums of 1, ψ̄, g∘Fᵏ and g∘Fᵏ⁺¹, of ψ̄ times the last two, and of |ψ|² and |g∘Fᵏ|²."""
    right, unbiased, left = np.hsplit(track.values, 3)
    reaching = track.room > gap
    starts, measured = track.starts[reaching], unbiased if gap else right
    weight = left[starts].conj()
    now, later = measured[starts + gap * track.shift], measured[starts + (gap + 1) * track.shift]
    blocks, edges, counts = np.unique(owners[reaching], return_index=True, return_counts=True)
    sums[0, blocks] += counts[:, None]
    products = weight * now, weight * later, np.abs(weight) ** 2, np.abs(now) ** 2
    for total, terms in zip(sums[1:], (weight, now, later, *products), strict=True):
        total[blocks] += np.add.reduceat(terms, edges)


def _quotients(gap: int, sums: ndarray, shape: tuple[int, int]) -> list[Quotient]:
    counts, weight, now, later, weighted_now, weighted_later, weight_squares, squares = sums
    count = int(counts[:, 0].sum().real)

    def centered(values: ndarray, products: ndarray) -> ndarray:
        mean_weight, mean = weight.sum(axis=0) / count, values.sum(axis=0) / count
        return products - mean_weight * values - mean * weight + counts * mean_weight * mean

    def variation(values: ndarray, squared: ndarray) -> ndarray:
        return squared.sum(axis=0) - np.abs(values.sum(axis=0)) ** 2 / count

    overlaps, carried = centered(now, weighted_now), centered(later, weighted_later)
    variations = np.abs(variation(weight, weight_squares) * variation(now, squares))
    correlations = np.abs(overlaps.sum(axis=0)) / np.sqrt(variations + TINY)
    return [
        Quotient(gap, count, *mode)
        for mode in zip(overlaps.T.reshape(-1, *shape), carried.T.reshape(-1, *shape), correlations, strict=True)
    ]


def _spread(influences: ndarray) -> float:
    """Return the standard error of a sum. Blocks see correlation in time, and pieces a rare event within one block."""
    return max(_spread_of_parts(influences.sum(axis=1)), _spread_of_parts(influences.ravel()))


def _spread_of_parts(parts: ndarray) -> float:
    freedom = max(len(parts) - 1, 1)
    return float(student_widening(freedom) * np.linalg.norm(parts) * np.sqrt(len(parts) / freedom))


def _sampling_error(value: complex, influences: ndarray, count: int) -> Error:
    turned = influences * np.exp(-1j * np.angle(value))
    error = Error(_spread(turned.real), _spread(turned.imag))
    return error + Error(min(MEAN_BIAS / count, error.radial), 0)


def _over_longer_spans(quotient: Quotient, later: list[Quotient], error: Error) -> tuple[complex, Error] | None:
    """Where sensor noise drowns one step, the decay from a quotient to a later one gives the eigenvalue far better."""
    found = []
    for other in later:
        steps = other.gap - quotient.gap
        decay = other.overlaps.mean() / other.count / (quotient.overlaps.mean() / quotient.count)
        value = complex(quotient.value * (decay / quotient.value**steps) ** (1 / steps))
        changes = other.overlaps / other.overlaps.sum() - quotient.overlaps / quotient.overlaps.sum()
        if other.count >= SAME_PAIRS * quotient.count and abs(value - quotient.value) < SIGNIFICANT * error.size:
            found.append((value, _sampling_error(value, value * changes / steps, quotient.count)))
    best = min(found, key=lambda estimate: estimate[1].size, default=None)
    return best if best and best[1].size < WORTHWHILE * error.size else None


def _visible(quotients: list[Quotient]) -> list[Quotient]:
    """The first is known to be. A later one would correlate by chance for as many steps as the mode remembers."""
    memory = 1 / max(1 - abs(quotients[0].value), TINY)
    for index, quotient in enumerate(quotients[1:], 1):
        if (
            quotient.signal(min(memory, quotient.gap)) < VISIBLE
            or quotient.covariance < FADED * quotients[0].covariance
        ):
            return quotients[:index]
    return quotients


def _agree(quotient: Quotient, later: Quotient) -> bool:
    """Where one step of gap costs little precision, it is taken on less evidence of a bias."""
    negligible = NEGLIGIBLE * max(abs(1 - later.value), LEAST_RATE)
    chance = _spread(quotient.influences - later.influences)
    cheap = later.gap == 1 and chance < _spread(quotient.influences)
    return abs(quotient.value - later.value) <= max((LIKELY if cheap else SIGNIFICANT) * chance, negligible)


def _diverges(quotients: list[Quotient]) -> bool:
    """A faster mode in g dies out as the gap grows. Steps that do not shrink mean that g is no one mode at all."""
    steps = np.abs(np.diff([quotient.value for quotient in quotients]))
    return len(steps) > 1 and bool(steps[-1] > steps[-2])


def _fails_to_carry_over(first: Quotient, beyond: Quotient, overlap: float) -> bool:
    """Overlapping delays make any filter of noise look like a mode, but only until they no longer overlap."""
    expected = first.covariance * min(abs(first.value), 1) ** beyond.gap
    error = beyond.covariance / max(beyond.signal(overlap), TINY)
    return beyond.covariance + SIGNIFICANT * error < LOST_SHARE * expected
