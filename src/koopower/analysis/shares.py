"""The part of the data's variance that each mode carries."""

import numpy as np
from numpy import ndarray

from koopower.analysis.evidence import SAMPLE
from koopower.data.dataset import Dataset
from koopower.linalg.bases import least_squares
from koopower.networks.eigenfunctions import Eigenfunctions, newest_rows
from koopower.spectrum.modes import partners


def variance_shares(functions: Eigenfunctions, dataset: Dataset) -> ndarray:
    """Return (m,) shares of the newest row of the state, each column in units of its spread.

    A mode's share is its covariance with the row times its coefficient in the regression on all modes (Pratt, 1987).
    The shares add up to the R² of that regression, and the two modes of a conjugate pair have half of theirs each.
    """
    states, _ = dataset.train.sample(SAMPLE)
    rows = newest_rows(functions, states)
    rows, values = rows - rows.mean(axis=0), functions.values(states)[:, 1:]
    values = values - values.mean(axis=0)
    if not values.size:
        return np.zeros(1)
    covariances = values.conj().T @ rows
    weights = least_squares(values.conj().T @ values, covariances)
    signed = (covariances.conj() * weights).real.sum(axis=1) / (rows**2).sum()
    signed *= dataset.schema.basis.share if dataset.schema.basis else 1
    return np.append(0, _without_negatives(signed))


def _without_negatives(signed: ndarray) -> ndarray:
    """Modes that nearly cancel have large shares of both signs. The positive ones are scaled to the same total."""
    positive = signed.clip(min=0)
    scale = max(signed.sum(), 0) / max(positive.sum(), np.finfo(float).tiny)
    return positive * min(1, scale)


def order_by_share(eigenvalues: ndarray, shares: ndarray) -> ndarray:
    """Return the indices that keep the constant first and conjugates together, and sort the rest by falling share."""
    groups = np.cumsum(~partners(eigenvalues)) - 1
    totals = np.bincount(groups, shares)
    totals[0] = np.inf
    return np.argsort(-totals[groups], kind="stable")
