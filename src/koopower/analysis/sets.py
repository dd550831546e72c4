"""Basins and metastable sets: where the modes near 1 are nearly constant."""

import numpy as np
from numpy import ndarray

from koopower.linalg.bases import whitening_map
from koopower.model.modes import Mode, Sets, barycentric, coordinates, partners

# The share of variance left within the clusters, in the worst direction. Halving a uniform or a normal
# distribution leaves 0.25 or 0.36, and the values of a sine wave 0.19.
CRISP = 0.15
LEAST_SHARE = 0.005


def find_sets(
    modes: list[Mode], states: ndarray, now: ndarray, later: ndarray, noisy: bool | None, step: float
) -> Sets | None:
    """Return the most sets that the slow modes tell apart crisply, from their values at states and successors."""
    slow = [j for j, mode in enumerate(modes) if j and _near_one(mode, noisy)]
    slow.sort(key=lambda j: abs(1 - modes[j].eigenvalue))
    for count in range(len(slow), 0, -1):
        # Rounding can split a repeated eigenvalue into a conjugate pair, which gives a real and an imaginary part.
        parts = [[j, int(partners([mode.eigenvalue for mode in modes])[j])] for j in slow[:count]]
        points = coordinates(now, parts)
        if (corners := _corners(points)) is None:
            continue
        labels = barycentric(points, corners).argmax(axis=1)
        stayed = labels == barycentric(coordinates(later, parts), corners).argmax(axis=1)
        members = [labels == i for i in range(len(corners))]
        if (
            min(member.mean() for member in members) < LEAST_SHARE
            or min(stayed[member].mean() for member in members) < 0.6
        ):
            continue
        order = sorted(range(len(corners)), key=lambda i: tuple(states[members[i]].mean(axis=0)))
        rates = np.log(np.abs([modes[j].eigenvalue for j in slow[:count]]).clip(max=1)) / step
        closed = noisy is False or (noisy is None and stayed.all() and rates.min() * step > -0.01)
        times: list[float | None] = [None] * len(order) if closed else _residence_times(corners[order], rates)
        return Sets(
            "basins" if closed else "metastable sets",
            parts,
            corners[order].tolist(),
            [float(members[i].mean()) for i in order],
            times,
        )
    return None


def _near_one(mode: Mode, noisy: bool | None) -> bool:
    if not mode.trusted or mode.oscillates:
        return False
    if noisy is False:  # a basin's mode does not decay at all, as far as its residual can tell
        return abs(1 - mode.eigenvalue) <= np.clip(2 * mode.residual, 1e-6, 0.05)
    # A recorded mode that decays without noise belongs to a transient, however it is distributed.
    return mode.eigenvalue.real > 0.5 and mode.residual**2 + 1e-6 > (1 - abs(mode.eigenvalue)) / 4


def _corners(points: ndarray) -> ndarray | None:
    """Return the medians of d + 1 crisp clusters of (n, d) points, or None if they do not fall into such."""
    count = points.shape[1] + 1
    white = (points - points.mean(axis=0)) @ whitening_map(np.atleast_2d(np.cov(points.T)), 1e-9)
    if white.shape[1] < count - 1 or len(points) < 10 * count:
        return None
    # Start from the corners of the largest simplex among the points, outliers aside.
    radius = np.linalg.norm(white, axis=1)
    core = white[radius <= np.quantile(radius, 1 - LEAST_SHARE / 2)]
    chosen = [int(np.linalg.norm(core, axis=1).argmax())]
    rest = core - core[chosen[0]]
    for _ in range(count - 1):
        chosen.append(int(np.linalg.norm(rest, axis=1).argmax()))
        direction = rest[chosen[-1]] / max(np.linalg.norm(rest[chosen[-1]]), 1e-300)
        rest = rest - np.outer(rest @ direction, direction)
    centers = core[chosen]
    for _ in range(12):
        labels = ((centers**2).sum(axis=1) - 2 * white @ centers.T).argmin(axis=1)
        if len(np.unique(labels)) < count:
            return None
        centers = np.array([white[labels == i].mean(axis=0) for i in range(count)])
    within = white - centers[labels]
    if np.linalg.eigvalsh(within.T @ within / len(within))[-1] > CRISP:
        return None
    return np.array([np.median(points[labels == i], axis=0) for i in range(count)])


def _residence_times(corners: ndarray, rates: ndarray) -> list[float | None]:
    """Return −1 / Qᵢᵢ for the generator Q of jumps between sets, whose eigenvectors are the modes' values on them."""
    vectors = np.column_stack([np.ones(len(corners)), corners])
    leaving = -np.diag(vectors * [0, *rates] @ np.linalg.inv(vectors))
    return [float(1 / rate) if rate > 0 else None for rate in leaving]
