"""After the loop: a second-order fit, in double precision, of eigenpairs that are nearly exact."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.linalg.bases import with_constant
from koopower.linalg.polish import Factor, polished
from koopower.networks.eigenfunctions import Eigenfunctions

NEARLY_EXACT = 0.02  # a residual; a larger one is not for want of digits
AT_ROUNDING = 1e-10  # a residual that double precision cannot lower much further
MOST_PAIRS, MOST_FEATURES = 4096, 128
RESCALING = 2.0  # of the first layer, from one trial to the next
MOST_RESCALINGS = 4
LEAST_GAIN = 3.0  # the factor by which the residual on the validation pairs must fall
LARGEST_COEFFICIENT = 1e4  # the analysis works with moments, which lose its square in digits


@dataclass(frozen=True)
class Eigenpairs:
    """``residual`` is the worst on the validation pairs."""

    functions: Eigenfunctions
    eigenvalues: ndarray
    residual: float


def polish(trained: Eigenpairs, dataset: Dataset) -> Eigenpairs:
    """Return the best of the polished eigenpairs at several scales of the first layer, if it is clearly better.

    Smaller first weights suit polynomials, and larger ones suit functions that level off.
    """
    functions = trained.functions
    suitable = dataset.schema.inputs is None and len(functions.coefficients) <= MOST_FEATURES
    if not suitable or not AT_ROUNDING < trained.residual < NEARLY_EXACT:
        return trained
    trials = _Trials(trained, dataset.train.sample(MOST_PAIRS), dataset.validation.sample(MOST_PAIRS))
    best = unscaled = trials.polished(functions)
    for factor in (RESCALING, 1 / RESCALING):
        if best is unscaled:
            best = trials.rescaled_while_it_pays(unscaled, factor)
    return best if LEAST_GAIN * best.residual < trained.residual else trained


class _Trials:
    def __init__(self, trained: Eigenpairs, train: tuple[ndarray, ndarray], validation: tuple[ndarray, ndarray]):
        self.train, self.validation = train, validation
        self.eigenvalues, self.values = trained.eigenvalues, trained.functions.values(train[0])

    def rescaled_while_it_pays(self, best: Eigenpairs, factor: float) -> Eigenpairs:
        for _ in range(MOST_RESCALINGS):
            network = best.functions.network.rescaled(factor) if best.residual > AT_ROUNDING else None
            if network is None:
                break
            trial = self.polished(Eigenfunctions(best.functions.encoder, network, best.functions.coefficients))
            if not trial.residual < best.residual:
                break
            best = trial
        return best

    def polished(self, functions: Eigenfunctions) -> Eigenpairs:
        """Start from the combinations of these features that are nearest to the trained eigenfunctions."""
        now, later = (with_constant(functions.feature_values(side)) for side in self.train)
        factor, start = Factor.with_regression(now, later, self.values)
        eigenvalues, coefficients = polished(factor, self.eigenvalues, start)
        functions = functions.recombined(coefficients)
        usable = np.abs(coefficients).max() < LARGEST_COEFFICIENT
        return Eigenpairs(functions, eigenvalues, self._residual(functions, eigenvalues) if usable else np.inf)

    def _residual(self, functions: Eigenfunctions, eigenvalues: ndarray) -> float:
        now, later = (functions.values(side)[:, 1:] for side in self.validation)
        misses = np.sqrt(np.mean(np.abs(later / eigenvalues[1:] - now) ** 2, axis=0))
        return float(np.max(misses / now.std(axis=0)))
