"""Crisp sets of states in the values of the modes near 1, by the inner simplex algorithm of PCCA."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.cluster.vq import ClusterError, kmeans2

from koopower.answers.sets import CORE, SetKind, Sets, barycentric, coordinates
from koopower.data.dataset import Kind
from koopower.data.pairs import Pairs
from koopower.linalg.bases import whitening_map
from koopower.linalg.moments import TINY
from koopower.spectrum.eigenpairs import RANK_TOLERANCE, Spectrum
from koopower.spectrum.evaluation import SAMPLE
from koopower.spectrum.modes import partners

# The share of variance left within the clusters, in the worst direction. Halving a uniform or a normal
# distribution leaves 0.25 or 0.36, and the values of a sine wave 0.19.
CRISP, VERY_CRISP = 0.15, 0.05
BAND, VALLEY = 0.15, 0.25  # of a membership, and of the states in two such bands; a sine wave gives 0.55
FEW_RELAXATIONS = 20  # of the slowest mode, in the whole recording
FEWEST_STATES = 20  # a smaller cluster is taken for outliers
LEAST_STAYING = 0.6  # of a set's states after a step; an arbitrary half keeps 0.5


@dataclass(frozen=True)
class Transitions:
    """The (n,) labels ``before`` and ``after`` each of n pairs.

    A passage is given by the last pair that is settled in the set that it is ``leaving``, and the first in the one
    that it is ``entering``. So a visit that is shorter than a step is none.
    """

    before: ndarray
    after: ndarray
    leaving: ndarray
    entering: ndarray

    @classmethod
    def of(cls, sets: Sets, values: Pairs) -> "Transitions":
        indices = np.arange(len(values))
        now, later = map(sets.memberships, values.take(indices))
        before, after, (runs, _) = now.argmax(axis=1), later.argmax(axis=1), values.locate(indices)
        settled = np.flatnonzero((before == after) & (now.max(axis=1) > CORE) & bool(values.shift))
        passes = (np.diff(runs[settled]) == 0) & (np.diff(before[settled]) != 0)
        return cls(before, after, settled[:-1][passes], settled[1:][passes])


@dataclass(frozen=True)
class Partition:
    """Some ``sets``, and the ``transitions`` among them of all the pairs that an estimate may use."""

    sets: Sets
    transitions: Transitions


def partition(spectrum: Spectrum, modes: tuple[int, ...]) -> Partition | None:
    """Split the states into one crisp set more than there are ``modes``, if their successors mostly stay in those."""
    series, values = spectrum.series, spectrum.series.values.usable
    # Rounding can split a repeated eigenvalue into a conjugate pair, which gives a real and an imaginary part.
    parts = [(j, int(partners(spectrum.eigenvalues)[j])) for j in modes]
    # A random walk lingers here and there too, so a few long stays count only if they are far crisper.
    relaxations = (1 - abs(spectrum.eigenvalues[modes[0]])) * series.dataset.count
    seldom = relaxations < FEW_RELAXATIONS and series.dataset.kind is Kind.TRAJECTORIES
    points = coordinates(values.take(np.arange(len(values)))[0], parts)
    corners = _corners(points, seldom)
    if corners is None:
        return None
    labels = barycentric(points, corners).argmax(axis=1)
    members = [np.flatnonzero(labels == i) for i in range(len(corners))]
    if min(map(len, members)) < FEWEST_STATES:
        return None
    order = _by_mean_state(members, series.states.usable)
    shares = [len(members[i]) / len(labels) for i in order]
    sets = Sets(SetKind.METASTABLE, parts, corners[order].tolist(), shares, [None] * len(order))
    moves = Transitions.of(sets, values)
    staying = np.bincount(moves.before, moves.before == moves.after) / np.bincount(moves.before)
    return Partition(sets, moves) if staying.min() >= LEAST_STAYING else None


def _by_mean_state(members: list[ndarray], states: Pairs) -> list[int]:
    """Order the sets by their mean states, so that labels do not depend on the seed."""
    most = len(states.sample_indices(SAMPLE))
    means = [tuple(states.take(own[:: 1 + len(own) // most])[0].mean(axis=0)) for own in members]
    return sorted(range(len(members)), key=means.__getitem__)


def _corners(points: ndarray, seldom: bool) -> ndarray | None:
    """Return the medians of d + 1 crisp clusters of (n, d) points, or None if they do not fall into such."""
    count = points.shape[1] + 1
    white = (points - points.mean(axis=0)) @ whitening_map(np.atleast_2d(np.cov(points.T)), RANK_TOLERANCE)
    if white.shape[1] < count - 1 or len(points) < FEWEST_STATES * count:
        return None
    try:
        centers, labels = kmeans2(white, _largest_simplex(white), minit="matrix", missing="raise")
    except ClusterError:
        return None
    within = white - centers[labels]
    widest_variance = np.linalg.eigvalsh(within.T @ within / len(within))[-1]
    crisp = widest_variance <= VERY_CRISP if seldom else widest_variance <= CRISP or _have_valleys(white, centers)
    return np.array([np.median(points[labels == i], axis=0) for i in range(count)]) if crisp else None


def _largest_simplex(points: ndarray) -> ndarray:
    """Pick d + 1 of (n, d) centred points, outliers aside, each the furthest from the span of those before it."""
    radii = np.linalg.norm(points, axis=1)
    core = points[radii <= np.sort(radii)[-FEWEST_STATES // 2]]
    chosen = [_longest(core)]
    rest = core - core[chosen[0]]
    for _ in range(points.shape[1]):
        chosen.append(_longest(rest))
        edge = rest[chosen[-1]]
        direction = edge / max(np.linalg.norm(edge), TINY)
        rest = rest - np.outer(rest @ direction, direction)
    return core[chosen]


def _longest(vectors: ndarray) -> int:
    return int(np.linalg.norm(vectors, axis=1).argmax())


def _have_valleys(points: ndarray, centers: ndarray) -> bool:
    """Whether far fewer states lie halfway to each set than at it. The blur of a large set can hide a small one's."""
    memberships = barycentric(points, centers)
    halfway, there = ((np.abs(memberships - level) < BAND).sum(axis=0) for level in (0.5, 1))
    return bool((halfway < VALLEY * there).all())
