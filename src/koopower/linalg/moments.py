"""Second moments of a set of functions at states and successors, and what follows from them alone."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.special
from numpy import ndarray

LEAST_VARIANCE = 1e-24  # that of rounding, in a function of unit norm

TINY = 1e-300
FALSE_ALARMS = 0.0027  # the one level of significance: three standard errors for a single test
BATCHES = 12  # enough to estimate a spread from, and each as long as possible


@dataclass(frozen=True)
class Moments:
    """With rows f(x) of k functions: xx = E f(x)ᴴ f(x), xy = E f(x)ᴴ f(x⁺), yy = E f(x⁺)ᴴ f(x⁺), each (k, k).

    Function 0 is the constant 1, so row 0 holds the means.
    """

    xx: ndarray
    xy: ndarray
    yy: ndarray
    count: int

    @classmethod
    def of(cls, now: ndarray, later: ndarray) -> "Moments":
        """From the (n, k) values at states and at successors."""
        count, left = len(now), now.conj().T
        return cls(left @ now / count, left @ later / count, later.conj().T @ later / count, count)

    @classmethod
    def of_sums(cls, sums: ndarray) -> "Moments":
        """From the (2k, 2k) sums of products of the real values at states and at successors, side by side."""
        means, size = sums / sums[0, 0], len(sums) // 2
        return cls(means[:size, :size], means[:size, size:], means[size:, size:], round(sums[0, 0]))

    def project(self, basis: ndarray) -> "Moments":
        """Return the moments of the functions f @ basis."""
        left = basis.conj().T
        return Moments(left @ self.xx @ basis, left @ self.xy @ basis, left @ self.yy @ basis, self.count)

    def centering(self) -> ndarray:
        """Return the (k, k) map that keeps the constant and takes from each other function its mean at the states."""
        basis = np.eye(len(self.xx), dtype=self.xx.dtype)
        basis[0, 1:] = -self.xx[0, 1:]
        return basis


def bilinear(left: ndarray, matrix: ndarray, right: ndarray) -> ndarray:
    """Return uᴴ M v for each column u of ``left`` and the same column v of ``right``."""
    return np.einsum("ij,ij->j", left.conj(), matrix @ right)


def quadratic(matrix: ndarray, vectors: ndarray) -> ndarray:
    """Return vᴴ M v for each column v."""
    return bilinear(vectors, matrix, vectors)


def variances(moments: Moments, vectors: ndarray) -> ndarray:
    """Return the variance at the states of each function g = f @ v."""
    return np.maximum(quadratic(moments.xx, vectors).real - np.abs(moments.xx[0] @ vectors) ** 2, TINY)


def explained_shares(moments: Moments, predictors: ndarray, vectors: ndarray) -> ndarray:
    """Return R², within [0, 1], of each f(x) @ p as a prediction of f(x⁺) @ v, for real columns p and v."""
    squares = quadratic(moments.yy, vectors)
    errors = squares - 2 * bilinear(predictors, moments.xy, vectors) + quadratic(moments.xx, predictors)
    spreads = (squares - (moments.xy[0] @ vectors) ** 2).clip(min=TINY)  # rounding can make that of a constant negative
    return 1 - errors.clip(0, spreads) / spreads


def misfits(moments: Moments, eigenvalues: ndarray, vectors: ndarray) -> ndarray:
    """Return ‖g∘F − λg‖ for each g = f @ v."""
    squares = (
        quadratic(moments.yy, vectors).real
        - 2 * (eigenvalues.conj() * quadratic(moments.xy, vectors)).real
        + np.abs(eigenvalues) ** 2 * quadratic(moments.xx, vectors).real
    )
    return np.sqrt(np.abs(squares))


def residuals(moments: Moments, eigenvalues: ndarray, vectors: ndarray) -> ndarray:
    """Return ‖g∘F / λ − g‖ / std(g) for each g = f @ v, with ‖g‖ in place of std(g) for the first, the constant."""
    spread = variances(moments, vectors)
    spread[0] = quadratic(moments.xx, vectors[:, :1]).real[0]
    found = misfits(moments, eigenvalues, vectors) / np.maximum(np.abs(eigenvalues), 1e-12) / np.sqrt(spread)
    found[1:] = np.maximum(found[1:], 1e-8)  # differences of squares cannot show less
    return found


def mean_and_error(terms: ndarray) -> tuple[ndarray, ndarray]:
    """Return the mean of each column of (n, m) terms, and its standard error.

    The error is the larger of that for independent rows and that from the means of long batches, which allows for
    correlation between neighbouring rows.
    """
    batches = np.array_split(terms, min(len(terms), BATCHES))
    means = np.array([batch.mean(axis=0) for batch in batches])
    correlated = means.std(axis=0) / np.sqrt(max(len(means) - 1, 1))
    independent = terms.std(axis=0) / np.sqrt(len(terms))
    return terms.mean(axis=0), np.maximum(correlated, independent)


def standard_error(influences: ndarray) -> float:
    """Return that of a sum, from the independent parts that move it, widened for a 90% interval if they are few."""
    freedom = max(len(influences) - 1, 1)
    return float(student_widening(freedom) * np.linalg.norm(influences) * np.sqrt(len(influences) / freedom))


@cache
def student_widening(freedom: int) -> float:
    """Return the factor on a standard error, estimated with so few degrees of freedom, for a 90% interval."""
    return float(scipy.special.stdtrit(freedom, 0.95) / scipy.special.ndtri(0.95))


@cache
def significant(tests: float = 1) -> float:
    """Return the standard errors that a result needs if it is the best of so many ``tests`` (Bonferroni)."""
    return float(-scipy.special.ndtri(FALSE_ALARMS / 2 / max(tests, 1)))
