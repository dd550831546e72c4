"""Left eigenfunctions, which say how an error in the data moves each eigenvalue."""

import numpy as np
from numpy import ndarray

from koopower.data.pairs import Pairs
from koopower.linalg.bases import leading_directions, least_squares, with_constant
from koopower.linalg.moments import Moments
from koopower.networks.eigenfunctions import Eigenfunctions

SAMPLE = 20_000
SAMPLE_VALUES = 2**22  # keeps a sample of many features within 32 MB
MOST_OTHERS = 128  # features beside the modes; the cost is cubic in them
RANK_TOLERANCE = 1e-11  # of a variance, against the largest; less is rounding
TRACE = 1e-8  # of a mode's variance; rounding alone can leave so much of the hidden features in a linear mode
TWIN_DISTANCE = 0.01  # an eigenvalue of the complement this near is a twin of the mode, not a source of error


def left_functions(functions: Eigenfunctions, eigenvalues: ndarray, pairs: Pairs) -> ndarray:
    """Return the (1 + features, m) coefficients of the left eigenfunctions, in the features that the modes use."""
    span, moments = _span(functions, pairs)
    basis = _modes_and_complement(moments, len(eigenvalues))
    moments = moments.project(basis)
    operator = least_squares(moments.xx, moments.xy)
    left = _left_vectors(operator, eigenvalues)
    return span @ basis @ least_squares(moments.xx, left)


def _span(functions: Eigenfunctions, pairs: Pairs) -> tuple[ndarray, Moments]:
    """Return the coefficients of the m modes and of other functions of the same features, and their moments."""
    modes = functions.coefficients.copy()
    identity = np.eye(len(modes))
    in_use = np.count_nonzero(modes, axis=1) > 0
    modes[:, 0] = identity[0]  # the exact constant stands in for g₀

    states, successors = pairs.sample(min(SAMPLE, SAMPLE_VALUES // len(modes)))
    now = with_constant(functions.feature_values(states))
    later = with_constant(functions.feature_values(successors))
    hidden = slice(1, len(modes) - functions.network.linear_count)
    if ((now[:, hidden] @ modes[hidden]).var(axis=0) <= TRACE * (now[:, 1:] @ modes[1:]).var(axis=0)).all():
        in_use[hidden] = False
    used = np.flatnonzero(in_use)
    if len(used) <= MOST_OTHERS:
        span = np.hstack([modes, identity[:, used]])
        return span, Moments.of(now, later).project(span)
    others = identity[:, used] @ leading_directions(now[:, used], MOST_OTHERS)
    span = np.hstack([modes, others])
    return span, Moments.of(now @ span, later @ span)


def _modes_and_complement(moments: Moments, m: int) -> ndarray:
    """Return a basis of the first m functions, and then of an orthonormal complement to them."""
    gram = moments.xx
    along_modes = least_squares(gram[:m, :m], gram[:m, m:])
    rest = np.vstack([-along_modes, np.eye(len(gram) - m)])
    variances, directions = np.linalg.eigh(moments.project(rest).xx)
    clear = variances > RANK_TOLERANCE * np.abs(gram).max()
    complement = rest @ directions[:, clear] / np.sqrt(variances[clear])
    return np.hstack([np.eye(len(gram), m), complement])


def _left_vectors(operator: ndarray, eigenvalues: ndarray) -> ndarray:
    """Return the m left eigenvectors of the block triangular operator [[Λ, B], [0, C]].

    The j-th is (eⱼ, w) with (λⱼ − C)ᴴ w = Bⱼᴴ, solved with a ridge in case C has an eigenvalue near λⱼ.
    """
    m = len(eigenvalues)
    identity = np.eye(len(operator) - m)
    left = np.eye(len(operator), m, dtype=complex)
    for j, eigenvalue in enumerate(eigenvalues):
        shifted = eigenvalue * identity - operator[m:, m:]
        normal = shifted @ shifted.conj().T + TWIN_DISTANCE**2 * identity
        left[m:, j] = np.linalg.solve(normal, shifted @ operator[j, m:].conj())
    return left
