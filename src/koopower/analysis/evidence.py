"""Eigenfunctions measured on pairs: their moments, and correlations over several steps."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from koopower.data.pairs import THINNING, Pairs
from koopower.linalg.bases import with_constant
from koopower.linalg.moments import LEAST_VARIANCE, Moments, mean_and_error
from koopower.networks.eigenfunctions import Eigenfunctions

SAMPLE = 20_000  # pairs; a mean over them is good to under 1% of the spread
SAMPLE_VALUES = 2**21  # keeps a sample of wide states within 16 MB
PATH_SAMPLE = 3000  # pairs at each of up to 15 horizons
MIN_HELD_OUT = 10  # pairs; with fewer, a standard error is itself a guess
LEAST_MODULUS = 1e-300  # keeps a logarithm finite
LARGEST_EXPONENT = 50  # far beyond any measured value, and its square does not overflow

DOUBLINGS = 15
LEAST_RATE = 1e-4  # of the slowest mode that DOUBLINGS can follow
TELLING_TURN = 10  # radians; two frequencies a tenth apart pass for one mode over less
WINDOWS = 8  # even fast modes are followed for this many windows of delays


@dataclass(frozen=True)
class Horizon:
    """How each of m modes fares over k = ``steps`` steps, on ``count`` held-out pairs. The arrays are (m,).

    ``quotient`` is the measured λ(k) = cov(g, g∘Fᵏ) / var(g), and ``error`` its standard error.
    ``misfit`` is ‖g∘Fᵏ − λᵏg‖ / std(g).
    """

    steps: int
    count: int
    quotient: ndarray
    error: ndarray
    misfit: ndarray

    @classmethod
    def of(cls, now: ndarray, later: ndarray, eigenvalues: ndarray, steps: int) -> "Horizon":
        """Measure from the (n, m) values of the modes at states, and ``steps`` steps after them."""
        centered = now - now.mean(axis=0)
        variance = np.maximum(np.mean(np.abs(centered) ** 2, axis=0), LEAST_VARIANCE)
        expected = powers(eigenvalues, steps)
        miss = later - expected * now
        # Regressing the miss, and not the successor, leaves an exact mode without any standard error.
        deviation, error = mean_and_error(centered.conj() * (miss - miss.mean(axis=0)) / variance)
        misfit = np.sqrt(np.mean(np.abs(miss) ** 2, axis=0) / variance)
        return cls(steps, len(now), expected + deviation, error, misfit)


def horizons(functions: Eigenfunctions, eigenvalues: ndarray, paths: Pairs) -> list[Horizon]:
    """Measure at doubling numbers of steps, while the trajectories last and the slowest mode needs it."""
    window = paths.window_steps
    needed = max([WINDOWS * window, *(2 * telling_time(value) for value in eigenvalues[1:])])
    least_pairs = max(MIN_HELD_OUT, len(paths) // THINNING)

    found = []
    for steps in _doubling_steps(window):
        pairs = paths.ahead(steps)
        if steps > needed or len(pairs) < least_pairs:
            break
        now, later = map(functions.values, pairs.sample(PATH_SAMPLE))
        found.append(Horizon.of(now, later, eigenvalues, steps))
    return found


def held_out_indices(pairs: Pairs) -> ndarray:
    return pairs.spread(min(SAMPLE, SAMPLE_VALUES // pairs.dimension))


def telling_time(eigenvalue: complex) -> float:
    """Return the steps in which a mode decays by a factor e or turns by ten radians, so that an error in λ shows."""
    rate = abs(1 - abs(eigenvalue)) + abs(np.angle(eigenvalue)) / TELLING_TURN
    return float(1 / max(rate, LEAST_RATE))


def _doubling_steps(window: int) -> list[int]:
    """Return 1, 2, 4, … within the window, and then the window, twice the window, and so on."""
    within = [2**i for i in range(window.bit_length()) if 2**i < window]
    beyond = [window * 2**i for i in range(DOUBLINGS)]
    return within + beyond


def mode_moments(functions: Eigenfunctions, chunks: Iterable[tuple[ndarray, ndarray]]) -> Moments:
    """Return the moments of [1, g₀, g₁, …] over chunks of states and successors."""
    sums, count = np.zeros(()), 0
    for states, successors in chunks:
        now = with_constant(functions.values(states))
        later = with_constant(functions.values(successors))
        part = Moments.of(now, later)
        sums = sums + part.count * np.array([part.xx, part.xy, part.yy])
        count += part.count
    xx, xy, yy = sums / count
    return Moments(xx, xy, yy, count)


def powers(eigenvalues: ndarray, steps: int) -> ndarray:
    """Return λᵏ, with growth cut off before it overflows."""
    growth = steps * np.log(np.abs(eigenvalues).clip(min=LEAST_MODULUS))
    turn = steps * np.angle(eigenvalues)
    return np.exp(np.minimum(growth, LARGEST_EXPONENT) + 1j * turn)
