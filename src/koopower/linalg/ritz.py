"""Rayleigh–Ritz: the eigenpairs of the Koopman operator projected on a set of functions."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from koopower.linalg.bases import whitening_map
from koopower.linalg.moments import TINY, Moments, bilinear, misfits, quadratic

ROUNDING = 1e-12  # a function whose variance is below this share of its squared coefficients is rounding noise
RIDGES = (1.0, 1e-2, 1e-4, 1e-6, 1e-9, 1e-12)  # from one that noise needs to one that only keeps out rounding
LEAST_FREEDOM = 1e-4  # the share of a direction that a ridge leaves
NEAR_ONE = 0.02
LARGEST_OFFSET = 100  # in standard deviations; a larger one means a steady drift, which no offset makes a mode
NEAR_TIE = 0.005
MOST_PRODUCTS = 256
LARGE_OVERLAP = 0.4  # of a function's largest


@dataclass(frozen=True)
class RitzPairs:
    """The eigenpairs of one estimate of the operator, on centred functions, one for each conjugate pair.

    The (k, r) ``right`` vectors have unit variance, and each ``left`` one has inner product 1 with its own.
    ``operator`` (k, k) maps a function to its regression on the features, which has ``freedom`` degrees of freedom.
    """

    values: ndarray
    right: ndarray
    left: ndarray
    operator: ndarray
    freedom: float


def plain_ritz(centered: Moments, ridge: ndarray) -> RitzPairs:
    """Ridge regression of the successors' features on the states': the limit of power iteration on those.

    ``ridge`` (k − 1,) penalises each non-constant function, and an infinite entry leaves it out.
    """
    basis = ridge_basis(centered.xx, ridge)
    return weighted_ritz(centered, basis, np.ones(basis.shape[1]))


def ridge_basis(gram: ndarray, ridge: ndarray) -> ndarray:
    """Return the (k, r) functions that are orthonormal under the Gram matrix plus the ridge.

    Those that the ridge all but silences are left out, since they would only cost time.
    """
    used = 1 + np.flatnonzero(np.isfinite(ridge))
    whitening = whitening_map(gram[np.ix_(used, used)] + np.diag(ridge[used - 1]))
    basis = np.zeros((len(gram), whitening.shape[1]))
    basis[used] = whitening
    return basis[:, quadratic(gram, basis) > LEAST_FREEDOM]


def weighted_ritz(centered: Moments, basis: ndarray, weights: ndarray) -> RitzPairs:
    """Return the eigenpairs of the regression on ``basis``, with each coefficient multiplied by its weight.

    A ridge shrinks the eigenvalues. So each is taken as the two-sided quotient ⟨ψ, g∘F⟩ / ⟨ψ, g⟩ of its left and
    right functions, which has no such bias to first order. The weights stay in its numerator.
    """
    regression = (basis * weights).T @ centered.xy
    values, coordinates = np.linalg.eig(regression @ basis)
    duals = _inverse(coordinates).conj().T
    right = basis @ coordinates
    variances = quadratic(centered.xx, right).real
    kept = (values.imag >= 0) & (variances > ROUNDING * (np.abs(right) ** 2).sum(axis=0))

    right = right[:, kept] / np.sqrt(variances[kept])
    overlaps = bilinear(basis @ duals[:, kept], centered.xx, right)
    duals = duals[:, kept] / np.where(overlaps == 0, 1, overlaps).conj()
    quotients = bilinear(duals, regression, right).astype(complex)
    # The inverse leaves imaginary rounding on real pairs, and a quotient may fall on either side of the real axis.
    real = values[kept].imag == 0
    left = basis @ np.where(real, duals.real, duals)
    flipped = quotients.imag < 0
    operator = basis @ regression
    operator[0] = centered.xy[0]
    return RitzPairs(
        values=np.where(real, quotients.real, quotients.real + 1j * np.abs(quotients.imag)),
        right=np.where(flipped, right.conj(), right).astype(complex),
        left=np.where(flipped, left.conj(), left).astype(complex),
        operator=operator,
        freedom=float(quadratic(centered.xx, basis) @ weights**2),
    )


def _inverse(matrix: ndarray) -> ndarray:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:  # the eigenvectors of a defective matrix can be exactly dependent
        return np.linalg.pinv(matrix)


def with_offsets(centered: Moments, values: ndarray, vectors: ndarray) -> ndarray:
    """Return the eigenfunctions, of unit norm, whose centred parts are ``vectors``.

    K maps the centred part g to λg + drift, so the eigenfunction is g + drift / (λ − 1). Near λ = 1 any constant
    may be added, and that quotient is noise over noise: there the function stays centred.
    """
    drift = centered.xy[0] @ vectors
    distance = np.abs(values - 1)
    errors = np.sqrt(np.abs(misfits(centered, values, vectors) ** 2 - np.abs(drift) ** 2))
    determined = (distance > errors.clip(1e-9, NEAR_ONE)) & (np.abs(drift) < LARGEST_OFFSET * distance)
    functions = vectors.astype(complex)
    functions[0, determined] = drift[determined] / (values[determined] - 1)
    return functions / np.sqrt(quadratic(centered.xx, functions).real)


def display_order(values: ndarray, which: str, tie: float = NEAR_TIE) -> ndarray:
    """Return the indices that sort ``values`` for display. Near-ties in modulus go to the lowest frequency."""
    sizes = -np.abs(1 - values) if which == "slowest" else np.abs(values)
    tie = 0.0 if which == "slowest" else tie
    frequencies = np.abs(np.angle(values))
    remaining, order = list(range(len(values))), []
    while remaining:
        largest = max(sizes[remaining])
        tied = [index for index in remaining if sizes[index] >= largest - tie]
        order.append(min(tied, key=lambda index: (frequencies[index], -sizes[index])))
        remaining.remove(order[-1])
    return np.array(order, dtype=int)


def products(principal: ndarray) -> ndarray:
    """Return the largest products of powers of some eigenvalues within the unit circle, but for the empty one.

    A product of eigenfunctions is one too, so these are the eigenvalues around a stable point.
    """
    found = np.ones(1, dtype=complex)
    for value in principal:
        found = np.outer(found, value ** np.arange(MOST_PRODUCTS)).ravel()
        found = found[np.argsort(-np.abs(found), kind="stable")[:MOST_PRODUCTS]]
    return np.where(np.abs(found.imag) < 10 * ROUNDING, found.real, found)[1:]


def canonical_phases(overlaps: ndarray) -> ndarray:
    """Return the unit factor for each function that makes its first large overlap with some probes positive.

    ``overlaps`` is (probes, m). Taking the first large one, not the largest, keeps near-ties from flipping the choice.
    """
    size = np.abs(overlaps)
    chosen = overlaps[np.argmax(size >= LARGE_OVERLAP * size.max(axis=0), axis=0), np.arange(size.shape[1])]
    return np.where(chosen == 0, 1, chosen.conj() / np.maximum(np.abs(chosen), TINY))


NOISE_MULTIPLE = 2.0  # as in Mallows's criterion: a direction pays for itself at twice its noise
LEAST_WEIGHT = 0.01


@dataclass(frozen=True)
class ShrunkRitz:
    """Weigh each canonical direction of the regression by the share of it that is signal.

    Far from normal, sampling noise in the weak directions moves even the leading eigenvalues. Directions that are
    all noise are dropped, but for the ``least`` strongest, so that as many modes as were asked for can be given.
    """

    least: int

    def __call__(self, centered: Moments, ridge: ndarray) -> RitzPairs:
        later_means = centered.xy[0]
        now = ridge_basis(centered.xx, ridge)
        later = ridge_basis(centered.yy - np.outer(later_means, later_means), ridge)
        directions, correlations, _ = np.linalg.svd(now.T @ centered.xy @ later, full_matrices=False)

        freedom = quadratic(centered.xx, now).sum()
        noise = freedom / centered.count * (1 - correlations**2)
        weights = 1 - NOISE_MULTIPLE * noise / np.maximum(correlations**2, TINY)
        kept = (weights > 0) | (np.arange(len(weights)) < self.least)
        return weighted_ritz(centered, now @ directions[:, kept], weights[kept].clip(LEAST_WEIGHT, 1))
