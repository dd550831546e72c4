"""Classical methods that train no network: a fitted step map, a Markov model, and fits of a whole recording."""

import time
from collections.abc import Callable

import numpy as np
import scipy.linalg
from numpy import ndarray
from scipy.spatial.distance import cdist

from benchmarks.problems import Estimate, Problem
from koopower.data.dataset import Dataset

GAUSSIANS, SETTLING_STEPS = 800, 30
CLUSTERED_STATES = 10_000


def standardized_pairs(dataset: Dataset) -> tuple[ndarray, ndarray, Callable[[ndarray], ndarray]]:
    """Return standardised training pairs, and the map that standardises."""
    states, successors = dataset.train.take(np.arange(len(dataset.train)))
    center, spread = states.mean(axis=0), states.std(axis=0)
    return (states - center) / spread, (successors - center) / spread, lambda x: (x - center) / spread


def step_map(problem: Problem, dataset: Dataset, seed: int, width: float) -> Estimate:
    """Fit the step on Gaussians by least squares. Where a state ends up is then a function of eigenvalue 1."""
    states, successors, scale = standardized_pairs(dataset)
    started = time.perf_counter()
    centers = np.random.default_rng(seed).permutation(states)[:GAUSSIANS]

    def lift(x: ndarray) -> ndarray:
        return np.exp(cdist(x, centers, "sqeuclidean") / (-2 * width**2))

    lifted = lift(states)
    gram = lifted.T @ lifted + 1e-10 * len(states) * np.eye(len(centers))
    weights = scipy.linalg.solve(gram, lifted.T @ successors, assume_a="pos")

    def settled(x: ndarray) -> ndarray:
        x = scale(x)
        for _ in range(SETTLING_STEPS):
            x = lift(x) @ weights
        return x

    return Estimate(np.ones(states.shape[1]), settled, time.perf_counter() - started)


def markov_model(problem: Problem, dataset: Dataset, seed: int, cells: int) -> Estimate:
    """Count the jumps between deeptime's k-means cells."""
    from deeptime.clustering import KMeans

    states, successors, scale = standardized_pairs(dataset)
    started = time.perf_counter()
    clusters = KMeans(cells, max_iter=20, fixed_seed=seed + 1, n_jobs=1).fit_fetch(states[:CLUSTERED_STATES])
    counts = np.zeros((cells, cells))
    np.add.at(counts, (clusters.transform(states), clusters.transform(successors)), 1)
    values, vectors = np.linalg.eig(counts / counts.sum(axis=1, keepdims=True).clip(min=1))
    return Estimate(values, lambda x: vectors[clusters.transform(scale(x))], time.perf_counter() - started)


def whole_recording(peer: Callable[[ndarray, int, int], ndarray]) -> Callable[..., Estimate]:
    """These peers need an unbroken recording, so they are given the held-out rows too."""

    def method(problem: Problem, dataset: Dataset, seed: int, rank: int) -> Estimate:
        assert dataset.whole is not None
        rows, _ = dataset.whole.take(np.arange(len(dataset.whole)))
        started = time.perf_counter()
        values = peer(rows, rank, 1)
        seconds = time.perf_counter() - started
        weights = np.linalg.lstsq(rows, values ** np.arange(len(rows))[:, None])[0]
        return Estimate(values, lambda x: x @ weights, seconds)

    return method
