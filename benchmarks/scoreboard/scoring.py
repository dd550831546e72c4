"""Fit one problem through the public estimator, and compare its modes with the exact answer."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from benchmarks.scoreboard.families import draw
from benchmarks.scoreboard.problem import Problem, eigenvalue_errors
from koopower import KoopowerWarning, NeuralPowerIteration
from koopower.model.modes import Mode

LEAST_FALSE_ERROR = 0.1


@dataclass(frozen=True)
class Score:
    """``errors`` has an entry for each wanted mode, and ``covered`` one for each of its real and imaginary parts."""

    errors: list[float]
    found: list[bool]
    resolved: list[bool]
    covered: list[bool]
    false_resolved: int

    @property
    def solved(self) -> bool:
        return all(self.found)


@dataclass(frozen=True)
class Trial:
    family: str
    seed: int
    score: Score
    cpu_seconds: float


def run_trial(family: str, seed: int, solver: str) -> Trial:
    problem = draw(family, seed)
    started = time.process_time()
    modes = fit_modes(problem, solver, seed)
    return Trial(family, seed, score_modes(problem, modes[1:]), time.process_time() - started)


def fit_modes(problem: Problem, solver: str, seed: int) -> Sequence[Mode]:
    """The estimator is given the data, the number of modes and how to read the rows, and nothing else."""
    estimator = NeuralPowerIteration(
        problem.m, delays=problem.delays, trend=problem.trend, which=problem.which, solver=solver, random_state=seed
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KoopowerWarning)
        if problem.runs.shape[1] == 2:
            estimator.fit_pairs(problem.runs[:, 0], problem.runs[:, 1])
        else:
            estimator.fit(problem.runs)
    return per_row(estimator.model_.modes, estimator.model_.step)


def per_row(modes: Sequence[Mode], step: float) -> Sequence[Mode]:
    """Return the modes with their eigenvalues for one row, where ``delays=auto`` made a step of several."""
    if step == 1:
        return modes
    return [_rooted(mode, step) for mode in modes]


def _rooted(mode: Mode, step: float) -> Mode:
    """The root turns and scales a small error, so the intervals are those of the polar ones, to first order."""
    value = mode.eigenvalue ** (1 / step)
    low, high = mode.intervals["modulus"]
    if low is None or high is None:
        return replace(mode, eigenvalue=value)
    shortest, longest = mode.intervals["period"]
    radial = (high ** (1 / step) - low ** (1 / step)) / 2
    tangential = np.pi * abs(value) * (1 / (shortest or np.inf) - 1 / (longest or np.inf))
    cosine, sine = value.real / abs(value), value.imag / abs(value)
    real, imag = np.hypot(radial * cosine, tangential * sine), np.hypot(radial * sine, tangential * cosine)
    intervals = {"real": (value.real - real, value.real + real), "imag": (value.imag - imag, value.imag + imag)}
    return replace(mode, eigenvalue=value, intervals=intervals)


def score_modes(problem: Problem, modes: Sequence[Mode]) -> Score:
    """Match the wanted eigenvalues one to one with the non-constant ``modes``."""
    values = np.array([mode.eigenvalue for mode in modes], dtype=complex)
    table = eigenvalue_errors(problem.wanted, values)
    errors, covered = np.full(len(problem.wanted), np.inf), []
    resolved = np.zeros(len(errors), dtype=bool)
    for true, match in zip(*linear_sum_assignment(table), strict=True):
        errors[true] = table[true, match]
        resolved[true] = modes[match].verdict == "resolved"
        covered += _covered(problem.wanted[true], modes[match])
    found = errors <= problem.tolerance
    return Score(errors.tolist(), found.tolist(), (found & resolved).tolist(), covered, _false_resolved(problem, modes))


def _covered(truth: complex, mode: Mode) -> list[bool]:
    """A mode without an interval counts as a miss, so that withholding one earns nothing."""
    parts = {"real": truth.real, "imag": truth.imag} if truth.imag else {"real": truth.real}
    return [_within(part, *mode.intervals[name]) for name, part in parts.items()]


def _within(value: float, low: float | None, high: float | None) -> bool:
    return low is not None and high is not None and bool(low <= value <= high)


def _false_resolved(problem: Problem, modes: Sequence[Mode]) -> int:
    """Count the resolved modes that are far from every true eigenvalue. A conjugate pair counts once."""
    resolved = np.array([mode.eigenvalue for mode in modes if mode.verdict == "resolved"], dtype=complex)
    distances = eigenvalue_errors(problem.spectrum, resolved[resolved.imag >= 0]).min(axis=0)
    return int(np.count_nonzero(distances > max(2 * problem.tolerance, LEAST_FALSE_ERROR)))
