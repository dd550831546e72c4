"""Confidence intervals of eigenvalues, by a bootstrap over blocks of the training pairs."""

import numpy as np
from numpy import ndarray

from koopower.data.pairs import Pairs
from koopower.linalg.moments import Moments
from koopower.model.modes import Interval, period, timescale

LEVEL = 0.9
RESAMPLES = 400


def block_count(pairs: Pairs, modes: int) -> int:
    """Blocks of a trajectory must be long against the rows that neighbouring pairs share."""
    if not pairs.shift:
        return 200 if modes < 32 else 40
    return int(np.clip(len(pairs) // (4 * (pairs.shift + pairs.delays)), 10, 40))


def resampled_eigenvalues(blocks: list[Moments], eigenvalues: ndarray) -> ndarray:
    """Return (RESAMPLES, m) eigenvalues, from block moments of [1, g₀, g₁, …], with the eigenfunctions held fixed.

    In the basis of the eigenfunctions, the diagonal of a resampled operator is its spectrum to first order.
    """
    used = np.ix_(*[[0, *range(2, len(eigenvalues) + 1)]] * 2)  # the exact constant stands in for g₀
    sums = np.array([(block.xx[used] * block.count, block.xy[used] * block.count) for block in blocks])
    weights = np.random.default_rng(0).multinomial(len(blocks), np.full(len(blocks), 1 / len(blocks)), RESAMPLES)
    spectra = []
    for part in np.array_split(np.vstack([np.ones(len(blocks)), weights]), 1 + len(eigenvalues) ** 2 // 1000):
        xx, xy = np.tensordot(part, sums, axes=1).swapaxes(0, 1)
        jitter = 1e-14 * xx[:, :1, :1].real * np.eye(len(eigenvalues))
        spectra.append(np.diagonal(np.linalg.solve(xx + jitter, xy), axis1=1, axis2=2))
    whole, *resampled = np.concatenate(spectra)
    shifts = np.array(resampled) - whole
    shifts[:, 0] = 0
    return eigenvalues + np.where(eigenvalues.imag == 0, shifts.real, shifts)


def intervals(eigenvalue: complex, resampled: ndarray, step: float) -> dict[str, Interval]:
    def ends(values: ndarray) -> tuple[float, float]:
        low, high = np.quantile(values, [(1 - LEVEL) / 2, (1 + LEVEL) / 2])
        return float(low), float(high)

    small, large = ends(np.abs(resampled))
    slow, fast = ends(
        abs(np.angle(eigenvalue)) + np.angle(resampled * np.conj(eigenvalue)) * (-1 if eigenvalue.imag < 0 else 1)
    )
    if not eigenvalue.imag:
        slow = fast = abs(np.angle(eigenvalue))
    return {
        "real": ends(resampled.real),
        "imag": ends(resampled.imag),
        "modulus": (small, large),
        "period": (period(min(fast, np.pi), step), period(max(slow, 0), step)),
        "timescale": (timescale(small, step), timescale(large, step)),
    }
