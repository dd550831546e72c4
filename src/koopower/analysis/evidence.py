"""Eigenfunctions measured on pairs: their moments, and correlations over several steps."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from koopower.data.pairs import Pairs
from koopower.linalg.moments import Moments
from koopower.networks.eigenfunctions import Eigenfunctions

MIN_HELD_OUT = 10
PATH_SAMPLE = 3000


def mode_moments(functions: Eigenfunctions, chunks: Iterable[tuple[ndarray, ndarray]]) -> Moments:
    """Return the moments of [1, g₀, g₁, …] over chunks of states and successors."""
    sums, count = np.zeros(()), 0
    for chunk in chunks:
        part = Moments.of(*(np.pad(functions.values(side), ((0, 0), (1, 0)), constant_values=1) for side in chunk))
        sums, count = sums + part.count * np.array([part.xx, part.xy, part.yy]), count + part.count
    xx, xy, yy = sums / count
    return Moments(xx, xy, yy, count)


def mean_and_error(terms: ndarray) -> tuple[ndarray, ndarray]:
    """Return the mean of each column and its standard error, allowing for correlation between neighbouring rows."""
    means = np.array([block.mean(axis=0) for block in np.array_split(terms, min(len(terms), 12))])
    return terms.mean(axis=0), np.maximum(
        means.std(axis=0) / np.sqrt(max(len(means) - 1, 1)), terms.std(axis=0) / np.sqrt(len(terms))
    )


@dataclass(frozen=True)
class Horizon:
    """How each of m modes fares over ``steps`` steps, on ``count`` held-out pairs.

    ``quotient`` is the measured λ(steps), and ``error`` its standard error. ``misfit`` is ‖g∘Fᵏ − λᵏg‖ / std(g).
    """

    steps: int
    count: int
    quotient: ndarray
    error: ndarray
    misfit: ndarray

    @classmethod
    def of(cls, now: ndarray, later: ndarray, eigenvalues: ndarray, steps: int) -> "Horizon":
        centered = now - now.mean(axis=0)
        variance = np.maximum(np.mean(np.abs(centered) ** 2, axis=0), 1e-24)
        expected = powers(eigenvalues, steps)
        miss = later - expected * now
        deviation, error = mean_and_error(centered.conj() * (miss - miss.mean(axis=0)) / variance)
        return cls(steps, len(now), expected + deviation, error, np.sqrt(np.mean(np.abs(miss) ** 2, axis=0) / variance))


def powers(eigenvalues: ndarray, steps: int) -> ndarray:
    """Return λᵏ, with growth cut off before it overflows."""
    return np.exp(np.minimum(steps * np.log(np.abs(eigenvalues).clip(1e-300)), 50) + 1j * steps * np.angle(eigenvalues))


def window_steps(pairs: Pairs) -> int:
    """Return the fewest steps after which a state shares no row with its successor."""
    return -(-pairs.delays // max(pairs.shift, 1))


def horizons(functions: Eigenfunctions, eigenvalues: ndarray, paths: Pairs) -> list[Horizon]:
    """Measure at doubling numbers of steps, while the trajectories last and the slowest mode needs it."""
    window = window_steps(paths)
    needed = max(8 * window, 2 / np.abs(1 - eigenvalues[1:]).min(initial=1).clip(1e-4))
    ladder = sorted({2**i for i in range(window.bit_length()) if 2**i < window} | {window * 2**i for i in range(15)})
    found = []
    for steps in ladder:
        if steps > needed or len(pairs := paths.ahead(steps)) < max(MIN_HELD_OUT, len(paths) // 5):
            break
        now, later = map(functions.values, pairs.sample(PATH_SAMPLE))
        found.append(Horizon.of(now, later, eigenvalues, steps))
    return found
