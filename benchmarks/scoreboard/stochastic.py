"""Dynamics that noise drives, each as one recording, and the nulls, in which nothing oscillates."""

import numpy as np
import scipy.linalg
import scipy.signal
from numpy import ndarray
from numpy.random import Generator

from benchmarks.scoreboard.problem import (
    NOISY_TOLERANCE,
    Problem,
    modes_to_ask_for,
    noisy_tolerance,
    products,
    upper_half,
)

ROWS = 20_000
NULL_ROWS = 4000
CELLS = 120


def diffusion(rng: Generator) -> Problem:
    """An Ornstein–Uhlenbeck process in the plane. The slow coordinate and its square are wanted."""
    slow = rng.uniform(0.75, 0.93)
    rates = np.array([slow, slow ** rng.uniform(3, 6)])
    run = np.column_stack([red(rng, rate, ROWS) for rate in rates])
    exact = np.column_stack([run[:, 0], run[:, 0] ** 2])
    return _problem(run, exact, np.array([slow, slow**2]), products(rates))


def wells(rng: Generator) -> Problem:
    """A diffusion among two or three wells, on a grid so that its spectrum is exact, beside a fast coordinate."""
    count = rng.integers(2, 4)
    grid = (np.arange(CELLS) + 0.5) / CELLS
    potential = rng.uniform(1.2, 2) * np.cos(2 * np.pi * count * grid) + rng.uniform(-1, 1) * grid
    rises = np.diff(potential)
    generator = np.diag(np.exp(-rises / 2), 1) + np.diag(np.exp(rises / 2), -1)
    generator -= np.diag(generator.sum(axis=1))
    transitions = scipy.linalg.expm(generator * rng.uniform(0.03, 0.06) * (CELLS / count) ** 2)
    cells = _chain(rng, transitions)
    values, vectors = _eigenpairs(transitions)
    fast = rng.uniform(0.1, 0.4)
    position = (cells + rng.random(ROWS)) / CELLS
    run = np.column_stack([count * position, red(rng, fast, ROWS)])
    spectrum = np.outer(values.real, fast ** np.arange(6)).ravel()
    return _problem(run, vectors[cells, 1:count].real, values[1:count].real, spectrum)


def jumps(rng: Generator) -> Problem:
    """A Markov chain, not reversible, among three or four patches of the plane that do not overlap."""
    count = rng.integers(3, 5)
    rates = rng.uniform(0.005, 0.05, (count, count)) + rng.uniform(0, 0.12) * np.roll(np.eye(count), 1, axis=1)
    transitions = scipy.linalg.expm(rates - np.diag(rates.sum(axis=1)))
    patches = _chain(rng, transitions)
    centers = np.exp(2j * np.pi * rng.permutation(count) / count)
    points = centers[patches] + 0.5 * np.sqrt(rng.random(ROWS)) * np.exp(2j * np.pi * rng.random(ROWS))
    values = _eigenpairs(transitions)[0]
    run = np.column_stack([points.real, points.imag])
    return _problem(run, np.eye(count)[patches, 1:], values[1:], np.append(values, 0))


def non_normal(rng: Generator) -> Problem:
    """A linear system whose decaying direction feeds a damped oscillation, so that errors grow before they decay."""
    turning = rng.uniform(0.8, 0.93) * np.exp(1j * rng.uniform(0.3, 1.2))
    straight = abs(turning) ** rng.uniform(1.2, 1.5)
    matrix = scipy.linalg.block_diag([[turning.real, -turning.imag], [turning.imag, turning.real]], straight)
    matrix[0, 2] = rng.uniform(0.5, 1.5)
    run = rng.standard_normal((ROWS + 200, 3))
    for row in range(1, len(run)):
        run[row] += matrix @ run[row - 1]
    principal = np.array([turning, turning.conjugate(), straight])
    return _problem(run[200:], run[200:], principal, products(principal))


def resonance(rng: Generator) -> Problem:
    """A damped oscillator under a random force, of which only the position is recorded."""
    turning = rng.uniform(0.88, 0.97) * np.exp(1j * rng.uniform(0.3, 1.2))
    principal = np.array([turning, turning.conjugate()])
    position = scipy.signal.lfilter([1], np.poly(principal).real, rng.standard_normal(ROWS + 500))[500:]
    wanted = upper_half(principal)
    tolerance = noisy_tolerance(np.column_stack([position[1:], position[:-1]]), wanted)
    return Problem(position[None, :, None], wanted, np.append(products(principal), 0), 3, tolerance, delays=4)


def white_noise(rng: Generator) -> Problem:
    run = rng.standard_normal((NULL_ROWS, rng.integers(1, 4)))
    return Problem(run[None], np.empty(0, complex), np.zeros(1), 3, NOISY_TOLERANCE, delays=int(rng.choice([1, 12])))


def random_walk(rng: Generator) -> Problem:
    """Its spectrum fills the segment from 0 to 1, so no eigenvalue is wanted and only complex ones are false."""
    run = rng.standard_normal((NULL_ROWS, rng.integers(1, 3))).cumsum(axis=0)
    segment = np.exp(-np.geomspace(1e-5, 10, 400))
    return Problem(run[None], np.empty(0, complex), segment, 3, NOISY_TOLERANCE, delays=int(rng.choice([1, 12])))


def red_noise(rng: Generator, delays: int = 1) -> Problem:
    wanted = np.array([rng.uniform(0.6, 0.95)], dtype=complex)
    run = red(rng, wanted[0].real, NULL_ROWS)[:, None]
    return Problem(run[None], wanted, np.append(products(wanted), 0), 3, noisy_tolerance(run, wanted), delays)


def delayed_red_noise(rng: Generator) -> Problem:
    return red_noise(rng, delays=12)


def red(rng: Generator, rate: float, rows: int) -> ndarray:
    """Return a stationary first-order autoregression of unit variance."""
    kicks = rng.standard_normal(rows)
    kicks[1:] *= np.sqrt(1 - rate**2)
    return scipy.signal.lfilter([1], [1, -rate], kicks)


def _chain(rng: Generator, transitions: ndarray) -> ndarray:
    thresholds = transitions.cumsum(axis=1)[:, :-1]
    states = [len(transitions) // 2]
    for draw in rng.random(ROWS + 200):
        states.append(np.searchsorted(thresholds[states[-1]], draw))
    return np.array(states[-ROWS:])


def _eigenpairs(transitions: ndarray) -> tuple[ndarray, ndarray]:
    values, vectors = np.linalg.eig(transitions)
    order = np.argsort(-np.abs(values))
    return values[order], vectors[:, order]


def _problem(run: ndarray, exact_functions: ndarray, wanted: ndarray, spectrum: ndarray) -> Problem:
    wanted = upper_half(wanted)
    return Problem(run[None], wanted, spectrum, modes_to_ask_for(wanted), noisy_tolerance(exact_functions, wanted))
