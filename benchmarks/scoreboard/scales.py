"""Recordings that hold several time scales at once."""

import numpy as np
import scipy.signal
from numpy import ndarray
from numpy.random import Generator

from benchmarks.scoreboard.problem import Problem, modes_to_ask_for, noisy_tolerance, products, with_conjugates
from benchmarks.scoreboard.stochastic import red

ROWS = 5000


def seasons(rng: Generator) -> Problem:
    """One variable with three cycles, like a day, a week and a season."""
    periods = rng.uniform(10, 24) * np.cumprod([1, rng.uniform(5, 8), rng.uniform(4, 6)])
    return _tones(rng, np.exp(2j * np.pi / periods), columns=1)


def close_lines(rng: Generator) -> Problem:
    """One variable with two cycles that are 3% to 5% apart, and a slower one, like a tide."""
    periods = rng.uniform(10, 30) * np.array([1, rng.uniform(1.03, 1.05), rng.uniform(2.2, 2.8)])
    return _tones(rng, np.exp(2j * np.pi / periods), columns=1)


def stiff_ring_down(rng: Generator) -> Problem:
    """Two variables with two damped oscillations, of which one is 20 to 40 times as fast."""
    periods = rng.uniform(6, 12) * np.array([1, rng.uniform(20, 40)])
    timescales = rng.uniform([300, 1000], [600, 3000])
    return _tones(rng, np.exp(2j * np.pi / periods - 1 / timescales), columns=2)


def pulse_train(rng: Generator) -> Problem:
    """A narrow pulse that repeats. Its harmonics are as strong as its fundamental, which is what is wanted."""
    angle = 2 * np.pi / rng.uniform(60, 200)
    phase = rng.uniform(0, 2 * np.pi) + angle * np.arange(ROWS)
    run = np.exp(rng.uniform(10, 40) * (np.cos(phase) - 1))
    return Problem(run[None, :, None], np.exp([1j * angle]), np.exp(1j * angle * np.arange(-30, 31)), m=3)


def fast_and_slow(rng: Generator) -> Problem:
    """Two sensors that each mix a randomly forced, fast oscillation with a slow relaxation."""
    rows = 4 * ROWS
    turning = np.exp(-1 / rng.uniform(15, 40) + 2j * np.pi / rng.uniform(6, 15))
    slow = np.exp(-1 / rng.uniform(80, 200))
    plane = scipy.signal.lfilter([1], [1, -turning], rng.standard_normal((rows + 500, 2)) @ [1, 1j])[500:]
    state = np.column_stack([plane.real, plane.imag, red(rng, slow, rows)])
    mixing = rng.uniform(0.5, 1, (3, 2)) * [[1, 1], [1, -1], [1, -1]]
    run = state / state.std(axis=0) @ mixing
    wanted = np.array([turning, slow])
    spectrum = np.append(products(with_conjugates(wanted)), 0)
    return Problem(run[None], wanted, spectrum, modes_to_ask_for(wanted), noisy_tolerance(state, wanted))


def _tones(rng: Generator, turning: ndarray, columns: int) -> Problem:
    shape = (len(turning), columns)
    amplitudes = rng.uniform(0.4, 1, shape) * np.exp(2j * np.pi * rng.random(shape))
    run = (turning ** np.arange(ROWS)[:, None] @ amplitudes).real
    return Problem(run[None], turning, products(with_conjugates(turning), degree=3), modes_to_ask_for(turning))
