"""Dynamics without noise, in the coordinates in which their spectra are plain to see."""

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from benchmarks.scoreboard.problem import Problem, modes_to_ask_for, products, upper_half

PAIRS = 5000
ROWS = 4000
LEAST_GAP = 0.03  # between the moduli of neighbouring eigenvalues, since power iteration needs a gap


def sink(rng: Generator) -> Problem:
    """A stable node. The three largest products of its two eigenvalues are wanted."""
    while True:
        rates = np.array([rng.uniform(0.75, 0.93), rng.uniform(0.5, 0.9)])
        spectrum = products(rates)
        if np.min(-np.diff(spectrum[:4].real)) > LEAST_GAP:
            break
    states = rng.uniform(-1, 1, (PAIRS, 2))
    return _problem(np.stack([states, states * rates], axis=1), spectrum[:3], spectrum)


def spiral(rng: Generator) -> Problem:
    """A stable focus, with a third direction that decays a little faster."""
    turning = rng.uniform(0.75, 0.93) * np.exp(1j * rng.uniform(0.2, 1.5))
    straight = abs(turning) ** rng.uniform(1.2, 1.6)
    states = rng.uniform(-1, 1, (PAIRS, 3))
    plane = (states[:, 0] + 1j * states[:, 1]) * turning
    successors = np.column_stack([plane.real, plane.imag, straight * states[:, 2]])
    spectrum = products(np.array([turning, turning.conjugate(), straight]))
    return _problem(np.stack([states, successors], axis=1), np.array([turning, straight]), spectrum)


def ring_down(rng: Generator) -> Problem:
    """Recordings of a damped oscillation, each from a start of its own."""
    turning = np.exp(-1 / rng.uniform(60, 200) + 1j * rng.uniform(0.15, 0.6))
    starts = rng.uniform(0.7, 1.5, (8, 1)) * np.exp(2j * np.pi * rng.random((8, 1)))
    runs = _planar(starts * turning ** np.arange(ROWS // 8))
    return _problem(runs, np.array([turning]), products(np.array([turning, turning.conjugate()])))


def tones(rng: Generator) -> Problem:
    """One recording of one variable: a sum of two or three oscillations, some of which decay within it."""
    count, rows = rng.integers(2, 4), int(rng.integers(600, 3000))
    angles = rng.uniform(0.1, 0.4) * np.cumprod([1, *rng.uniform(1.4, 2.3, count - 1)])
    rates = rng.choice([0, 1], count) * rng.uniform(1, 6, count) / rows
    turning = np.exp(-rates + 1j * angles)
    amplitudes = rng.uniform(0.4, 1, count) * np.exp(2j * np.pi * rng.random(count))
    run = (turning ** np.arange(rows)[:, None] @ amplitudes).real
    return _problem(run[None, :, None], turning, products(np.append(turning, turning.conj()), degree=3))


def cycle(rng: Generator) -> Problem:
    """Pairs around a Stuart–Landau cycle whose isochrons are bent."""
    angle, contraction, shear = rng.uniform(0.2, 1.2), rng.uniform(0.3, 0.8), rng.uniform(-1, 1)
    radius = rng.uniform(0.4, 1.6, PAIRS)
    next_radius = (1 + contraction * (radius**-2 - 1)) ** -0.5
    phase = rng.uniform(0, 2 * np.pi, PAIRS)
    now = radius * np.exp(1j * (phase + shear * np.log(radius)))
    later = next_radius * np.exp(1j * (phase + angle + shear * np.log(next_radius)))
    spectrum = np.outer(_harmonics(angle), contraction ** np.arange(8)).ravel()
    return _problem(_planar(np.column_stack([now, later])), np.exp([1j * angle]), spectrum)


def oscillation(rng: Generator, rows_in_a_period: tuple[float, float] = (8, 40), rows: int = ROWS) -> Problem:
    """One recording on a cycle, along which the speed varies."""
    angle = 2 * np.pi / rng.uniform(*rows_in_a_period)
    phase = rng.uniform(0, 2 * np.pi) + angle * np.arange(rows)
    position = np.exp(1j * (phase + rng.uniform(0, 0.5) * np.sin(phase)))
    return _problem(_planar(position[None]), np.exp([1j * angle]), _harmonics(angle))


def slow_oscillation(rng: Generator) -> Problem:
    """The same, sampled hundreds of times in a period."""
    return oscillation(rng, (200, 600), 3 * ROWS)


def torus(rng: Generator) -> Problem:
    """One recording of two incommensurate rotations."""
    angles = rng.uniform(0.15, 0.5) * np.array([1, rng.uniform(1.2, 2.8)])
    phases = rng.uniform(0, 2 * np.pi, 2) + np.outer(np.arange(ROWS), angles)
    run = np.hstack([np.cos(phases), np.sin(phases)]) * np.tile([1, rng.uniform(0.6, 1)], 2)
    spectrum = np.outer(_harmonics(angles[0], 4), _harmonics(angles[1], 4)).ravel()
    return _problem(run[None], np.exp(1j * angles), spectrum)


def basins(rng: Generator) -> Problem:
    """Two or three stable nodes in a row, so that the eigenvalue 1 is repeated."""
    count, along, across = rng.integers(2, 4), rng.uniform(0.25, 0.6), rng.uniform(0.3, 0.7)
    cell = rng.integers(count, size=PAIRS) - (count - 1) / 2
    offset = rng.uniform(-0.5, 0.5, PAIRS)
    next_offset = np.arctan(along * np.tan(np.pi * offset)) / np.pi
    height = rng.uniform(-1, 1, PAIRS)
    states = np.column_stack([cell + offset, height])
    successors = np.column_stack([cell + next_offset, across * height])
    spectrum = np.append(products(np.array([along, across])), 1)
    return _problem(np.stack([states, successors], axis=1), np.ones(count - 1), spectrum)


def _harmonics(angle: float, most: int = 12) -> ndarray:
    return np.exp(1j * angle * np.arange(-most, most + 1))


def _planar(points: ndarray) -> ndarray:
    return np.stack([points.real, points.imag], axis=-1)


def _problem(runs: ndarray, wanted: ndarray, spectrum: ndarray) -> Problem:
    wanted = upper_half(wanted)
    return Problem(runs, wanted, spectrum, modes_to_ask_for(wanted))
