"""Basins and metastable sets: where the modes near 1 are nearly constant."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy import ndarray

from koopower.analysis.kinetics import kinetics
from koopower.data.dataset import Dataset
from koopower.data.pairs import CHUNK_VALUES, Pairs
from koopower.estimation.tracks import Track
from koopower.linalg.bases import whitening_map
from koopower.model.modes import Mode, partners
from koopower.model.sets import SetKind, Sets, barycentric, coordinates
from koopower.networks.eigenfunctions import Eigenfunctions

# The share of variance left within the clusters, in the worst direction. Halving a uniform or a normal
# distribution leaves 0.25 or 0.36, and the values of a sine wave 0.19.
CRISP = 0.15
VERY_CRISP = 0.05
BAND, VALLEY = 0.15, 0.25  # of a membership, and of the states in two such bands; a sine wave gives 0.55
FEW_RELAXATIONS = 20  # of the slowest mode, in the whole recording
FEWEST_STATES = 20  # a smaller cluster is taken for outliers
MOST_PAIRS, MOST_VALUES, PIECES = 2**18, 2**26, 64
LEAST_STAYING = 0.6  # of a set's states after a step; an arbitrary half keeps 0.5
SLOW = 0.5  # Re λ of a mode that more than halves in a step cannot be metastable
BASIN_DISTANCES = 1e-6, 0.05  # |1 − λ| that rounding always excuses, and that no residual does
ROUNDING = 1e-6
CLOSED_DECAY = 0.01  # in a step; recorded sets that are never left are basins if their modes decay less
ORDERING_STATES = 10_000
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


def find_sets(modes: list[Mode], mixing: list[float], functions: Eigenfunctions, dataset: Dataset) -> Sets | None:
    """Return the most sets that the slow modes tell apart crisply. ``mixing`` is what noise adds to each in a step."""
    noisy, step = dataset.noisy, dataset.schema.step
    eigenvalues = np.array([mode.eigenvalue for mode in modes])
    slow = [j for j in range(1, len(modes)) if _near_one(modes[j], mixing[j], noisy)]
    slow.sort(key=lambda j: abs(1 - eigenvalues[j]))
    if not slow:
        return None
    pairs = _thinned(dataset.whole or dataset.train)
    track = Track.of(functions, pairs)
    # A random walk lingers here and there too, so a few long stays count only if they are far crisper.
    seldom = (1 - abs(eigenvalues[slow[0]])) * dataset.count < FEW_RELAXATIONS and bool(dataset.train.shift)
    # Rounding can split a repeated eigenvalue into a conjugate pair, which gives a real and an imaginary part.
    imaginary = partners(eigenvalues)

    for count in range(len(slow), 0, -1):
        parts = [(j, int(imaginary[j])) for j in slow[:count]]
        points = coordinates(track.values, parts)
        partition = _partition(points[track.starts], points[track.starts + track.shift], seldom)
        if partition is None:
            continue
        sets = _basins(partition, parts, pairs)
        if noisy is False:
            return sets
        found = kinetics(track, sets, eigenvalues, step, spacing=step / max(pairs.shift, 1))
        mixes = all(_decays_by_mixing(modes[j], mixing[j]) for j in slow[:count])
        if noisy is None and partition.stayed.all() and np.abs(eigenvalues[slow[:count]]).min() > 1 - CLOSED_DECAY:
            return replace(sets, kinetics=found)
        if mixes or not np.any(found.rates):
            return replace(sets, kind=SetKind.METASTABLE, residence_times=found.residence_times, kinetics=found)
    return None


def _thinned(pairs: Pairs) -> Pairs:
    """Return the pairs, or evenly spaced pieces of them if they are too many."""
    every = -(-len(pairs) // min(MOST_PAIRS, MOST_VALUES // pairs.dimension))
    return pairs if every == 1 else reduce(Pairs.joined, pairs.blocks(PIECES * every)[::every])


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


def _partition(now: ndarray, later: ndarray, seldom: bool) -> _Partition | None:
    """Split (n, k − 1) points into k crisp sets that their successors mostly stay in, or return None."""
    corners = _corners(now, seldom)
    if corners is None:
        return None
    labels = barycentric(now, corners).argmax(axis=1)
    later_labels = barycentric(later, corners).argmax(axis=1)
    partition = _Partition(corners, labels, stayed=labels == later_labels)
    for members in partition.members:
        if members.sum() < FEWEST_STATES or partition.stayed[members].mean() < LEAST_STAYING:
            return None
    return partition


def _basins(partition: _Partition, parts: list[tuple[int, int]], pairs: Pairs) -> Sets:
    """Number the sets by their mean states, so that labels do not depend on the seed."""
    members = [np.flatnonzero(own) for own in partition.members]
    most = max(1, min(ORDERING_STATES, CHUNK_VALUES // pairs.dimension))
    means = [tuple(pairs.take(own[:: 1 + len(own) // most])[0].mean(axis=0)) for own in members]
    order = sorted(range(len(members)), key=means.__getitem__)
    shares = [len(members[i]) / len(partition.labels) for i in order]
    return Sets(SetKind.BASINS, parts, partition.corners[order].tolist(), shares, [None] * len(order))


def _corners(points: ndarray, seldom: bool) -> ndarray | None:
    """Return the medians of d + 1 crisp clusters of (n, d) points, or None if they do not fall into such."""
    count = points.shape[1] + 1
    covariance = np.atleast_2d(np.cov(points.T))
    white = (points - points.mean(axis=0)) @ whitening_map(covariance, RANK_TOLERANCE)
    if white.shape[1] < count - 1 or len(points) < FEWEST_STATES * count:
        return None
    labels = _crisp_clusters(white, _largest_simplex(white), seldom)
    if labels is None:
        return None
    return np.array([np.median(points[labels == i], axis=0) for i in range(count)])


def _largest_simplex(points: ndarray) -> ndarray:
    """Pick d + 1 of (n, d) centred points, outliers aside, each the furthest from the span of those before it."""
    radii = np.linalg.norm(points, axis=1)
    core = points[radii <= np.sort(radii)[-FEWEST_STATES // 2]]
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


def _crisp_clusters(white: ndarray, centers: ndarray, seldom: bool) -> ndarray | None:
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
    crisp = widest_variance <= VERY_CRISP if seldom else widest_variance <= CRISP or _have_valleys(white, centers)
    return labels if crisp else None


def _have_valleys(points: ndarray, centers: ndarray) -> bool:
    """Whether far fewer states lie halfway to each set than at it. The blur of a large set can hide a small one's."""
    memberships = barycentric(points, centers)
    halfway, there = ((np.abs(memberships - level) < BAND).sum(axis=0) for level in (0.5, 1))
    return bool((halfway < VALLEY * there).all())
