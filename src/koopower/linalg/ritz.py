"""Rayleigh–Ritz: the eigenpairs of the Koopman operator projected on a set of functions."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from koopower.linalg.bases import whitening_map
from koopower.linalg.moments import TINY, Moments, misfits, quadratic

NOISE_LEVELS = 3.0


def ridge_pairs(centered: Moments, ridge: ndarray) -> tuple[ndarray, ndarray]:
    """Return the Ritz values (r,) and vectors (k, r) of centred functions, the constant deflated.

    This is the limit of power iteration on frozen features. ``ridge`` (k − 1,) penalises each non-constant
    function, and an infinite entry leaves it out. Of a conjugate pair, only the member above the real axis is given.
    """
    used = 1 + np.flatnonzero(np.isfinite(ridge))
    block = np.ix_(used, used)
    whitening = whitening_map(centered.xx[block] + np.diag(ridge[used - 1]))
    values, coordinates = np.linalg.eig(whitening.T @ centered.xy[block] @ whitening)
    vectors = np.zeros((len(centered.xx), len(values)), dtype=complex)
    vectors[used] = whitening @ coordinates
    # A ridge gives a norm even to directions in which the features vary by rounding alone.
    kept = (values.imag >= 0) & (quadratic(centered.xx, vectors).real > 1e-12 * (np.abs(vectors) ** 2).sum(axis=0))
    return values[kept].astype(complex), vectors[:, kept]


def denoised(centered: Moments, ridge: ndarray) -> Moments | None:
    """Return the moments with the ridge applied and weak singular directions shrunk, or None if that would not pay.

    It pays where the operator is far from normal: sampling noise in the weak directions then moves even the leading
    eigenvalues. Elsewhere it would only bias them.
    """
    gram, cross, mean = centered.xx[1:, 1:], centered.xy[1:, 1:], centered.xy[0, 1:]
    now, later = (whitening_map(part + np.diag(ridge)) for part in (gram, centered.yy[1:, 1:] - np.outer(mean, mean)))
    directions, correlations, _ = np.linalg.svd(now.T @ cross @ later, full_matrices=False)
    if correlations[0] < max(0.5, 2 * np.abs(np.linalg.eigvals(now.T @ cross @ now)).max()):
        return None
    noise = np.trace(now.T @ gram @ now) / centered.count * (1 - correlations**2)
    kept = np.clip(1 - NOISE_LEVELS * noise / np.maximum(correlations**2, TINY), 0.01, 1)
    xy, functions = centered.xy.copy(), now @ directions
    xy[1:, 1:] = gram @ (functions * kept) @ functions.T @ cross
    return replace(centered, xy=xy)


def eigenpairs(orthonormal: Moments) -> tuple[ndarray, ndarray]:
    """Return the eigenvalues (m,) and unit eigenvectors (m, m) on an orthonormal real basis; the constant is first."""
    size = len(orthonormal.xy)
    values, vectors = np.ones(size, dtype=complex), np.eye(size, dtype=complex)
    values[1:], vectors[1:, 1:] = np.linalg.eig(orthonormal.xy[1:, 1:])
    # K maps the centred part g to λg + drift, so the eigenfunction is g + drift / (λ − 1). Near λ = 1 any constant
    # may be added, and that quotient is noise over noise: there the function stays centred.
    drift = orthonormal.xy[0] @ vectors
    error = misfits(orthonormal, values, vectors)
    distance = np.abs(values - 1)
    determined = (np.abs(drift) > 4 * error / np.sqrt(orthonormal.count)) & (np.abs(drift) < 100 * distance)
    determined &= distance > 1e-9
    determined = (determined & (distance > np.minimum(error, 0.02))) | (distance > 0.05)
    vectors[0, determined] = drift[determined] / (values[determined] - 1)
    return values, vectors / np.linalg.norm(vectors, axis=0)


def canonical_phases(overlaps: ndarray) -> ndarray:
    """Return the unit factor for each function that makes its first large overlap with some probes positive.

    ``overlaps`` is (probes, m). Taking the first large one, not the largest, keeps near-ties from flipping the choice.
    """
    size = np.abs(overlaps)
    chosen = overlaps[np.argmax(size >= 0.4 * size.max(axis=0), axis=0), np.arange(size.shape[1])]
    return np.where(chosen == 0, 1, chosen.conj() / np.maximum(np.abs(chosen), 1e-300))
