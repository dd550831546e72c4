"""Which Ritz pairs to keep, and the order in which modes are shown."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from koopower.linalg.bases import orthonormalizing_map
from koopower.linalg.moments import Moments, quadratic

FLAT = 1e-30
NEAR_TIE = 0.005
TIE_BREAK = 0.15


@dataclass(frozen=True)
class Candidates:
    """Centred Ritz vectors (k, r) of unit norm, one for each conjugate pair, and how they fare.

    ``dominance`` and ``misfit`` are each the worse of that in training and that on held-out pairs.
    """

    values: ndarray
    vectors: ndarray
    dominance: ndarray
    misfit: ndarray

    @classmethod
    def of(cls, train: Moments, held_out: Moments, values: ndarray, vectors: ndarray, which: str) -> "Candidates":
        vectors = vectors / np.sqrt(np.maximum(quadratic(train.xx, vectors).real, FLAT))
        (first, misfit), (second, other) = (_judge(part, vectors, which) for part in (train, held_out))
        return cls(values, vectors, np.minimum(first, second), np.maximum(misfit, other))


@dataclass(frozen=True)
class Selection:
    """An orthonormal real basis, the constant first, with the merit and the penalty of each other column."""

    basis: ndarray
    merits: ndarray
    penalties: ndarray


def _judge(moments: Moments, vectors: ndarray, which: str) -> tuple[ndarray, ndarray]:
    """Return the dominance of each function's own Rayleigh quotient, and the sine of the angle from g to g∘F."""
    mean, later_mean = moments.xx[0] @ vectors, moments.xy[0] @ vectors
    variance = np.maximum(quadratic(moments.xx, vectors).real - np.abs(mean) ** 2, FLAT)
    later_variance = np.maximum(quadratic(moments.yy, vectors).real - np.abs(later_mean) ** 2, FLAT)
    covariance = quadratic(moments.xy, vectors) - mean.conj() * later_mean
    quotient = np.where(np.minimum(variance, later_variance) > 1e-12, covariance / variance, 0)
    misfit = np.sqrt(np.abs(1 - np.abs(quotient) ** 2 * variance / later_variance).clip(max=1))
    # Growth earns no credit, and counts against a mode as far as its misfit could account for it.
    size = 1 - np.abs(1 - quotient) if which == "slowest" else np.minimum(np.abs(quotient), 1)
    return size - np.clip(np.abs(quotient) - 1, 0, misfit), misfit


def select(
    train: Moments, found: Candidates, size: int, observed: slice, power: float, weight: float = 1.0
) -> Selection:
    """Build a basis of ``size`` functions, greedily, by merit = dominance − weight × misfit^power.

    A contracting system has near-eigenfunctions at every modulus, with misfits under a percent; a small ``power``
    lets an exact mode beat them. On stationary noisy data the misfit is √(1 − |λ|²), and the order is that of the
    moduli. ``observed`` says which features are the state itself. The basis has one more column where ``size``
    would split a conjugate pair, and fewer if the candidates run out.
    """
    basis, merits, penalties = np.eye(len(train.xx), 1), [], []
    paired, angles = found.values.imag > 0, np.abs(np.angle(found.values))
    neutral = found.dominance.clip(0, 1) ** 200
    energy = max(np.trace(train.xx[observed, observed]), FLAT)
    motion = np.sqrt(max(np.trace((train.xx + train.yy - 2 * train.xy)[observed, observed]) / energy, FLAT))
    haste = np.minimum(angles / motion, 3) / 3  # frequency, against that of the state itself
    left = np.ones(len(angles), dtype=bool)
    while basis.shape[1] < size and left.any():
        fresh = found.vectors - basis @ (basis.T @ train.xx @ found.vectors)
        novelty = np.maximum(quadratic(train.xx, fresh).real, FLAT)
        # What a candidate adds to the span has all of its error: near-copies of a chosen mode are thus found out.
        misfit = np.minimum(found.misfit / np.sqrt(novelty), 1)
        penalty = weight * misfit**power
        # Products of modes on the unit circle tie with their factors. Slow ones that explain the state win.
        explained = (np.abs(train.xx[observed] @ fresh) ** 2).sum(axis=0) / novelty * (1 + paired)
        share = np.minimum(explained / energy, 1)
        merit = found.dominance - penalty + TIE_BREAK * neutral * (share - haste)
        best = int(np.argmax(np.where(left, merit, -np.inf)))
        # A harmonic gives way to a lower frequency that is about as dominant and about as accurate.
        lower = (
            left & paired & (angles < 0.75 * angles[best]) & (found.dominance > found.dominance[best] - 2 * NEAR_TIE)
        )
        lower &= (misfit < max(3 * misfit[best], 1e-4)) & (misfit < 0.25 * angles)
        if lower.any():
            best = int(np.argmax(np.where(lower & (angles < 1.3 * angles[lower].min()), merit, -np.inf)))
        left[best] = False
        parts = np.column_stack([fresh[:, best].real, fresh[:, best].imag][: 1 + int(paired[best])])
        grown = np.hstack([basis, parts / np.sqrt(novelty[best])])
        gram = grown.T @ train.xx @ grown
        if novelty[best] > 1e-9 and np.linalg.eigvalsh(gram)[0] > 1e-9:
            basis = grown @ orthonormalizing_map(gram)
            merits += [merit[best]] * parts.shape[1]
            penalties += [penalty[best]] * parts.shape[1]
    return Selection(basis, np.array(merits), np.array(penalties))


def display_order(values: ndarray, which: str) -> ndarray:
    """Return the indices that sort ``values`` for display: index 0 stays first, and conjugates stay together."""
    size = -np.abs(1 - values) if which == "slowest" else np.abs(values)
    tie = 0.0 if which == "slowest" else NEAR_TIE
    left, order = list(range(1, len(values))), [0]
    while left:
        top = max(size[left])
        tied = [i for i in left if size[i] >= top - tie]
        first = min(tied, key=lambda i: (abs(np.angle(values[i])), -size[i], -values[i].imag))
        order.append(first)
        left.remove(first)
        for partner in [i for i in left if values[first].imag and values[i] == values[first].conjugate()][:1]:
            order.append(partner)
            left.remove(partner)
    return np.array(order)
