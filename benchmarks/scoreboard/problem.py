"""A problem of the scoreboard: data, the exact answer, and how closely the data can give it."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy import ndarray

CLEAN_TOLERANCE = 0.02
NOISY_TOLERANCE = 0.1
STANDARD_ERRORS = 3


@dataclass(frozen=True)
class Problem:
    """``runs`` is (runs, rows, columns); runs of two rows are snapshot pairs.

    ``wanted`` are the eigenvalues to find, one for each conjugate pair, and ``spectrum`` all the true ones.
    ``tolerance`` is the eigenvalue error up to which a mode counts as found. ``m``, ``delays``, ``trend`` and
    ``which`` are what an expert would set. Other benchmarks use them, and the scoreboard does not.
    """

    runs: ndarray
    wanted: ndarray
    spectrum: ndarray
    m: int
    tolerance: float = CLEAN_TOLERANCE
    delays: int | str = 1
    trend: str = "none"
    which: str = "largest"


def error_scale(truth: ndarray) -> ndarray:
    """Return the unit of the eigenvalue error: |λ| |ln |λ|| + 0.1 |arg λ|, and at least 0.005."""
    modulus = np.abs(truth).clip(min=1e-300)
    decay = modulus * np.abs(np.log(modulus))
    return np.maximum(decay + 0.1 * np.abs(np.angle(truth)), 0.005)


def eigenvalue_errors(truth: ndarray, found: ndarray) -> ndarray:
    """Return the (true, found) table of eigenvalue errors."""
    return np.abs(truth[:, None] - found) / error_scale(truth)[:, None]


def modes_to_ask_for(wanted: ndarray) -> int:
    """Count the constant, each real eigenvalue, and both members of each conjugate pair."""
    return 1 + len(wanted) + int(np.count_nonzero(wanted.imag))


def products(principal: ndarray, degree: int = 8) -> ndarray:
    """Return the products of 1 to ``degree`` principal eigenvalues, by falling modulus."""
    powers = np.array([row for row in product(range(degree + 1), repeat=len(principal)) if 1 <= sum(row) <= degree])
    values = np.prod(np.asarray(principal, dtype=complex) ** powers, axis=1)
    values = np.where(np.abs(values.imag) < 1e-12, values.real, values)
    return values[np.argsort(-np.abs(values), kind="stable")]


def upper_half(values: ndarray) -> ndarray:
    """Keep one member of each conjugate pair."""
    values = np.asarray(values, dtype=complex)
    return values[values.imag >= 0]


def with_conjugates(values: ndarray) -> ndarray:
    """Add the other member of each conjugate pair."""
    return np.append(values, values[values.imag != 0].conj())


def noisy_tolerance(exact_functions: ndarray, wanted: ndarray) -> float:
    """Return the tolerance under noise, widened where even an oracle would miss it by sampling error.

    The oracle does least squares on the (rows, k) ``exact_functions``, which span the wanted eigenfunctions.
    """
    centered = exact_functions - exact_functions.mean(axis=0)
    now, later = centered[:-1], centered[1:]
    values, vectors = np.linalg.eig(np.linalg.lstsq(now, later)[0])
    right = now @ vectors
    left = np.linalg.pinv(right).T
    misses = later @ vectors - values * right
    standard_errors = np.linalg.norm(left * misses, axis=0)
    nearest = eigenvalue_errors(wanted, values).argmin(axis=1)
    sampling = STANDARD_ERRORS * standard_errors[nearest] / error_scale(wanted)
    return max(NOISY_TOLERANCE, float(sampling.max()))
