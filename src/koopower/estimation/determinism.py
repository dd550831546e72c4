"""Whether what a linear model of a window takes for noise is chaos, which the newest rows determine."""

import numpy as np
from numpy import ndarray
from scipy.spatial import KDTree

from koopower.data.excerpts import compressed
from koopower.data.pairs import Pairs
from koopower.linalg.bases import least_squares
from koopower.model.parts import encoded
from koopower.model.sets import with_constant
from koopower.networks.eigenfunctions import Eigenfunctions

HORIZONS = (1, 2, 4, 8, 16)  # steps
SAMPLE = 8000
FEWEST_PAIRS = 100
NEWEST_ROWS = 4
COORDINATES = 6
NEIGHBOURS = 3
FAR_BETTER = 0.4  # of the linear model's squared error


def looks_chaotic(functions: Eigenfunctions, train: Pairs, test: Pairs) -> bool:
    """Return whether, at some horizon, a held-out state's neighbours foretell its rows far better than that model.

    The misses of a mode cannot show this where there are delays, since states have too many coordinates to be near.
    """
    if train.delays == 1:
        return False
    ahead = ((train.ahead(steps), test.ahead(steps)) for steps in HORIZONS)
    return any(_neighbours_win(functions, *parts) for parts in ahead if min(map(len, parts)) >= FEWEST_PAIRS)


def _neighbours_win(functions: Eigenfunctions, train: Pairs, test: Pairs) -> bool:
    known, held_out = train.sample(SAMPLE), test.sample(SAMPLE // 4)
    states, successors = (np.vstack(sides) for sides in zip(known, held_out, strict=True))
    width, count = functions.encoder.outputs // train.delays, len(known[0])
    rows, wanted = np.split(encoded(functions, successors)[:, -width:], [count])

    windows, new_windows = np.split(with_constant(functions.linear_values(states)), [count])
    linear = new_windows @ least_squares(windows.T @ windows, windows.T @ rows)
    newest = compressed(encoded(functions, states)[:, -NEWEST_ROWS * width :], COORDINATES)
    nearest = KDTree(newest[:count]).query(newest[count:], NEIGHBOURS)[1]
    return _error(rows[nearest].mean(axis=1), wanted) < FAR_BETTER * _error(linear, wanted)


def _error(forecast: ndarray, truth: ndarray) -> float:
    return float(np.mean((forecast - truth) ** 2))
