"""What a method answers, and how its modes compare with the exact ones."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy import ndarray
from scipy.optimize import linear_sum_assignment

from benchmarks.scoreboard.problem import Problem, eigenvalue_errors, modes_to_ask_for
from koopower import KoopmanModel, KoopowerWarning, NeuralPowerIteration

LEAST_FALSE_ERROR = 0.1
WORST_ERROR = 100.0  # stands for no answer, and caps one that diverges, so that every figure is finite

Figures = dict[str, float]
Fit = Callable[..., KoopmanModel]


@dataclass(frozen=True)
class Claim:
    """An eigenvalue for one row of the data, with its verdict and the intervals of its "real" and "imag" parts."""

    eigenvalue: complex
    verdict: str = "approximate"
    intervals: dict[str, Any] = field(default_factory=dict)

    @property
    def trusted(self) -> bool:
        return self.verdict != "unresolved"


@dataclass(frozen=True)
class Answer:
    """The modes but the constant, and the ``values`` that a task asks for: a forecast, labels or a cost.

    ``stride`` is the number of rows in the method's step. A method that crashed gives ``Answer()``.
    """

    claims: Sequence[Claim] = ()
    values: Any = None
    stride: int = 1
    n_basins: int | None = None

    @classmethod
    def of_model(cls, model: KoopmanModel, values: Any = None) -> "Answer":
        stride = round(model.step)
        return cls([per_row(mode, stride) for mode in model.modes[1:]], values, stride, model.n_basins)

    @classmethod
    def of_eigenvalues(cls, eigenvalues: ndarray, values: Any = None) -> "Answer":
        """A rival has no verdicts, so all that it returns counts as approximate."""
        return cls([Claim(complex(value)) for value in eigenvalues], values)


class Task(Protocol):
    """One problem. Neither ``by_koopower`` nor ``by_rival`` may show its method the truth."""

    def by_koopower(self, fit: Fit) -> Answer: ...

    def by_rival(self) -> Answer: ...

    def score(self, answer: Answer) -> Figures: ...


@dataclass(frozen=True)
class Spectrum:
    """Find the dominant eigenvalues of a problem."""

    problem: Problem
    rival: Callable[[ndarray], ndarray]

    def by_koopower(self, fit: Fit) -> Answer:
        return Answer.of_model(fit(self.problem.runs, modes=modes_to_ask_for(self.problem.wanted)))

    def by_rival(self) -> Answer:
        return Answer.of_eigenvalues(self.rival(self.problem.runs))

    def score(self, answer: Answer) -> Figures:
        return score_modes(self.problem, answer)


def fitted(estimator: NeuralPowerIteration, runs: ndarray, inputs: ndarray | None = None) -> KoopmanModel:
    """Fit to (runs, rows, columns), of which runs of two rows are snapshot pairs."""
    if runs.shape[1] == 2:
        return estimator.fit_pairs(runs[:, 0], runs[:, 1], inputs=None if inputs is None else inputs[:, 0]).model_
    return estimator.fit(list(runs), inputs=None if inputs is None else list(inputs)).model_


def fit_modes(problem: Problem, solver: str, seed: int) -> list[Claim]:
    """Fit with the problem's hints, for benchmarks whose peers are tuned too. The scoreboard gives no hints."""
    estimator = NeuralPowerIteration(
        problem.m, delays=problem.delays, trend=problem.trend, which=problem.which, solver=solver, random_state=seed
    )
    with warnings.catch_warnings(action="ignore", category=KoopowerWarning):
        model = fitted(estimator, problem.runs)
    return [per_row(mode, round(model.step)) for mode in model.modes]


def per_row(mode: Any, stride: int) -> Claim:
    """Take the root of a mode whose step is several rows.

    The root turns and scales a small error, so the intervals are those of the polar ones, to first order.
    """
    if stride == 1:
        return Claim(complex(mode.eigenvalue), str(mode.verdict), mode.intervals)
    value = complex(mode.eigenvalue) ** (1 / stride)
    low, high = mode.intervals["modulus"]
    if low is None or high is None:
        return Claim(value, str(mode.verdict))
    shortest, longest = mode.intervals["period"]
    radial = (high ** (1 / stride) - max(low, 0) ** (1 / stride)) / 2
    tangential = np.pi * abs(value) * (1 / (shortest or np.inf) - 1 / (longest or np.inf))
    cosine, sine = np.cos(np.angle(value)), np.sin(np.angle(value))
    real = np.hypot(radial * cosine, tangential * sine)
    imag = np.hypot(radial * sine, tangential * cosine)
    intervals = {"real": (value.real - real, value.real + real), "imag": (value.imag - imag, value.imag + imag)}
    return Claim(value, str(mode.verdict), intervals)


def score_modes(problem: Problem, answer: Answer) -> Figures:
    """Score what is missed and what is claimed. A conjugate pair counts once."""
    claims = answer.claims
    table = eigenvalue_errors(problem.wanted, eigenvalues_of(claims))
    figures = score_wanted(table, claims, problem.tolerance)

    figures["intervals"] = len(problem.wanted) + np.count_nonzero(problem.wanted.imag)
    matches = zip(*linear_sum_assignment(table), strict=True)
    figures["covered"] = sum(_covered(problem.wanted[true], claims[match]) for true, match in matches)

    for verdict in ("resolved", "approximate"):
        values = eigenvalues_of([claim for claim in claims if claim.verdict == verdict])
        values = values[values.imag >= 0]
        figures[verdict] = len(values)
        figures[f"false_{verdict}"] = np.count_nonzero(_are_false(values, problem, answer.stride))
    return figures


def score_wanted(table: ndarray, claims: Sequence[Claim], tolerance: float) -> Figures:
    """Count the wanted modes that are found, and those that no trusted mode finds, from (wanted, claims) errors."""
    errors = _matched_errors(table, tolerance)
    trusted = _matched_errors(table[:, [claim.trusted for claim in claims]], tolerance)
    figures = {
        "wanted": len(errors),
        "found": np.count_nonzero(errors <= tolerance),
        "missed": np.count_nonzero(trusted > tolerance),
    }
    return figures | {"error": errors.max()} if len(errors) else figures


def eigenvalues_of(claims: Sequence[Claim]) -> ndarray:
    return np.array([claim.eigenvalue for claim in claims], dtype=complex)


def _matched_errors(table: ndarray, tolerance: float) -> ndarray:
    """Match one to one, so that as many as possible are within the tolerance."""
    table = table.clip(max=WORST_ERROR)
    rows, columns = linear_sum_assignment(table + table.size * WORST_ERROR * (table > tolerance))
    errors = np.full(len(table), WORST_ERROR)
    errors[rows] = table[rows, columns]
    return errors


def _covered(truth: complex, claim: Claim) -> int:
    """Count the parts that their intervals hold. A mode without one misses, so that withholding it earns nothing."""
    parts = {"real": truth.real, "imag": truth.imag} if truth.imag else {"real": truth.real}
    return sum(_within(part, *claim.intervals.get(name, (None, None))) for name, part in parts.items())


def _within(value: float, low: float | None, high: float | None) -> bool:
    return low is not None and high is not None and bool(low <= value <= high)


def _are_false(values: ndarray, problem: Problem, stride: int) -> ndarray:
    """A stride can alias a true mode, so a false one is far from the spectrum over a step as well as over a row."""
    over_a_row = eigenvalue_errors(problem.spectrum, values).min(axis=0)
    over_a_step = eigenvalue_errors(problem.spectrum**stride, values**stride).min(axis=0)
    return np.minimum(over_a_row, over_a_step) > max(2 * problem.tolerance, LEAST_FALSE_ERROR)
