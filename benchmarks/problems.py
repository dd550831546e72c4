"""The benchmark's problems: their pairs, their exact answers, and how an estimate is scored against those."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.defaults import defaults
from koopower.recording.reading import read_recording
from koopower.systems.sampling import build_system, simulate

Metrics = dict[str, float]


@dataclass(frozen=True)
class Estimate:
    """Eigenvalues, with or without the constant's, and a function from (n, d) states to their eigenfunctions."""

    eigenvalues: ndarray
    functions: Callable[[ndarray], ndarray]
    seconds: float


@dataclass(frozen=True)
class Problem:
    """``score`` returns named figures, of which ``error`` is the one to minimise."""

    system: str
    score: Callable[["Problem", Estimate, Dataset], Metrics]
    error: str
    keys: dict[str, Any] = field(default_factory=dict)
    solver: dict[str, Any] = field(default_factory=dict)

    @property
    def config(self) -> dict[str, Any]:
        return defaults("system", self.system) | self.keys

    def dataset(self, seed: int) -> Dataset:
        if self.system == "file":
            return read_recording(self.config).dataset()
        return simulate(build_system(self.config), self.config["N"], seed, self.config["rollout"]).dataset()


def _modes(estimate: Estimate, dataset: Dataset) -> tuple[ndarray, ndarray, ndarray]:
    """Return the indices, eigenvalues and held-out residuals of the non-constant modes, by falling modulus."""
    now, later = map(estimate.functions, dataset.test.take(np.arange(len(dataset.test))))
    spread = now.std(axis=0)
    residuals = np.sqrt(np.mean(np.abs(later / estimate.eigenvalues - now) ** 2, axis=0)) / np.maximum(spread, 1e-300)
    varying = np.flatnonzero(spread > 0.05 * np.sqrt(np.mean(np.abs(now) ** 2, axis=0)))
    varying = varying[np.argsort(-np.abs(estimate.eigenvalues[varying]), kind="stable")]
    return varying, estimate.eigenvalues[varying], residuals[varying]


def spectrum(*truth: complex) -> Callable[[Problem, Estimate, Dataset], Metrics]:
    """Match each true eigenvalue with the nearest estimate, so that a peer is not blamed for extra modes."""

    def score(problem: Problem, estimate: Estimate, dataset: Dataset) -> Metrics:
        _, values, residuals = _modes(estimate, dataset)
        distances = np.abs(np.array(truth)[:, None] - values)
        return {"error": distances.min(axis=1).max(), "residual": residuals[distances.argmin(axis=1)].max()}

    return score


def timescales(problem: Problem, estimate: Estimate, dataset: Dataset) -> Metrics:
    values = np.pad(np.abs(_modes(estimate, dataset)[1]), (0, 3), constant_values=1e-9)[:3]
    return {"error": np.abs(-dataset.schema.step / np.log(values) / [0.8340, 0.12677, 0.06510] - 1).max()}


def harmonics(frequency: float) -> Callable[[Problem, Estimate, Dataset], Metrics]:
    def score(problem: Problem, estimate: Estimate, dataset: Dataset) -> Metrics:
        found = np.abs(np.angle(_modes(estimate, dataset)[1])) / dataset.schema.step
        first, second = (np.abs(found / (k * frequency) - 1).min() for k in (1, 2))
        return {"error": max(first, second), "fundamental": first, "harmonic": second}

    return score


@cache
def _simulated_basins(half_width: float) -> tuple[ndarray, ndarray]:
    states = np.random.default_rng(2**31).uniform(-half_width, half_width, (20_000, 2))
    return states, build_system(defaults("system", "duffing")).basins(states)


def basins(problem: Problem, estimate: Estimate, dataset: Dataset) -> Metrics:
    """Score the mode that best separates the basins, so that a peer need not rank it first."""
    system = build_system(problem.config)
    states, truth = _simulated_basins(problem.config["box"][0][1])
    indices, values, residuals = _modes(estimate, dataset)
    observe = system.observe or np.asarray
    at_states, (left, right) = (estimate.functions(observe(x))[:, indices] for x in (states, system.attractors))
    wrong = np.mean((((at_states - (left + right) / 2) * (right - left).conj()).real > 0) != truth[:, None], axis=0)
    best = wrong.argmin()
    return {"error": wrong[best], "residual": residuals[best], "|λ−1|": abs(values[best] - 1)}


BASINS, EIGENVALUE, FREQUENCY = "share of states in the wrong basin", "eigenvalue error", "relative frequency error"
_LOGISTIC = spectrum(-0.193338 + 0.190943j)
_PRECISE = defaults("experiment", "duffing_precise")
PROBLEMS = {
    "tanh": Problem("tanh", spectrum(0.9, 0.81), EIGENVALUE),
    "duffing": Problem("duffing", basins, BASINS),
    "duffing_precise": Problem("duffing", basins, BASINS, solver=_PRECISE["solver"]),
    "slow_manifold": Problem("slow_manifold", spectrum(0.9, 0.81, 0.8), EIGENVALUE),
    "van_der_pol": Problem("van_der_pol", harmonics(0.942956), FREQUENCY),
    "prinz": Problem("prinz", timescales, "relative timescale error"),
    "noisy_logistic": Problem("noisy_logistic", _LOGISTIC, EIGENVALUE),
    "noisy_logistic_100k": Problem("noisy_logistic", _LOGISTIC, EIGENVALUE, {"N": 100_000}),
    "sines_100": Problem("duffing_sines", basins, BASINS),
    "sines_1000": Problem("duffing_sines", basins, BASINS, {"features": 1000}),
    "duffing_100k": Problem("duffing", basins, BASINS, {"N": 100_000}),
}
if wake := os.environ.get("KOOPOWER_WAKE"):
    _keys = {"path": str(Path(wake).absolute()), "time_column": 0}
    PROBLEMS["wake"] = Problem("file", harmonics(1.1250), FREQUENCY, _keys)
    PROBLEMS["wake_settled"] = Problem("file", harmonics(1.1250), FREQUENCY, _keys | {"time_range": [150, None]})
