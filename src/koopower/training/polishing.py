"""After the loop: Gauss–Newton, in double precision, on eigenpairs that are nearly exact.

It works on a factor of the values. Moments square the condition of the features, so they resolve a function to about
1e-6, where the factor resolves 1e-13.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.linalg.bases import with_constant
from koopower.networks.architectures import PerceptronTrunk
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.networks.features import Features

ROUNDS = 2  # each squares the error, until the features allow no less
RIDGE = 1e-26  # only enough to keep rounding out of the coefficients
ROUGHLY = 1e-8


@dataclass(frozen=True)
class Factor:
    """The triangle of QR of [f(x), f(x⁺)] / √n, in halves. Each combination of their columns keeps its norm."""

    now: ndarray
    later: ndarray

    @classmethod
    def with_regression(cls, now: ndarray, later: ndarray, functions: ndarray) -> tuple[Self, ndarray]:
        """From the (n, k) features at states and at successors, the first of which is the constant.

        Also return the (k, m) coefficients that come nearest to the (n, m) complex values of some ``functions``.
        """
        count, parts = now.shape[1], np.ascontiguousarray(functions).view(float)
        triangle = np.linalg.qr(np.hstack([now, later, parts]), mode="r")[: 2 * count] / np.sqrt(len(now))
        at_states, at_successors, wanted = np.hsplit(triangle, [count, 2 * count])
        coefficients = np.ascontiguousarray(np.linalg.lstsq(at_states, wanted, rcond=ROUGHLY)[0]).view(complex)
        coefficients[:, 0] = np.eye(count)[0]
        return cls(at_states, at_successors), coefficients


def polished(factor: Factor, eigenvalues: ndarray, functions: ndarray) -> tuple[ndarray, ndarray]:
    """Return the eigenpairs after Gauss–Newton on ‖g∘F − λg‖² + RIDGE × ‖coefficients‖².

    ``functions`` is (k, m), with the constant first. A function moves only at right angles to all of them, so that
    two with the same eigenvalue stay apart. How much it has of the others follows from its own equation.
    """
    for _ in range(ROUNDS):
        values = factor.now @ functions
        spanned = np.hstack([values.real, values.imag]).T @ factor.now
        free = np.linalg.svd(spanned)[2][len(eigenvalues) :].T
        steps = [(eigenvalues[0], functions[:, 0])]
        for j in range(1, len(eigenvalues)):
            is_partner = eigenvalues[j].imag < 0  # and must stay the exact conjugate of the one before it
            value, function = steps[-1] if is_partner else _step(factor, eigenvalues, functions, free, j)
            conjugated = is_partner or value.imag < 0
            steps.append((np.conj(value), function.conj()) if conjugated else (value, function))
        eigenvalues = np.array([value for value, _ in steps], dtype=complex)
        functions = np.column_stack([function for _, function in steps])
    return eigenvalues, functions / np.linalg.norm(factor.now @ functions, axis=0)


def _step(factor: Factor, eigenvalues: ndarray, functions: ndarray, free: ndarray, j: int) -> tuple[complex, ndarray]:
    """Solve (K − λ)(g + δ) = Σ aᵢ gᵢ for δ among the ``free`` functions. Then λ moves by its own aⱼ."""
    value, function = eigenvalues[j], functions[:, j]
    operator, root = factor.later - value * factor.now, np.sqrt(RIDGE)
    system = np.block([[operator @ free, -factor.now @ functions], [root * free, np.zeros(functions.shape)]])
    solution = scipy.linalg.lstsq(system, -np.r_[operator @ function, root * function], lapack_driver="gelsy")[0]
    change, couplings = np.split(solution, [free.shape[1]])

    gaps = value - eigenvalues
    apart = np.abs(gaps) > np.sqrt(np.abs(couplings))
    moved = function + free @ change + functions[:, apart] @ (couplings[apart] / gaps[apart])
    return (value + couplings[j], moved) if value.imag else (value + couplings[j].real, moved.real)


NEARLY_EXACT = 0.02  # a residual; a larger one is not for want of digits
AT_ROUNDING = 1e-10  # a residual that double precision cannot lower much further
MOST_PAIRS, MOST_FEATURES = 4096, 128
RESCALINGS = ((2, 4, 8, 16), (1 / 2, 1 / 4, 1 / 8, 1 / 16))  # of the first layer: one way or the other, while that pays
LEAST_GAIN = 3.0  # the factor by which the residual on the validation pairs must fall
LARGEST_COEFFICIENT = 1e4  # the analysis works with moments, which lose its square in digits


class Eigenpairs(NamedTuple):
    """``residual`` is the worst on the validation pairs."""

    functions: Eigenfunctions
    eigenvalues: ndarray
    residual: float


def polish(trained: Eigenpairs, dataset: Dataset) -> Eigenpairs:
    """Return the best of the polished eigenpairs at several scales of the first layer, if it is clearly better.

    Smaller first weights suit polynomials, and larger ones suit functions that level off.
    """
    encoder, network = trained.functions.encoder, trained.functions.network
    if len(trained.functions.coefficients) > MOST_FEATURES or not AT_ROUNDING < trained.residual < NEARLY_EXACT:
        return trained
    train, validation = dataset.train.sample(MOST_PAIRS), dataset.validation.sample(MOST_PAIRS)
    values = trained.functions.values(train[0])

    def polished_on(network: Features) -> Eigenpairs:
        """Start from the combinations of these features that are nearest to the trained eigenfunctions."""
        functions = Eigenfunctions(encoder, network, trained.functions.coefficients)
        now, later = (with_constant(functions.feature_values(side)) for side in train)
        factor, start = Factor.with_regression(now, later, values)
        eigenvalues, coefficients = polished(factor, trained.eigenvalues, start)
        functions, usable = functions.recombined(coefficients), np.abs(coefficients).max() < LARGEST_COEFFICIENT
        return Eigenpairs(functions, eigenvalues, _residual(functions, eigenvalues, validation) if usable else np.inf)

    best = unscaled = polished_on(network)
    for scales in RESCALINGS:
        if best is not unscaled or best.residual <= AT_ROUNDING or not isinstance(network, PerceptronTrunk):
            break
        for trial in map(polished_on, map(network.rescaled, scales)):
            best = trial if trial.residual < best.residual else best
            if best is not trial or best.residual <= AT_ROUNDING:
                break
    return best if LEAST_GAIN * best.residual < trained.residual else trained


def _residual(functions: Eigenfunctions, eigenvalues: ndarray, pairs: tuple[ndarray, ndarray]) -> float:
    now, later = (functions.values(side)[:, 1:] for side in pairs)
    misses = np.sqrt(np.mean(np.abs(later / eigenvalues[1:] - now) ** 2, axis=0))
    return float(np.max(misses / now.std(axis=0)))
