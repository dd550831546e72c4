"""Modes that are only a clock. Along a trajectory that never comes back, a network can make any function of time."""

from dataclasses import replace

import numpy as np
from numpy import ndarray
from scipy.optimize import isotonic_regression

from koopower.data.pairs import CHUNK_VALUES, Pairs
from koopower.estimation.records import Error, Estimate
from koopower.linalg.bases import compressed
from koopower.linalg.moments import TINY
from koopower.networks.eigenfunctions import Eigenfunctions, newest_rows

MOST_TRAJECTORIES = 3  # more, from other starts, pin the function down between them
SAMPLE = 4000
COORDINATES = 4
MONOTONE_MODE, MONOTONE_STATE = 0.8, 0.95  # of the variance


def without_clocks(
    estimates: list[Estimate], functions: Eigenfunctions, linear: ndarray, pairs: Pairs
) -> list[Estimate]:
    """Take the interval from each of the network's modes if it, or the whole state, only rises or falls with time."""
    if len(pairs.runs) > MOST_TRAJECTORIES or linear.all():
        return estimates
    indices = pairs.spread(min(SAMPLE, CHUNK_VALUES // pairs.dimension))
    states, ends = pairs.take(indices)[0], np.searchsorted(indices, pairs.counts[:-1].cumsum())
    of_modes = np.array(
        [_monotone_share(mode[:, None].view(float), ends) for mode in functions.values(states).T.copy()]
    )
    of_state = _monotone_share(compressed(newest_rows(functions, states), COORDINATES), ends)
    clocks = ~linear & ((of_modes > MONOTONE_MODE) | (of_state > MONOTONE_STATE))
    return [
        replace(estimate, error=Error(), coherent=False, clock=True) if clock else estimate
        for estimate, clock in zip(estimates, clocks, strict=True)
    ]


def _monotone_share(values: ndarray, ends: ndarray) -> float:
    """Return the share of the variance of (n, k) values that monotone curves explain, one for each run and column."""
    explained = 0.0
    for run in filter(len, np.split(values, ends)):
        for column in run.T:
            explained += len(run) * max(isotonic_regression(column, increasing=up).x.var() for up in (True, False))
    return float(explained / (len(values) * values.var(axis=0).sum() + TINY))
