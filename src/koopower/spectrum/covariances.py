"""The estimator by lagged covariances: an eigenvalue from all pairs, after a gap that no longer matters.

With ψ the left eigenfunction and C(k) = cov(ψ, g∘Fᵏ), it is (C(k + s) / C(k))^(1/s). Sensor noise biases that only
while ψ and g∘Fᵏ share a row, and an error in g only until that error has decayed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from koopower.data.pairs import THINNING, Pairs
from koopower.linalg.moments import TINY, significant, standard_error
from koopower.spectrum.eigenpairs import VISIBLE, Eigenpair, Estimate, lepski
from koopower.spectrum.evaluation import Evaluation
from koopower.spectrum.modes import Error

GAPS = 8  # each twice the one before
BLOCKS, PIECES = 40, 25  # blocks see correlation in time, and the pieces of each a rare event within one block
BLOCK_SPANS = 8  # of the rows that a pair spans; the sensor noise at the ends of a shorter block would pass for error
MEAN_BIAS = 4  # over the number of pairs: what estimating the mean takes from the eigenvalue of a random walk
SAME_PAIRS = 0.98  # two covariances can be compared if so many of the pairs of one reach the other


@dataclass(frozen=True)
class Covariances:
    """For one mode, C(``gap``) and C(``gap`` + 1) over ``count`` pairs, as the part of each that comes from each piece.

    ``correlation`` is that of ψ with g∘Fᵏ.
    """

    gap: int
    count: int
    now: ndarray
    later: ndarray
    correlation: float

    def signal(self, overlap: float) -> float:
        """Return the standard errors by which the correlation exceeds chance, if ``overlap`` pairs count as one."""
        return float(self.correlation * np.sqrt(self.count / overlap))


@dataclass(frozen=True)
class Quotient:
    """An eigenvalue from the covariances at a ``gap``, and how far each piece moves it, to first order."""

    gap: int
    value: complex
    influences: ndarray

    @classmethod
    def of(cls, first: Covariances, later: ndarray, steps: int, near: complex = 1) -> "Quotient":
        """``later`` is C(gap + ``steps``). Of the roots of the quotient, take the one ``near`` a value."""
        total = first.now.sum() + TINY
        decay = later.sum() / total + TINY
        value = complex(near * (decay / near**steps) ** (1 / steps)) if steps > 1 else complex(decay)
        return cls(first.gap, value, (later - decay * first.now) / total * value / (steps * decay))

    @property
    def error(self) -> Error:
        return _error(self.influences, self.value)


def lagged_covariances(pairs: Sequence[Eigenpair], series: Evaluation) -> list[Estimate | None]:
    """Estimate each eigenvalue, given the series of all right, all unbiased and all left functions."""
    return [_settled(covariances, pair) for covariances, pair in zip(_measured(series), pairs, strict=True)]


def _settled(covariances: list[Covariances], pair: Eigenpair) -> Estimate:
    (first, *later), overlap = covariances, pair.overlap
    visible = _visible(later, overlap)
    quotients = [Quotient.of(first, first.later, 1), *(_most_precise(one, visible) for one in visible)]
    signal = later[0].signal(overlap) if later else 0.0
    if not later or later[0].gap == 1:  # far from normal, g correlates with its successor much more than with ψ
        signal = max(signal, float(min(abs(quotients[0].value), 1) * np.sqrt(first.count / overlap)))
    estimates = [Estimate(one.value, one.error, one.gap, signal=signal) for one in quotients]
    settled = lepski(
        estimates, lambda i, j: _error(quotients[i].influences - quotients[j].influences, quotients[i].value)
    )
    return replace(settled, error=settled.error + Error(min(MEAN_BIAS / first.count, 2 * settled.error.radial), 0))


def _visible(beyond: list[Covariances], overlap: float) -> list[Covariances]:
    """Return those that stand out. A later one would correlate by chance for as many steps as the mode remembers."""
    for index, one in enumerate(beyond):
        memory = 1 / max(1 - abs(beyond[0].later.sum() / (beyond[0].now.sum() + TINY)), TINY)
        if one.signal(min(memory, one.gap) if index else overlap) < VISIBLE:
            return beyond[:index]
    return beyond


def _most_precise(first: Covariances, visible: list[Covariances]) -> Quotient:
    """Where sensor noise drowns one step, the decay to a later gap gives the eigenvalue far better."""
    one_step = Quotient.of(first, first.later, 1)
    comparable = [other for other in visible if other.gap > first.gap + 1 and other.count >= SAME_PAIRS * first.count]
    longer = [Quotient.of(first, other.now, other.gap - first.gap, one_step.value) for other in comparable]
    agreeing = [one for one in longer if abs(one.value - one_step.value) < significant() * one_step.error.size]
    return min([one_step, *agreeing], key=lambda quotient: quotient.error.size)


def _error(influences: ndarray, value: complex) -> Error:
    turned = influences * np.exp(-1j * np.angle(value))
    return Error(
        *(max(standard_error(part.sum(axis=1)), standard_error(part.ravel())) for part in (turned.real, turned.imag))
    )


def _measured(series: Evaluation) -> list[list[Covariances]]:
    """Return the covariances of each mode at the gaps 0, W, 2W, 4W, …, where a state spans W steps."""
    pairs = series.dataset.usable
    gaps = [0, *(pairs.window_steps * 2**i for i in range(GAPS - 1))]
    gaps = [gap for gap in gaps if THINNING * len(pairs.ahead(gap + 1)) >= len(pairs)]
    most = len(pairs) // (BLOCK_SPANS * (pairs.shift + pairs.delays))
    blocks = min(int(np.clip(most, BLOCKS // 4, BLOCKS if pairs.shift else BLOCKS * PIECES)), len(pairs))
    pieces = int(np.clip(most // (2 * blocks), 1, PIECES)) if pairs.shift else 1
    sums = np.zeros((len(gaps), 8, blocks * pieces, series.values.train.columns // 3), dtype=complex)
    done = 0
    for values in series.blocks():
        owners = (done + np.arange(len(values))) * blocks * pieces // len(pairs)
        done += len(values)
        for gap_sums, gap in zip(sums, gaps, strict=True):
            _accumulate(gap_sums, values, owners, gap)
    by_gap = [_centered(gap, gap_sums, blocks) for gap, gap_sums in zip(gaps, sums, strict=True) if gap_sums[0].any()]
    return [list(of_mode) for of_mode in zip(*by_gap, strict=True)]


def _accumulate(sums: ndarray, values: Pairs, owners: ndarray, gap: int) -> None:
    """Add to the (8, pieces, k) sums of 1, ψ̄, g∘Fᵏ and g∘Fᵏ⁺¹, of ψ̄ times the last two, and of |ψ|² and |g∘Fᵏ|²."""
    (source,), shift = values.sources, values.shift
    runs, rows = values.locate(np.arange(len(values)))
    reaching = rows + (gap + 1) * shift < values.ends[runs]
    starts, measured = rows[reaching], 1 if gap else 0
    weight = np.hsplit(source.states, 3)[2][starts].conj()
    now = np.hsplit(source.states, 3)[measured][starts + gap * shift]
    later = np.hsplit(source.successors, 3)[measured][starts + (gap + 1) * shift]
    pieces, edges, counts = np.unique(owners[reaching], return_index=True, return_counts=True)
    sums[0, pieces] += counts[:, None]
    products = weight * now, weight * later, np.abs(weight) ** 2, np.abs(now) ** 2
    for total, terms in zip(sums[1:], (weight, now, later, *products), strict=True):
        total[pieces] += np.add.reduceat(terms, edges)


def _centered(gap: int, sums: ndarray, blocks: int) -> list[Covariances]:
    count = int(sums[0, :, 0].sum().real)
    shares, weight, now, later, weighted_now, weighted_later, weight_squares, squares = sums / count

    def covariance(values: ndarray, products: ndarray) -> ndarray:
        mean_weight, mean = weight.sum(axis=0), values.sum(axis=0)
        return products - mean_weight * values - mean * weight + shares * mean_weight * mean

    def variance(values: ndarray, squared: ndarray) -> ndarray:
        return np.abs(squared.sum(axis=0) - np.abs(values.sum(axis=0)) ** 2)

    at_gap, after_gap = covariance(now, weighted_now), covariance(later, weighted_later)
    correlations = np.abs(at_gap.sum(axis=0)) / np.sqrt(
        variance(weight, weight_squares) * variance(now, squares) + TINY
    )
    return [
        Covariances(gap, count, at_gap[:, j].reshape(blocks, -1), after_gap[:, j].reshape(blocks, -1), correlation)
        for j, correlation in enumerate(correlations)
    ]
