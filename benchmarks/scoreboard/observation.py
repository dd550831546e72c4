"""Ways of recording a system. Each returns the problem as its user would see it."""

from dataclasses import replace

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from benchmarks.scoreboard.problem import NOISY_TOLERANCE, Problem
from benchmarks.scoreboard.stochastic import red

FIELD_POINTS = 200
PARTIAL_DELAYS = 12


def curved(problem: Problem, rng: Generator) -> Problem:
    """Change to random curved coordinates. Each step is a rotation or a shear, so the change can be undone."""
    runs = problem.runs / problem.runs.std(axis=(0, 1))
    for _ in range(2):
        runs = runs @ _rotation(rng, runs.shape[2])
        for column in range(runs.shape[2]):
            bend = np.sin(rng.uniform(0.5, 1.2) * runs[..., column - 1] + rng.uniform(0, 2 * np.pi))
            runs[..., column] += rng.uniform(0.2, 0.5) * bend
    return replace(problem, runs=runs)


def hidden(problem: Problem, rng: Generator) -> Problem:
    """Mix in six to ten irrelevant channels, which forget their past within a step or two."""
    count, rows, _ = problem.runs.shape
    rates = rng.uniform(0, 0.3, rng.integers(6, 11))
    others = np.column_stack([red(rng, rate, count * rows) for rate in rates]).reshape(count, rows, -1)
    runs = np.concatenate([problem.runs, others], axis=2)
    spectrum = np.outer(np.append(problem.spectrum, 1), np.append(rates, 1)).ravel()
    return replace(problem, runs=runs @ _rotation(rng, runs.shape[2]), spectrum=spectrum)


def partial(problem: Problem, rng: Generator) -> Problem:
    """Record one variable only, and give delays to make up for the others."""
    column = rng.integers(problem.runs.shape[2])
    return replace(problem, runs=problem.runs[..., [column]], delays=PARTIAL_DELAYS)


def trending(problem: Problem, rng: Generator) -> Problem:
    """Add a steady drift, of one to three times the spread. It is a mode with eigenvalue 1, so ask for one more."""
    _, rows, columns = problem.runs.shape
    drift = rng.choice([-1, 1], columns) * rng.uniform(1, 3, columns) * problem.runs.std(axis=(0, 1))
    runs = problem.runs + np.outer(np.linspace(0, 1, rows), drift)
    return replace(problem, runs=runs, m=problem.m + 1)


def drifting(problem: Problem, rng: Generator) -> Problem:
    """Add a drift that bends, and leave it to ``trend=auto``."""
    _, rows, columns = problem.runs.shape
    times = np.linspace(-1, 1, rows)
    drift = np.outer(times + rng.uniform(-0.5, 0.5) * times**2, rng.uniform(1, 4, columns))
    return replace(problem, runs=problem.runs + drift * problem.runs.std(axis=(0, 1)), trend="auto")


def unattended(problem: Problem, rng: Generator) -> Problem:
    """Leave the window and the trend to be chosen, and rank by share, as ``koopower analyze`` does."""
    return replace(problem, delays="auto", trend="auto", which="share")


def wide(problem: Problem, rng: Generator) -> Problem:
    """Record a smooth field along a line, each point of which is a nonlinear function of the state."""
    positions = np.linspace(0, 1, FIELD_POINTS)
    waves = rng.uniform(3, 20, (problem.runs.shape[2], 1))
    patterns = np.sin(waves * positions + rng.uniform(0, 2 * np.pi, waves.shape))
    return replace(problem, runs=np.tanh(0.5 * problem.runs @ patterns + 0.5 * np.cos(7 * positions)))


def sensor_noise(problem: Problem, rng: Generator) -> Problem:
    """Add white noise of 2% to 20% of each column's spread."""
    level = np.exp(rng.uniform(np.log(0.02), np.log(0.2))) * problem.runs.std(axis=(0, 1))
    runs = problem.runs + level * rng.standard_normal(problem.runs.shape)
    return replace(problem, runs=runs, tolerance=max(problem.tolerance, NOISY_TOLERANCE))


def in_units(problem: Problem, rng: Generator) -> Problem:
    """Give each column a unit and an origin of its own."""
    columns = problem.runs.shape[2]
    runs = (problem.runs + rng.normal(0, 3, columns)) * 10 ** rng.uniform(-2, 2, columns)
    return replace(problem, runs=runs)


def _rotation(rng: Generator, size: int) -> ndarray:
    return np.linalg.qr(rng.standard_normal((size, size)))[0]
