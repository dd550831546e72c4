"""Whether what a linear model of a window takes for noise is chaos, which the newest rows determine."""

import numpy as np
from numpy import ndarray
from scipy.spatial import KDTree

from koopower.data.pairs import Pairs
from koopower.linalg.bases import compressed, least_squares, with_constant
from koopower.networks.eigenfunctions import Eigenfunctions, newest_rows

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
    windows, newest, rows = _sample(functions, train, SAMPLE)
    new_windows, new_newest, wanted = _sample(functions, test, SAMPLE // 4)
    linear = new_windows @ least_squares(windows.T @ windows, windows.T @ rows)
    known, new = np.split(compressed(np.vstack([newest, new_newest]), COORDINATES), [len(newest)])
    nearest = KDTree(known).query(new, NEIGHBOURS)[1]
    return _error(rows[nearest].mean(axis=1), wanted) < FAR_BETTER * _error(linear, wanted)


def _sample(functions: Eigenfunctions, pairs: Pairs, most: int) -> tuple[ndarray, ndarray, ndarray]:
    """Return the linear features of some states, their newest rows, and the newest row of each successor."""
    states, successors = pairs.sample(most)
    newest, row = newest_rows(functions, states, NEWEST_ROWS), newest_rows(functions, successors)
    return with_constant(functions.linear_values(states)), newest, row


def _error(forecast: ndarray, truth: ndarray) -> float:
    return float(np.mean((forecast - truth) ** 2))
