"""The Koopman operator on all of a network's features, and the projection on its dominant modes."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.estimation.left import left_functions
from koopower.forecast.episodes import Episodes
from koopower.forecast.predictors import Modal, to_linear
from koopower.forecast.steps import CHUNK_PAIRS, MOST_PAIRS, MOST_VALUES
from koopower.linalg.bases import least_squares, with_constant
from koopower.linalg.ritz import ridge_basis
from koopower.model.parts import Duals
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.networks.trunk import LINEAR_SHARE

DECAYED = 1e-3  # a mode that has fallen so far cannot be regressed on


@dataclass(frozen=True)
class Lifting:
    """With f = [1, features] and y the unrolled newest row, the means of f(x) times f(x), f(x⁺), y(x) and y(x⁺)."""

    functions: Eigenfunctions
    gram: ndarray
    advanced: ndarray
    rows: ndarray
    next_rows: ndarray

    @classmethod
    def of(cls, functions: Eigenfunctions, dataset: Dataset) -> "Lifting":
        pairs, sums = dataset.train, [np.zeros(())] * 4
        for indices in pairs.chunked_indices(CHUNK_PAIRS, min(MOST_PAIRS, MOST_VALUES // pairs.dimension)):
            sides = pairs.take(indices)
            now, later = (with_constant(functions.feature_values(side)) for side in sides)
            factors = now, later, *(to_linear(side, dataset.schema) for side in sides)
            sums = [total + now.T @ factor for total, factor in zip(sums, factors, strict=True)]
        return cls(functions, *(total / sums[0][0, 0] for total in sums))

    def duals(self, eigenvalues: ndarray, dataset: Dataset) -> Duals:
        """Return the left eigenfunctions, combined so that they are exactly biorthogonal to the right ones."""
        left = left_functions(self.functions, eigenvalues, dataset.train)
        overlaps = left.conj().T @ self.gram @ self.functions.coefficients
        adjoint = np.linalg.lstsq(overlaps, left.conj().T)[0]
        return Duals(adjoint.conj().T, adjoint @ self.gram, adjoint @ self.rows)

    def regressed(self, eigenvalues: ndarray) -> Modal:
        """Return the forecast by the dominant modes, with the successor regressed on them."""
        adjoint = self.functions.coefficients.conj().T
        readout = least_squares(adjoint @ self.gram @ self.functions.coefficients, adjoint @ self.next_rows)
        return Modal(self.functions, eigenvalues, readout)

    def mean(self) -> Modal:
        return Modal(self.functions.recombined(np.eye(len(self.gram), 1)), np.ones(1), self.next_rows[:1])

    def all_features(self, ridge: float) -> Modal:
        """Return extended DMD on the features, in its eigenvectors. None may grow, so a forecast stays bounded."""
        basis = self._basis(ridge)
        eigenvalues, vectors = np.linalg.eig(basis.T @ self.advanced @ basis)
        readout = np.linalg.lstsq(vectors, basis.T @ self.next_rows)[0]
        return Modal(self.functions.recombined(basis @ vectors), without_growth(eigenvalues), readout)

    def _basis(self, ridge: float) -> ndarray:
        """Return the constant, and centred functions that are orthonormal under the Gram matrix plus the ridge."""
        centering = np.eye(len(self.gram))
        centering[0, 1:] = -self.gram[0, 1:]
        penalties = ridge * np.diag(self.gram)[1:]
        penalties[len(penalties) - self.functions.network.linear_count :] *= LINEAR_SHARE
        others = ridge_basis(centering.T @ self.gram @ centering, penalties)
        return np.hstack([centering[:, :1], centering @ others])


def fitted_to_free_runs(dominant: Modal, episodes: Episodes) -> Modal:
    """Return the forecast with the readout that least squares gives at the episodes' steps.

    Far ahead only the dominant modes are left, so this tends to the projection by the left eigenfunctions, without
    needing those. They can be too rough for the features: a basin's is a spike on its attractor.
    """
    known, values = np.isfinite(episodes.truth[..., 0]), dominant.values_ahead(episodes.scenarios, episodes.steps)
    return replace(dominant, readout=np.linalg.lstsq(values[known], episodes.truth[known], rcond=DECAYED)[0])


def without_growth(eigenvalues: ndarray) -> ndarray:
    return eigenvalues / np.abs(eigenvalues).clip(min=1)
