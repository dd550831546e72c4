"""The residual pseudospectrum: how nearly each complex number is an eigenvalue, on held-out pairs."""

from typing import Any

import numpy as np
import torch

from koopower.data.pairs import Pairs
from koopower.linalg.bases import leading_directions, whitening_map
from koopower.linalg.moments import Moments
from koopower.networks.eigenfunctions import Eigenfunctions

DIRECTIONS = 12


@torch.no_grad()
def pseudospectrum(functions: Eigenfunctions, pairs: Pairs) -> dict[str, Any]:
    """Return min ‖g∘F − zg‖ / ‖g‖ on a grid of the upper half plane, over the modes and the leading features."""
    sides = pairs.sample(4000)
    features = [functions.network(functions.encoder(torch.from_numpy(side))).numpy() for side in sides]
    center, spread = features[0].mean(axis=0), features[0].std(axis=0) + 1e-12
    directions = leading_directions((features[0] - center) / spread, min(DIRECTIONS, len(features[0]) // 10))
    modes = functions.coefficients[:, :24]
    values = []
    for side in features:
        parts = (modes[0] + side @ modes[1:]).view(float)
        values.append(np.hstack([np.ones((len(side), 1)), parts, (side - center) / spread @ directions]))
    moments = Moments.of(*values)
    moments = moments.project(whitening_map(moments.xx, 1e-10))
    real, imag = np.linspace(-1.2, 1.2, 49), np.linspace(0, 1.2, 25)
    z = (real + 1j * imag[:, None])[..., None, None]
    squares = moments.yy - z.conj() * moments.xy - z * moments.xy.T + np.abs(z) ** 2 * np.eye(len(moments.xx))
    return {
        "real": real.round(3),
        "imag": imag.round(3),
        "residual": np.sqrt(np.abs(np.linalg.eigvalsh(squares)[..., 0])).round(4),
    }
