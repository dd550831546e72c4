"""The constant part of a slow eigenfunction, which one noisy step cannot show.

A transient does not settle at the mean of its recording. If h is the centred part of the eigenfunction h + c, then k
steps give E[h∘Fᵏ] + c = λᵏ (h + c), and that fixes c well once λᵏ is far from 1.
"""

import numpy as np
from numpy import ndarray

from koopower.data.pairs import THINNING, Pairs
from koopower.estimation.choice import SAMPLE, FeatureSpace
from koopower.estimation.records import VISIBLE, Estimate
from koopower.linalg.moments import mean_and_error
from koopower.networks.eigenfunctions import Eigenfunctions


def with_slow_offset(space: FeatureSpace, function: ndarray, estimate: Estimate, pairs: Pairs) -> ndarray:
    """Return the coefficients of a function of unit norm, with the offset that ``pairs`` show if it has none yet.

    Where the eigenvalue may be 1, any constant would do, and none is added.
    """
    differs_from_one = abs(1 - estimate.value) > VISIBLE * estimate.error.size
    if function[0] or not estimate.sound or not differs_from_one:
        return function
    offset = _offset(space.combined(function), estimate.value, pairs)
    return np.append(offset, function[1:]) / np.hypot(1, abs(offset))


def _offset(centred: Eigenfunctions, eigenvalue: complex, pairs: Pairs) -> complex:
    """Return 0 where chance could have given it, as in a recording at equilibrium."""
    steps = _steps_to_change(eigenvalue, pairs)
    now, later = map(centred.values, pairs.ahead(steps).sample(SAMPLE))
    factor = eigenvalue**steps
    (offset,), (error,) = mean_and_error((later - factor * now) / (factor - 1))
    return complex(offset) if abs(offset) > VISIBLE * error else 0j


def _steps_to_change(eigenvalue: complex, pairs: Pairs) -> int:
    """Return about as many as change the mode by its own size, or as many as the pairs can be followed for."""
    steps = 1
    while 2 * steps * abs(1 - eigenvalue) < 1 and THINNING * len(pairs.ahead(2 * steps)) >= len(pairs):
        steps *= 2
    return steps
