"""The regressions whose eigenpairs compete. Each is a penalty on every feature, and an infinite one leaves it out."""

import numpy as np
from numpy import ndarray

from koopower.linalg.moments import Moments
from koopower.networks.trunk import LINEAR_SHARE, Trunk

RIDGES = (1e-12, 1e-10, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)
FIRM_LINEAR_RIDGE = 0.1  # for short, noisy recordings, which support no more than their main components
IDLE_RIDGE = 0.01  # a ridge below this share of the features' least variance changes nothing


def full_models(network: Trunk, centered: Moments) -> list[ndarray]:
    """Return ridges of every size that makes a difference, on all features."""
    shares = _on_last_features(network, network.linear_count, LINEAR_SHARE, others=1.0)
    least_variance = np.linalg.eigvalsh(centered.xx[1:, 1:])[0]
    felt = [size for size in RIDGES[1:] if size > IDLE_RIDGE * least_variance]
    return [size * shares for size in (RIDGES[0], *felt)]


def linear_models(network: Trunk, delays: int) -> list[ndarray]:
    """Return linear DMD on the whole state, and on its newest 1, 2, 4, … rows: needless delays add false modes."""
    counts = [network.linear_count]
    if network.components is None:  # principal components have no age
        shorter = [2**power for power in range((delays - 1).bit_length())]
        counts += [rows * network.linear_count // delays for rows in shorter]
    exact = [_on_last_features(network, count, RIDGES[0], others=np.inf) for count in counts]
    return [*exact, _on_last_features(network, network.linear_count, FIRM_LINEAR_RIDGE, others=np.inf)]


def _on_last_features(network: Trunk, count: int, penalty: float, others: float) -> ndarray:
    penalties = np.full(network.count_features(network.architecture), others)
    penalties[-count:] = penalty
    return penalties
