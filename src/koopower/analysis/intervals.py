"""Confidence intervals of eigenvalues, by a bootstrap over blocks of the training pairs."""

import numpy as np
import torch
from numpy import ndarray

from koopower.data.pairs import Pairs
from koopower.linalg.bases import leading_directions, least_squares
from koopower.linalg.moments import Moments
from koopower.model.modes import Interval, period, timescale
from koopower.networks.eigenfunctions import Eigenfunctions

LEVEL = 0.9
RESAMPLES = 400
SAMPLE, SAMPLE_VALUES = 20_000, 2**22
MOST_OTHERS = 128
CLOSE = 0.01  # an eigenvalue of the complement within this distance is a twin of the mode, not a source of error


def resampled_eigenvalues(functions: Eigenfunctions, eigenvalues: ndarray, pairs: Pairs) -> tuple[ndarray, ndarray]:
    """Return (RESAMPLES, m) eigenvalues, each to first order in the change of sample, and m condition numbers.

    With g an eigenfunction and ψ the left one, that is the change in ⟨ψ, g∘F⟩ / ⟨ψ, g⟩. Putting g for ψ would hold
    only for reversible dynamics, and can make the interval ten times too narrow.
    """
    both = functions.recombined(np.hstack([functions.coefficients, _left_functions(functions, eigenvalues, pairs)]))

    def sums(chunk: tuple[ndarray, ndarray]) -> ndarray:
        (right, left), (later, _) = (np.hsplit(both.values(side), 2) for side in chunk)
        products = (left, right), (left, later), (left, left), (right, right)
        return np.array([(first.conj() * second).sum(axis=0) for first, second in products])

    # Blocks of a trajectory must be long against the rows that neighbouring pairs share.
    count = int(np.clip(len(pairs) // (4 * (pairs.shift + pairs.delays)), 10, 40)) if pairs.shift else 200
    blocks = np.array([sum(map(sums, block.chunks())) for block in pairs.blocks(min(count, len(pairs)))])
    overlap, carried, left_size, right_size = blocks.sum(axis=0)
    overlap = np.where(overlap == 0, 1, overlap)
    influence = (blocks[:, 1] - carried / overlap * blocks[:, 0]) / overlap
    shifts = (
        np.random.default_rng(0).multinomial(len(blocks), np.full(len(blocks), 1 / len(blocks)), RESAMPLES) @ influence
    )
    shifts[:, 0] = 0
    conditions = np.sqrt(np.abs(left_size * right_size)) / np.abs(overlap)
    return eigenvalues + np.where(eigenvalues.imag == 0, shifts.real, shifts), conditions


@torch.no_grad()
def _left_functions(functions: Eigenfunctions, eigenvalues: ndarray, pairs: Pairs) -> ndarray:
    """Return the coefficients of the left eigenfunctions, within the span of the features that the modes use."""
    modes, m = functions.coefficients.copy(), len(eigenvalues)
    used = np.flatnonzero(modes.any(axis=1))
    modes[:, 0] = np.eye(len(modes))[0]  # the exact constant stands in for g₀
    now, later = (
        np.pad(
            functions.network(functions.encoder(torch.from_numpy(side))).numpy(), ((0, 0), (1, 0)), constant_values=1
        )
        for side in pairs.sample(min(SAMPLE, SAMPLE_VALUES // len(modes)))
    )
    others = np.eye(len(modes))[:, used]
    if len(used) > MOST_OTHERS:
        others = others @ leading_directions(now[:, used], MOST_OTHERS)
    # In the basis of the modes and an orthonormal complement, the operator is block triangular.
    span = np.hstack([modes, others])
    moments = Moments.of(now @ span, later @ span) if len(used) > MOST_OTHERS else Moments.of(now, later).project(span)
    rest = np.vstack([-least_squares(moments.xx[:m, :m], moments.xx[:m, m:]), np.eye(others.shape[1])])
    sizes, directions = np.linalg.eigh(moments.project(rest).xx)
    clear = sizes > 1e-11 * np.abs(moments.xx).max()
    basis = np.hstack([np.eye(len(rest), m), rest @ directions[:, clear] / np.sqrt(sizes[clear])])
    moments = moments.project(basis)
    operator, same = least_squares(moments.xx, moments.xy), np.eye(clear.sum())
    left = np.eye(len(operator), m, dtype=complex)
    for j, value in enumerate(eigenvalues):
        gap = value * same - operator[m:, m:]
        left[m:, j] = np.linalg.solve(gap @ gap.conj().T + CLOSE**2 * same, gap @ operator[j, m:].conj())
    return span @ basis @ least_squares(moments.xx, left)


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
