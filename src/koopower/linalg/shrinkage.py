"""A Ritz estimator for noisy dynamics, which shrinks what sampling noise alone could explain."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from koopower.linalg.moments import TINY, Moments, quadratic
from koopower.linalg.ritz import RitzPairs, ridge_basis, weighted_ritz

NOISE_MULTIPLE = 2.0  # as in Mallows's criterion: a direction pays for itself at twice its noise
LEAST_WEIGHT = 0.01


@dataclass(frozen=True)
class ShrunkRitz:
    """Weigh each canonical direction of the regression by the share of it that is signal.

    Far from normal, sampling noise in the weak directions moves even the leading eigenvalues. Directions that are
    all noise are dropped, but for the ``least`` strongest, so that as many modes as were asked for can be given.
    """

    least: int

    def __call__(self, centered: Moments, ridge: ndarray) -> RitzPairs:
        later_means = centered.xy[0]
        now = ridge_basis(centered.xx, ridge)
        later = ridge_basis(centered.yy - np.outer(later_means, later_means), ridge)
        directions, correlations, _ = np.linalg.svd(now.T @ centered.xy @ later, full_matrices=False)

        freedom = quadratic(centered.xx, now).sum()
        noise = freedom / centered.count * (1 - correlations**2)
        weights = 1 - NOISE_MULTIPLE * noise / np.maximum(correlations**2, TINY)
        kept = (weights > 0) | (np.arange(len(weights)) < self.least)
        return weighted_ritz(centered, now @ directions[:, kept], weights[kept].clip(LEAST_WEIGHT, 1))
