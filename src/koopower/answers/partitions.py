"""Crisp sets of states, in the values of the modes near 1."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy import ndarray

from koopower.answers.sets import SetKind, Sets, barycentric, coordinates
from koopower.data.dataset import Dataset
from koopower.data.pairs import CHUNK_VALUES, Pairs
from koopower.estimation.tracks import Track
from koopower.linalg.bases import whitening_map
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.spectrum.modes import partners

# The share of variance left within the clusters, in the worst direction. Halving a uniform or a normal
# distribution leaves 0.25 or 0.36, and the values of a sine wave 0.19.
CRISP = 0.15
VERY_CRISP = 0.05
BAND, VALLEY = 0.15, 0.25  # of a membership, and of the states in two such bands; a sine wave gives 0.55
FEW_RELAXATIONS = 20  # of the slowest mode, in the whole recording
FEWEST_STATES = 20  # a smaller cluster is taken for outliers
MOST_PAIRS, MOST_VALUES, PIECES = 2**18, 2**26, 64
LEAST_STAYING = 0.6  # of a set's states after a step; an arbitrary half keeps 0.5
ORDERING_STATES = 10_000
K_MEANS_STEPS = 12  # crisp clusters settle in a few
RANK_TOLERANCE = 1e-9
LEAST_NORM = 1e-300


@dataclass(frozen=True)
class Partition:
    """The states of n ``pairs`` in k ``sets``, with the (n,) labels of the states and of their successors."""

    sets: Sets
    pairs: Pairs
    track: Track
    labels: ndarray
    later_labels: ndarray


def partitions(
    functions: Eigenfunctions, eigenvalues: ndarray, slow: list[int], dataset: Dataset
) -> Iterator[Partition]:
    """Yield the crisp sets of all the ``slow`` modes, then of all but the furthest from 1, and so on."""
    if not slow:
        return
    slow = sorted(slow, key=lambda j: abs(1 - eigenvalues[j]))
    pairs = _thinned(dataset.whole or dataset.train)
    track = Track.of(functions, pairs)
    # A random walk lingers here and there too, so a few long stays count only if they are far crisper.
    seldom = (1 - abs(eigenvalues[slow[0]])) * dataset.count < FEW_RELAXATIONS and bool(dataset.train.shift)
    # Rounding can split a repeated eigenvalue into a conjugate pair, which gives a real and an imaginary part.
    imaginary = partners(eigenvalues)

    for count in range(len(slow), 0, -1):
        parts = [(j, int(imaginary[j])) for j in slow[:count]]
        if partition := _partition(parts, pairs, track, seldom):
            yield partition


def _thinned(pairs: Pairs) -> Pairs:
    """Return the pairs, or evenly spaced pieces of them if they are too many."""
    every = -(-len(pairs) // min(MOST_PAIRS, MOST_VALUES // pairs.dimension))
    return pairs if every == 1 else reduce(Pairs.joined, pairs.blocks(PIECES * every)[::every])


def _partition(parts: list[tuple[int, int]], pairs: Pairs, track: Track, seldom: bool) -> Partition | None:
    """Split the states into crisp sets that their successors mostly stay in, or return None."""
    points = coordinates(track.values, parts)
    corners = _corners(points[track.starts], seldom)
    if corners is None:
        return None
    every_label = barycentric(points, corners).argmax(axis=1)
    labels, later_labels = every_label[track.starts], every_label[track.starts + track.shift]
    members = [np.flatnonzero(labels == i) for i in range(len(corners))]
    for i, own in enumerate(members):
        if len(own) < FEWEST_STATES or np.mean(later_labels[own] == i) < LEAST_STAYING:
            return None

    order = _by_mean_state(members, pairs)
    shares = [len(members[i]) / len(labels) for i in order]
    sets = Sets(SetKind.BASINS, parts, corners[order].tolist(), shares, [None] * len(order))
    renumbered = np.argsort(order)
    return Partition(sets, pairs, track, renumbered[labels], renumbered[later_labels])


def _by_mean_state(members: list[ndarray], pairs: Pairs) -> list[int]:
    """Order the sets by their mean states, so that labels do not depend on the seed."""
    most = max(1, min(ORDERING_STATES, CHUNK_VALUES // pairs.dimension))
    means = [tuple(pairs.take(own[:: 1 + len(own) // most])[0].mean(axis=0)) for own in members]
    return sorted(range(len(members)), key=means.__getitem__)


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
    if seldom:
        return labels if widest_variance <= VERY_CRISP else None
    return labels if widest_variance <= CRISP or _have_valleys(white, centers) else None


def _have_valleys(points: ndarray, centers: ndarray) -> bool:
    """Whether far fewer states lie halfway to each set than at it. The blur of a large set can hide a small one's."""
    memberships = barycentric(points, centers)
    halfway, there = ((np.abs(memberships - level) < BAND).sum(axis=0) for level in (0.5, 1))
    return bool((halfway < VALLEY * there).all())
