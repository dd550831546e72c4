"""Confidence intervals of eigenvalues, by a bootstrap over blocks of the training pairs."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from koopower.analysis.evidence import SAMPLE, feature_values
from koopower.data.pairs import Pairs
from koopower.linalg.bases import leading_directions, least_squares
from koopower.linalg.moments import Moments
from koopower.model.modes import Interval, period, timescale
from koopower.model.sets import with_constant
from koopower.networks.eigenfunctions import Eigenfunctions

LEVEL = 0.9
RESAMPLES = 400  # leaves 20 beyond each end of an interval
INDEPENDENT_BLOCKS = 200  # of pairs that share no rows; this many resample like single pairs
FEWEST_BLOCKS, MOST_BLOCKS = 10, 40  # of a trajectory, where longer blocks keep more of its correlation
BLOCK_SPANS = 4  # a block is at least this many times the rows that one pair spans
SAMPLE_VALUES = 2**22  # keeps a sample of many features within 32 MB
MOST_OTHERS = 128  # features beside the modes; the cost is cubic in them
RANK_TOLERANCE = 1e-11  # of a variance, against the largest; less is rounding
TWIN_DISTANCE = 0.01  # an eigenvalue of the complement this near is a twin of the mode, not a source of error


@dataclass(frozen=True)
class Bootstrap:
    """(RESAMPLES, m) eigenvalues, and the (m,) condition numbers ‖ψ‖ ‖g‖ / |⟨ψ, g⟩|."""

    eigenvalues: ndarray
    conditions: ndarray


def bootstrap(functions: Eigenfunctions, eigenvalues: ndarray, pairs: Pairs) -> Bootstrap:
    """Resample blocks of pairs, and move each eigenvalue to first order in the change of sample.

    With g an eigenfunction and ψ the left one, that is the change in ⟨ψ, g∘F⟩ / ⟨ψ, g⟩. Putting g for ψ would hold
    only for reversible dynamics, and can make the interval ten times too narrow.
    """
    left = _left_functions(functions, eigenvalues, pairs)
    both = functions.recombined(np.hstack([functions.coefficients, left]))
    products = np.array([_inner_products(both, block) for block in _blocks(pairs)])
    overlap, carried, left_size, right_size = products.sum(axis=0)
    overlap = np.where(overlap == 0, 1, overlap)

    block_overlaps, block_carried = products[:, 0], products[:, 1]
    influences = (block_carried - carried / overlap * block_overlaps) / overlap
    shifts = _resampled_counts(len(products)) @ influences
    shifts[:, 0] = 0  # the constant's eigenvalue is known
    shifts = np.where(eigenvalues.imag == 0, shifts.real, shifts)

    conditions = np.sqrt(np.abs(left_size * right_size)) / np.abs(overlap)
    return Bootstrap(eigenvalues + shifts, conditions)


def intervals(eigenvalue: complex, resampled: ndarray, step: float) -> dict[str, Interval]:
    """Return the intervals of one eigenvalue, its period and its timescale, from its (RESAMPLES,) values."""
    small, large = _ends(np.abs(resampled))
    slow, fast = _angle_ends(eigenvalue, resampled)
    return {
        "real": _ends(resampled.real),
        "imag": _ends(resampled.imag),
        "modulus": (small, large),
        "period": (period(min(fast, np.pi), step), period(max(slow, 0), step)),
        "timescale": (timescale(small, step), timescale(large, step)),
    }


def _ends(values: ndarray) -> tuple[float, float]:
    low, high = np.quantile(values, [(1 - LEVEL) / 2, (1 + LEVEL) / 2])
    return float(low), float(high)


def _angle_ends(eigenvalue: complex, resampled: ndarray) -> tuple[float, float]:
    """Return the interval of |arg λ|. Angles are taken from λ, so that none jumps by a turn near −1."""
    angle = float(abs(np.angle(eigenvalue)))
    if not eigenvalue.imag:
        return angle, angle
    deviations = np.angle(resampled * np.conj(eigenvalue))
    return _ends(angle + np.sign(eigenvalue.imag) * deviations)


def _blocks(pairs: Pairs) -> list[Pairs]:
    count = INDEPENDENT_BLOCKS
    if pairs.shift:
        length = BLOCK_SPANS * (pairs.shift + pairs.delays)
        count = int(np.clip(len(pairs) // length, FEWEST_BLOCKS, MOST_BLOCKS))
    return pairs.blocks(min(count, len(pairs)))


def _resampled_counts(blocks: int) -> ndarray:
    """Return (RESAMPLES, blocks): how often each resample draws each block."""
    chances = np.full(blocks, 1 / blocks)
    return np.random.default_rng(0).multinomial(blocks, chances, RESAMPLES)


def _inner_products(both: Eigenfunctions, pairs: Pairs) -> ndarray:
    """Return (4, m): the sums ⟨ψ, g⟩, ⟨ψ, g∘F⟩, ⟨ψ, ψ⟩ and ⟨g, g⟩, where ``both`` gives the m g and then the m ψ."""
    sums = []
    for states, successors in pairs.chunks():
        right, left = np.hsplit(both.values(states), 2)
        later, _ = np.hsplit(both.values(successors), 2)
        factors = (left, right), (left, later), (left, left), (right, right)
        sums.append([(first.conj() * second).sum(axis=0) for first, second in factors])
    return np.sum(sums, axis=0)


def _left_functions(functions: Eigenfunctions, eigenvalues: ndarray, pairs: Pairs) -> ndarray:
    """Return the (1 + features, m) coefficients of the left eigenfunctions, in the features that the modes use."""
    span, moments = _span(functions, pairs)
    basis = _modes_and_complement(moments, len(eigenvalues))
    moments = moments.project(basis)
    operator = least_squares(moments.xx, moments.xy)
    left = _left_vectors(operator, eigenvalues)
    return span @ basis @ least_squares(moments.xx, left)


def _span(functions: Eigenfunctions, pairs: Pairs) -> tuple[ndarray, Moments]:
    """Return the coefficients of the m modes and of other functions of the same features, and their moments."""
    modes = functions.coefficients.copy()
    identity = np.eye(len(modes))
    used = np.flatnonzero(modes.any(axis=1))
    modes[:, 0] = identity[0]  # the exact constant stands in for g₀

    states, successors = pairs.sample(min(SAMPLE, SAMPLE_VALUES // len(modes)))
    now = with_constant(feature_values(functions, states))
    later = with_constant(feature_values(functions, successors))
    if len(used) <= MOST_OTHERS:
        span = np.hstack([modes, identity[:, used]])
        return span, Moments.of(now, later).project(span)
    others = identity[:, used] @ leading_directions(now[:, used], MOST_OTHERS)
    span = np.hstack([modes, others])
    return span, Moments.of(now @ span, later @ span)


def _modes_and_complement(moments: Moments, m: int) -> ndarray:
    """Return a basis of the first m functions, and then of an orthonormal complement to them."""
    gram = moments.xx
    along_modes = least_squares(gram[:m, :m], gram[:m, m:])
    rest = np.vstack([-along_modes, np.eye(len(gram) - m)])
    variances, directions = np.linalg.eigh(moments.project(rest).xx)
    clear = variances > RANK_TOLERANCE * np.abs(gram).max()
    complement = rest @ directions[:, clear] / np.sqrt(variances[clear])
    return np.hstack([np.eye(len(gram), m), complement])


def _left_vectors(operator: ndarray, eigenvalues: ndarray) -> ndarray:
    """Return the m left eigenvectors of the block triangular operator [[Λ, B], [0, C]].

    The j-th is (eⱼ, w) with (λⱼ − C)ᴴ w = Bⱼᴴ, solved with a ridge in case C has an eigenvalue near λⱼ.
    """
    m = len(eigenvalues)
    identity = np.eye(len(operator) - m)
    left = np.eye(len(operator), m, dtype=complex)
    for j, eigenvalue in enumerate(eigenvalues):
        shifted = eigenvalue * identity - operator[m:, m:]
        normal = shifted @ shifted.conj().T + TWIN_DISTANCE**2 * identity
        left[m:, j] = np.linalg.solve(normal, shifted @ operator[j, m:].conj())
    return left
