"""Basins and metastable sets: where the modes near 1 are nearly constant."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.linalg.bases import whitening_map
from koopower.model.modes import Mode, partners
from koopower.model.sets import SetKind, Sets, barycentric, coordinates, with_constant

# The share of variance left within the clusters, in the worst direction. Halving a uniform or a normal
# distribution leaves 0.25 or 0.36, and the values of a sine wave 0.19.
CRISP = 0.15
VERY_CRISP = 0.05
FEW_RELAXATIONS = 20  # of the slowest mode, in the whole recording
LEAST_SHARE = 0.005  # of the states; a smaller cluster is taken for outliers
LEAST_STAYING = 0.6  # of a set's states after a step; an arbitrary half keeps 0.5
SLOW = 0.5  # Re λ of a mode that more than halves in a step cannot be metastable
BASIN_DISTANCES = 1e-6, 0.05  # |1 − λ| that rounding always excuses, and that no residual does
ROUNDING = 1e-6
CLOSED_DECAY = 0.01  # in a step; recorded sets that are never left are basins if their modes decay less
POINTS_PER_CLUSTER = 10
K_MEANS_STEPS = 12  # crisp clusters settle in a few
RANK_TOLERANCE = 1e-9
LEAST_NORM = 1e-300


@dataclass(frozen=True)
class _Partition:
    """n states in k sets: the sets' (k, k − 1) corners, each state's label, and whether its successor has the same."""

    corners: ndarray
    labels: ndarray
    stayed: ndarray

    @property
    def members(self) -> list[ndarray]:
        """For each set, (n,) booleans."""
        return [self.labels == i for i in range(len(self.corners))]


def find_sets(
    modes: list[Mode], mixing: list[float], states: ndarray, now: ndarray, later: ndarray, dataset: Dataset
) -> Sets | None:
    """Return the most sets that the slow modes tell apart crisply, from their (n, m) values ``now`` and ``later``.

    ``mixing`` has what noise or chaos adds to each mode in a step.
    """
    noisy, step = dataset.noisy, dataset.schema.step
    eigenvalues = np.array([mode.eigenvalue for mode in modes])
    slow = [j for j in range(1, len(modes)) if _near_one(modes[j], mixing[j], noisy)]
    slow.sort(key=lambda j: abs(1 - eigenvalues[j]))
    # Rounding can split a repeated eigenvalue into a conjugate pair, which gives a real and an imaginary part.
    imaginary = partners(eigenvalues)

    for count in range(len(slow), 0, -1):
        parts = [(j, int(imaginary[j])) for j in slow[:count]]
        # A random walk lingers here and there too, so a few long stays count only if they are far crisper.
        seldom = (1 - abs(eigenvalues[slow[0]])) * dataset.count < FEW_RELAXATIONS and bool(dataset.train.shift)
        partition = _partition(coordinates(now, parts), coordinates(later, parts), VERY_CRISP if seldom else CRISP)
        if partition is None:
            continue
        decays = -np.log(np.abs(eigenvalues[slow[:count]]).clip(max=1))
        kind = _kind(partition, decays, noisy)
        if kind == SetKind.BASINS or all(_decays_by_mixing(modes[j], mixing[j]) for j in slow[:count]):
            return _described(partition, parts, kind, states, decays / step)
    return None


def _near_one(mode: Mode, mixing: float, noisy: bool | None) -> bool:
    if not mode.trusted or mode.oscillates:
        return False
    if noisy is False:  # a basin's mode does not decay at all, as far as its residual can tell
        return bool(abs(1 - mode.eigenvalue) <= np.clip(2 * mode.residual, *BASIN_DISTANCES))
    may_last = (mode.intervals["modulus"][1] or 0) >= 1 - ROUNDING
    return mode.eigenvalue.real > SLOW and (may_last or _decays_by_mixing(mode, mixing))


def _decays_by_mixing(mode: Mode, mixing: float) -> bool:
    """Jumps between sets give mixing² ≈ 2 (1 − |λ|). A mode that decays with far less belongs to a transient."""
    return mixing**2 + ROUNDING > (1 - abs(mode.eigenvalue)) / 4


def _partition(now: ndarray, later: ndarray, crisp: float) -> _Partition | None:
    """Split (n, k − 1) points into k crisp sets that their successors mostly stay in, or return None."""
    corners = _corners(now, crisp)
    if corners is None:
        return None
    labels = barycentric(now, corners).argmax(axis=1)
    later_labels = barycentric(later, corners).argmax(axis=1)
    partition = _Partition(corners, labels, stayed=labels == later_labels)
    for members in partition.members:
        if members.mean() < LEAST_SHARE or partition.stayed[members].mean() < LEAST_STAYING:
            return None
    return partition


def _kind(partition: _Partition, decays: ndarray, noisy: bool | None) -> SetKind:
    """A simulator has basins unless it has noise. Of a recording, only the data can tell."""
    never_left = partition.stayed.all() and decays.max() < CLOSED_DECAY
    closed = never_left if noisy is None else not noisy
    return SetKind.BASINS if closed else SetKind.METASTABLE


def _described(
    partition: _Partition, parts: list[tuple[int, int]], kind: SetKind, states: ndarray, rates: ndarray
) -> Sets:
    """Number the sets by their mean states, so that labels do not depend on the seed."""
    members = partition.members
    order = sorted(range(len(members)), key=lambda i: tuple(states[members[i]].mean(axis=0)))
    corners = partition.corners[order]
    shares = [float(members[i].mean()) for i in order]
    if kind == SetKind.BASINS:
        return Sets(kind, parts, corners.tolist(), shares, [None] * len(order))
    return Sets(kind, parts, corners.tolist(), shares, _residence_times(corners, rates))


def _corners(points: ndarray, crisp: float) -> ndarray | None:
    """Return the medians of d + 1 crisp clusters of (n, d) points, or None if they do not fall into such."""
    count = points.shape[1] + 1
    covariance = np.atleast_2d(np.cov(points.T))
    white = (points - points.mean(axis=0)) @ whitening_map(covariance, RANK_TOLERANCE)
    if white.shape[1] < count - 1 or len(points) < POINTS_PER_CLUSTER * count:
        return None
    labels = _crisp_clusters(white, _largest_simplex(white), crisp)
    if labels is None:
        return None
    return np.array([np.median(points[labels == i], axis=0) for i in range(count)])


def _largest_simplex(points: ndarray) -> ndarray:
    """Pick d + 1 of (n, d) centred points, outliers aside, each the furthest from the span of those before it."""
    radii = np.linalg.norm(points, axis=1)
    core = points[radii <= np.quantile(radii, 1 - LEAST_SHARE / 2)]
    chosen = [_longest(core)]
    rest = core - core[chosen[0]]
    for _ in range(points.shape[1]):
        chosen.append(_longest(rest))
        edge = rest[chosen[-1]]
        direction = edge / max(np.linalg.norm(edge), LEAST_NORM)
        rest = rest - np.outer(rest @ direction, direction)
    return core[chosen]


def _longest(vectors: ndarray) -> int:
    return int(np.linalg.norm(vectors, axis=1).argmax())


def _crisp_clusters(white: ndarray, centers: ndarray, crisp: float) -> ndarray | None:
    """Return the (n,) labels of k-means from ``centers``, or None if a cluster empties or they are not crisp."""
    count = len(centers)
    for _ in range(K_MEANS_STEPS):
        distances = (centers**2).sum(axis=1) - 2 * white @ centers.T  # squared, up to a constant in each row
        labels = distances.argmin(axis=1)
        if len(np.unique(labels)) < count:
            return None
        centers = np.array([white[labels == i].mean(axis=0) for i in range(count)])
    within = white - centers[labels]
    widest_variance = np.linalg.eigvalsh(within.T @ within / len(within))[-1]
    return None if widest_variance > crisp else labels


def _residence_times(corners: ndarray, rates: ndarray) -> list[float | None]:
    """Return −1 / Qᵢᵢ for the generator Q = −V diag(0, rates) V⁻¹, where V has the modes' values on the sets."""
    vectors = with_constant(corners)
    generator = -(vectors * [0, *rates]) @ np.linalg.inv(vectors)
    leaving_rates = -np.diag(generator)
    return [float(1 / rate) if rate > 0 else None for rate in leaving_rates]
