"""A verdict with its reason, and the measures that every rule for one shares."""

from dataclasses import dataclass

import numpy as np

from koopower.analysis.evidence import Horizon, powers
from koopower.estimation.records import EXACT
from koopower.spectrum.modes import Verdict

# Errors, as shares of a mode's spread or of its eigenvalue.
SHARP = 0.05
CLOSE = 0.1
LOOSE = 0.25  # the shape is still about right
WRONG = 0.5  # as much error as signal

# Standard errors. Each mode is checked at several lags, so 2 would be passed by chance too often to condemn one.
PLAUSIBLE = 2
SIGNIFICANT = 3
CERTAIN = 5
LEAST_RATE = 1e-12  # keeps 1 / |1 − λ| finite


@dataclass(frozen=True)
class Judgement:
    verdict: Verdict
    reason: str


@dataclass(frozen=True)
class Check:
    """One mode, with the eigenvalue λ, at one horizon of k = ``steps``. Horizon explains the other fields."""

    eigenvalue: complex
    steps: int
    count: int
    quotient: complex
    error: float
    misfit: float

    @classmethod
    def of(cls, horizon: Horizon, j: int, eigenvalue: complex) -> "Check":
        return cls(eigenvalue, horizon.steps, horizon.count, horizon.quotient[j], horizon.error[j], horizon.misfit[j])

    @property
    def gap(self) -> float:
        """The part of |λ(k) − λᵏ| that sampling does not explain."""
        expected = powers(np.array(self.eigenvalue), self.steps)
        return float(abs(self.quotient - expected) - SIGNIFICANT * self.error)

    @property
    def signal(self) -> float:
        """How many standard errors λ(k) lies from zero, along λᵏ."""
        direction = np.exp(1j * self.steps * np.angle(self.eigenvalue))
        along = (self.quotient * direction.conjugate()).real
        white_noise_error = 1 / np.sqrt(self.count)
        return float(along / max(self.error, white_noise_error))

    @property
    def beats_chance(self) -> bool:
        return self.signal >= SIGNIFICANT


def resolved(reason: str) -> Judgement:
    return Judgement(Verdict.RESOLVED, reason)


def approximate(reason: str) -> Judgement:
    return Judgement(Verdict.APPROXIMATE, reason)


def unresolved(reason: str) -> Judgement:
    return Judgement(Verdict.UNRESOLVED, reason)


CHANCE = unresolved("On held-out pairs it predicts its successor no better than chance.")


def is_sharp(eigenvalue: complex, residual: float) -> bool:
    """Over a short step any smooth function has a small residual; it must be small against the mode's change."""
    change = abs(1 - eigenvalue)
    return bool(residual <= np.clip(CLOSE * change, EXACT, SHARP))


def sharp(residual: float) -> Judgement:
    return resolved(f"Its held-out residual is only {residual:.1e}.")
