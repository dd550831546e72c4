"""The residual pseudospectrum: how nearly each complex number is an eigenvalue, on held-out pairs."""

import numpy as np
from numpy import ndarray

from koopower.answers.records import Pseudospectrum
from koopower.data.pairs import Pairs
from koopower.linalg.bases import leading_directions, whitening_map
from koopower.linalg.moments import Moments
from koopower.networks.eigenfunctions import Eigenfunctions

# Each point of the grid costs an eigenvalue problem, so the functions are few.
MOST_MODES = 24
DIRECTIONS = 12
SAMPLE = 4000
PAIRS_PER_DIRECTION = 10  # with fewer, some combination fits any eigenvalue by chance
FLAT_SPREAD = 1e-12  # keeps a constant feature from dividing by zero
RANK_TOLERANCE = 1e-10
REAL = np.linspace(-1.2, 1.2, 49)
IMAG = np.linspace(0, 1.2, 25)  # the lower half plane is the mirror image


def pseudospectrum(functions: Eigenfunctions, pairs: Pairs) -> Pseudospectrum:
    """Return min ‖g∘F − zg‖ / ‖g‖ on a grid of z, over the span of the modes and the leading features.

    In an orthonormal basis with A = ⟨g, g∘F⟩ and L = ⟨g∘F, g∘F⟩, its square is the least eigenvalue of
    L − z̄A − zAᵀ + |z|².
    """
    moments = Moments.of(*_spanning_values(functions, pairs))
    moments = moments.project(whitening_map(moments.xx, RANK_TOLERANCE))
    z = (REAL + 1j * IMAG[:, None])[..., None, None]
    identity = np.eye(len(moments.xx))
    squares = moments.yy - z.conj() * moments.xy - z * moments.xy.T + np.abs(z) ** 2 * identity
    least = np.linalg.eigvalsh(squares)[..., 0]
    residual = np.sqrt(np.abs(least))
    return Pseudospectrum(REAL.round(3).tolist(), IMAG.round(3).tolist(), residual.round(4).tolist())


def _spanning_values(functions: Eigenfunctions, pairs: Pairs) -> tuple[ndarray, ndarray]:
    """Return real functions at states and successors: the constant, the modes' parts and principal components."""
    now, later = map(functions.feature_values, pairs.sample(SAMPLE))
    center = now.mean(axis=0)
    spread = now.std(axis=0) + FLAT_SPREAD
    directions = leading_directions((now - center) / spread, min(DIRECTIONS, len(now) // PAIRS_PER_DIRECTION))
    coefficients = functions.coefficients[:, :MOST_MODES]

    def values(features: ndarray) -> ndarray:
        modes = coefficients[0] + features @ coefficients[1:]
        components = (features - center) / spread @ directions
        return np.hstack([np.ones((len(features), 1)), modes.view(float), components])

    return values(now), values(later)
