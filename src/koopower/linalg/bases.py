"""Orthonormal bases, ridge regression and angles between subspaces, under <f, g> = mean(f conj(g))."""

import numpy as np
from numpy import ndarray

RANK_TOLERANCE = 1e-13
DIRECTION_SAMPLE = 2000
ROUNDING = 1e-12  # of a column's size; a smaller spread is none


def orthonormalizing_map(gram: ndarray) -> ndarray:
    """Return the upper-triangular T = R⁻¹ of the QR factorisation of values whose Gram matrix is ``gram``.

    The columns of ``values @ T`` are orthonormal. T has a positive diagonal, which makes it unique, so that
    targets do not flip sign between iterations.
    """
    jitter = RANK_TOLERANCE * np.diag(np.diag(gram).real)
    return np.linalg.inv(np.linalg.cholesky(gram + jitter)).conj().T


def whitening_map(gram: ndarray, tolerance: float = RANK_TOLERANCE) -> ndarray:
    """Return a (k, rank) map W with Wᴴ gram W = I, leaving out directions that are rounding noise."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > tolerance * max(values[-1], 0.0)
    return vectors[:, kept] / np.sqrt(values[kept])


def least_squares(gram: ndarray, cross: ndarray) -> ndarray:
    """Solve ``gram @ w = cross`` within the numerical range of ``gram``."""
    whitening = whitening_map(gram)
    return whitening @ (whitening.conj().T @ cross)


def real_span(vectors: ndarray, gram: ndarray) -> ndarray:
    """Return an orthonormal real basis, by QR, of the real and imaginary parts of the (k, r) ``vectors``."""
    parts = np.ascontiguousarray(vectors, dtype=complex).view(float)
    parts = parts[:, parts.any(axis=0)]
    return parts @ orthonormalizing_map(parts.T @ gram @ parts)


def subspace_distance(first: ndarray, second: ndarray) -> float:
    """Return the sine of the largest principal angle between the column spans of two (n, ·) arrays.

    Of spans of unequal dimension, it tells how far the smaller lies outside the larger.
    """
    cosines = np.linalg.svd(np.linalg.qr(first)[0].conj().T @ np.linalg.qr(second)[0], compute_uv=False)
    return float(np.sqrt(max(0.0, 1 - cosines.min() ** 2)))


def leading_directions(values: ndarray, count: int) -> ndarray:
    """Return the (d, count) principal directions of (n, d) ``values``, in time linear in d."""
    values = values - values.mean(axis=0)
    sketch = np.random.default_rng(0).standard_normal((values.shape[1], min(count + 8, values.shape[1])))
    for _ in range(2):
        sketch = np.linalg.qr(values.T @ (values @ sketch))[0]
    projected = values @ sketch
    return sketch @ np.linalg.eigh(projected.T @ projected)[1][:, ::-1][:, :count]


def standardized(values: ndarray) -> ndarray:
    """Return the columns that vary, with zero mean and unit spread."""
    spread = values.std(axis=0)
    varying = spread > ROUNDING * np.abs(values).max(axis=0)
    centered = values - values.mean(axis=0)
    return centered[:, varying] / spread[varying]


def compressed(values: ndarray, most: int) -> ndarray:
    """Return the columns, or their ``most`` leading principal components if there are more."""
    if values.shape[1] <= most:
        return values
    chosen = np.random.default_rng(0).permutation(len(values))[:DIRECTION_SAMPLE]
    return values @ leading_directions(values[chosen], most)


def with_constant(columns: ndarray) -> ndarray:
    """Return (n, 1 + k): a column of ones, and then the (n, k) ``columns``."""
    return np.column_stack([np.ones(len(columns)), columns])


def fitted(known: ndarray, targets: ndarray) -> ndarray:
    """Return the regression of the ``targets`` on a constant and what is ``known``."""
    design = with_constant(known)
    return design @ least_squares(design.T @ design, design.T @ targets)
