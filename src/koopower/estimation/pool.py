"""The eigenpairs that compete for the answer: those of the loop, and those of the best linear model."""

from dataclasses import dataclass, fields

import numpy as np
from numpy import ndarray

from koopower.data.pairs import CHUNK_VALUES, Pairs
from koopower.estimation.left import left_functions
from koopower.linalg.lagged import lagged_pairs
from koopower.linalg.moments import TINY, Moments, bilinear, quadratic
from koopower.linalg.selection import sines
from koopower.networks.eigenfunctions import Eigenfunctions

FAR_SMOOTHER = 0.1
MOST_TRIPLES = 2**16


@dataclass(frozen=True)
class Pool:
    """k eigenvalues, with their functions as (1 + features, k) coefficients of the centred features.

    ``linalg.lagged.LaggedPairs`` explains the three kinds. ``linear`` says which use no hidden feature, and
    ``trained`` which are the loop's. Were the data white noise, ``overlap``
    neighbouring pairs would look alike to a mode, and count as one.
    """

    values: ndarray
    right: ndarray
    unbiased: ndarray
    left: ndarray
    linear: ndarray
    trained: ndarray
    overlap: ndarray

    def subset(self, indices: ndarray) -> "Pool":
        return Pool(*(getattr(self, field.name)[..., indices] for field in fields(self)))

    def __add__(self, other: "Pool") -> "Pool":
        names = [field.name for field in fields(self)]
        return Pool(*(np.concatenate([getattr(self, name), getattr(other, name)], axis=-1) for name in names))

    def __len__(self) -> int:
        return len(self.values)


def trained_pool(
    functions: Eigenfunctions, eigenvalues: ndarray, pairs: Pairs, centered: Moments, validation: Moments
) -> Pool:
    """Return the modes of the loop, but for the first, which is the constant."""
    hidden = functions.coefficients[1 : len(functions.coefficients) - functions.network.linear_count]
    linear = np.count_nonzero(hidden, axis=0) == 0
    left = left_functions(functions, eigenvalues, pairs)
    if linear[1:].any() and not linear.all():  # hidden features would only add their noise to a linear mode
        alone = functions.recombined(functions.coefficients[:, linear])
        left[:, linear] = left_functions(alone, eigenvalues[linear], pairs)
    right, left = functions.coefficients[:, 1:].copy(), left[:, 1:]
    right[0] = left[0] = 0
    right /= np.sqrt(quadratic(centered.xx, right).real.clip(min=TINY))
    overlaps = bilinear(left, centered.xx, right)
    left /= np.where(overlaps == 0, 1, overlaps).conj()
    # A filter of white noise stays alike for as long as it remembers, and for the window at the most.
    squares = np.abs(eigenvalues[1:]) ** 2
    overlap = np.minimum(pairs.window_steps, (1 + squares) / (1 - squares).clip(min=1e-12))
    # The smoothest such filter has this misfit, so a far smoother mode is none.
    overlap[sines(validation, right) < FAR_SMOOTHER * np.sin(np.pi / (pairs.window_steps + 1))] = 1
    return Pool(eigenvalues[1:], right, right, left, linear[1:], np.ones(len(overlap), dtype=bool), overlap)


def linear_pool(functions: Eigenfunctions, pairs: Pairs) -> Pool | None:
    """Return the modes of a linear model that allows for sensor noise, if the trajectories are long enough for it."""
    triples = pairs.ahead(pairs.window_steps + 1)
    if len(triples) < 2:
        return None
    aged = functions.network.linear_count == functions.encoder.outputs  # principal components have no age
    found = lagged_pairs(*_triple_covariance(functions, triples, pairs.shift), rows=pairs.delays if aged else 1)
    padding = (len(functions.coefficients) - len(found.right), 0), (0, 0)
    right, unbiased, left = (np.pad(part, padding) for part in (found.right, found.unbiased, found.left))
    every = np.ones(len(found.values), dtype=bool)
    # These modes have been tested against white noise already, so each pair counts.
    return Pool(found.values, right, unbiased, left, linear=every, trained=~every, overlap=np.ones(len(every)))


def _triple_covariance(functions: Eigenfunctions, triples: Pairs, step: int) -> tuple[ndarray, int]:
    """Return the covariance of the linear features at each state, ``step`` rows before its successor, and at that."""
    nearer = triples.shifted(triples.shift - step)
    chosen = triples.spread(MOST_TRIPLES)
    rows = max(1, CHUNK_VALUES // triples.dimension // 4)
    products = np.zeros(())
    for start in range(0, len(chosen), rows):
        indices = chosen[start : start + rows]
        states = *nearer.take(indices), triples.take(indices)[1]
        values = np.hstack([np.ones((len(indices), 1)), *map(functions.linear_values, states)])
        products = products + values.T @ values / len(chosen)
    means = products[0, 1:]
    return products[1:, 1:] - np.outer(means, means), len(chosen)
