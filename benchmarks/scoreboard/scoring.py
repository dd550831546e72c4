"""Fit one problem through the public estimator, and compare its modes with the exact answer."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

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
    """The estimator is given the data, the number of modes and the delays, and nothing else."""
    estimator = NeuralPowerIteration(problem.m, delays=problem.delays, solver=solver, random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KoopowerWarning)
        if problem.runs.shape[1] == 2:
            estimator.fit_pairs(problem.runs[:, 0], problem.runs[:, 1])
        else:
            estimator.fit(problem.runs)
    return estimator.model_.modes


def score_modes(problem: Problem, modes: Sequence[Mode]) -> Score:
    """Match the wanted eigenvalues one to one with the non-constant ``modes``."""
    values = np.array([mode.eigenvalue for mode in modes], dtype=complex)
    table = eigenvalue_errors(problem.wanted, values)
    errors, covered = np.full(len(problem.wanted), np.inf), []
    for true, match in zip(*linear_sum_assignment(table), strict=True):
        errors[true] = table[true, match]
        covered += _covered(problem.wanted[true], modes[match])
    return Score(errors.tolist(), (errors <= problem.tolerance).tolist(), covered, _false_resolved(problem, modes))


def _covered(truth: complex, mode: Mode) -> list[bool]:
    parts = {"real": truth.real, "imag": truth.imag} if truth.imag else {"real": truth.real}
    return [bool(mode.intervals[name][0] <= part <= mode.intervals[name][1]) for name, part in parts.items()]


def _false_resolved(problem: Problem, modes: Sequence[Mode]) -> int:
    """Count the resolved modes that are far from every true eigenvalue. A conjugate pair counts once."""
    resolved = np.array([mode.eigenvalue for mode in modes if mode.verdict == "resolved"], dtype=complex)
    distances = eigenvalue_errors(problem.spectrum, resolved[resolved.imag >= 0]).min(axis=0)
    return int(np.count_nonzero(distances > max(2 * problem.tolerance, LEAST_FALSE_ERROR)))
