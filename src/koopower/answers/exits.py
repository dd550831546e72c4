"""Whether states really leave their sets.

A label also changes where the learned edge is a little off. But the dynamics carry states away from the edge of a
basin, so such changes die out, while exits from a metastable set go on at a steady rate.
"""

import numpy as np
from numpy import ndarray
from scipy.spatial import KDTree

from koopower.analysis.evidence import SAMPLE, SAMPLE_VALUES
from koopower.analysis.judgement import CLOSE
from koopower.answers.kinetics import passages
from koopower.answers.partitions import Partition
from koopower.answers.retention import path_steps, path_values
from koopower.data.dataset import NEARLY_NEAREST, Dataset
from koopower.estimation.held_out import NEIGHBOUR_COORDINATES
from koopower.linalg.bases import compressed
from koopower.networks.eigenfunctions import Eigenfunctions, encoded

CHANCE = 0.05  # that a steady rate puts all its exits as early as those that were seen
NEIGHBOURS = 8  # with fewer, a chain of pairs falls into short cycles and misses a rare exit
CHAIN_STEPS = 200
DIED_OUT = 0.01  # changes of label among all the pairs, where one real exit gives about 1


def steps_without_exit(partition: Partition, functions: Eigenfunctions, dataset: Dataset) -> int:
    """Return the number of steps in which the data show that no set is left, or 0 if they do not show that."""
    pairs = partition.pairs
    if pairs.shift:
        return len(pairs) // pairs.shift if _left_only_at_first(partition) else 0
    if _changes_die_out(partition, functions):
        return len(pairs)
    return _settled_steps(partition, functions, dataset) if dataset.noisy is False else 0


def _left_only_at_first(partition: Partition) -> bool:
    """Whether trajectories pass to another set never, or only a few of many, and just after they start."""
    track, labels, counts = partition.track, partition.labels, partition.pairs.counts
    leaving, _ = passages(track, partition.sets.memberships(track.values))
    if not len(leaving):
        return True
    firsts, sets = counts.cumsum() - counts, len(partition.sets.corners)
    started, left = (np.bincount(labels[chosen], minlength=sets) for chosen in (firsts, leaving))
    ages = np.arange(len(labels)) - np.repeat(firsts, counts)
    early = np.mean(ages <= ages[leaving].max())
    few_leave = (left <= CLOSE * started).all()
    not_by_chance = early ** len(leaving) <= CHANCE
    in_first_half = 2 * early <= 1
    return bool(few_leave and in_first_half and not_by_chance)


def _changes_die_out(partition: Partition, functions: Eigenfunctions) -> bool:
    """Chain the pairs into long paths, by going on from each successor with the states nearest to it (Ulam's method).

    Every pair starts with a weight of 1. In the end, those that change their label must have next to none.
    """
    pairs, changes = partition.pairs, partition.labels != partition.later_labels
    if not changes.any():
        return True
    most = min(SAMPLE, SAMPLE_VALUES // pairs.dimension)
    chosen = np.union1d(pairs.spread(most), np.flatnonzero(changes)[:most])
    labels, later_labels = partition.labels[chosen], partition.later_labels[chosen]
    started = np.bincount(labels, minlength=len(partition.sets.corners))
    if started.min() < NEIGHBOURS:
        return False
    points = compressed(encoded(functions, np.vstack(pairs.take(chosen))), NEIGHBOUR_COORDINATES)
    states, successors = np.split(points, 2)
    following = _nearest_of_same_label(states, labels, successors, later_labels).ravel()

    weights: ndarray = np.ones(len(chosen))
    for _ in range(CHAIN_STEPS):
        weights = np.bincount(following, np.repeat(weights / NEIGHBOURS, NEIGHBOURS), len(weights))
    emptied = np.bincount(labels, weights) < started / 2  # that ends the changes too
    return bool(weights[changes[chosen]].sum() < DIED_OUT and not emptied.any())


def _nearest_of_same_label(states: ndarray, labels: ndarray, successors: ndarray, later_labels: ndarray) -> ndarray:
    """Return the (n, NEIGHBOURS) numbers of the states nearest to each successor, within its own set."""
    nearest = np.empty((len(successors), NEIGHBOURS), dtype=int)
    for label in np.unique(later_labels):
        members, arriving = np.flatnonzero(labels == label), later_labels == label
        _, found = KDTree(states[members]).query(successors[arriving], NEIGHBOURS, eps=NEARLY_NEAREST)
        nearest[arriving] = members[found]
    return nearest


def _settled_steps(partition: Partition, functions: Eigenfunctions, dataset: Dataset) -> int:
    """Return the steps in the later half of a simulator's paths, if no label changes in them, and else 0.

    In many dimensions, neighbours lie too far apart for a chain of pairs to settle.
    """
    steps = path_steps(dataset.paths)
    if steps == 1:
        return 0
    labels = np.array([partition.sets.labels(values) for values in path_values(functions, dataset.paths, steps, steps)])
    late = labels[steps // 2 :]
    return late[1:].size if (late == late[0]).all() else 0
