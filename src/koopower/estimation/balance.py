"""Detailed balance in a recording: the modes from all its pairs, and whether it looks reversible at all."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy import ndarray

from koopower.data.pairs import Pairs
from koopower.linalg.bases import compressed, standardized, with_constant
from koopower.linalg.moments import Moments, mean_and_error
from koopower.linalg.reversible import equilibrium_weights, root_weights, symmetrized, within_span
from koopower.networks.eigenfunctions import Eigenfunctions, encoded

SAMPLE = 20_000
CHUNK_PAIRS = 4096
KEPT_VALUES = 2**23  # 64 MB; more features than that are computed again for the second pass
COORDINATES, PROBED_MODES = 4, 6
CERTAIN = 5  # standard errors, since some fifty circulations are tested
NOTICEABLE = 0.1  # of the steps of the two functions


def balanced_modes(functions: Eigenfunctions, pairs: Pairs) -> tuple[Eigenfunctions, ndarray]:
    """Return the eigenpairs within the span of the ``functions``, from all the pairs in both directions."""
    fit_in_memory = 2 * len(pairs) * len(functions.coefficients) <= KEPT_VALUES
    kept = [*_feature_chunks(functions, pairs)] if fit_in_memory else []
    weights = equilibrium_weights(_moments(kept or _feature_chunks(functions, pairs)))
    weighted = (
        both * root_weights(both[:, : len(weights)], weights) for both in kept or _feature_chunks(functions, pairs)
    )
    both_ways = symmetrized(_moments(weighted))
    values, turned = within_span(both_ways, functions.coefficients[:, 1:].real)
    return functions.recombined(np.hstack([np.eye(len(turned), 1), turned])), np.append(1 + 0j, values)


def _feature_chunks(functions: Eigenfunctions, pairs: Pairs) -> Iterator[ndarray]:
    """Yield [1, features] at the states and at the successors, side by side."""
    for chunk in pairs.chunks(CHUNK_PAIRS):
        yield np.hstack([with_constant(functions.feature_values(side)) for side in chunk])


def _moments(chunks: Iterable[ndarray]) -> Moments:
    return Moments.of_sums(sum((both.T @ both for both in chunks), np.zeros(())))


def circulates(functions: Eigenfunctions, pairs: Pairs) -> bool:
    """Whether some two functions f and g clearly have E f(x) g(x⁺) ≠ E g(x) f(x⁺), which detailed balance forbids."""
    states = np.vstack(pairs.sample(SAMPLE))
    coordinates, values = compressed(encoded(functions, states), COORDINATES), functions.values(states)
    modes = values[:, 1 : 1 + PROBED_MODES]
    now, later = np.split(standardized(np.hstack([coordinates, modes.real, modes.imag])), 2)
    weights = equilibrium_weights(Moments.of(with_constant(now), with_constant(later)))
    roots = root_weights(with_constant(now), weights)
    middle, steps = roots * (now + later) / 2, roots * (later - now)

    first, second = np.triu_indices(now.shape[1], 1)
    circulation, error = mean_and_error(middle[:, first] * steps[:, second] - middle[:, second] * steps[:, first])
    sizes = np.sqrt(np.mean(steps**2, axis=0))
    return bool((np.abs(circulation) > np.maximum(CERTAIN * error, NOTICEABLE * sizes[first] * sizes[second])).any())
