"""What is known about each mode. Whether it oscillates, and whether it has a conjugate partner, is decided here."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from numpy import ndarray

Interval = tuple[float | None, float | None]
INTERVAL_NAMES = ("real", "imag", "modulus", "period", "timescale")

# Rounding alone moves a modulus and an angle this far.
ROUNDED_MODULUS = 1e-12
ROUNDED_ANGLE = 1e-9
# The most that the error of a complex-valued network turns a real eigenvalue, in radians.
STRAY_ANGLE = 0.1
# Error can split a repeated real eigenvalue into a pair, whose angle stays under a share of the residual and a cap.
SPLIT_SHARE = 0.2
SPLIT_ANGLE = 0.01


class Verdict(StrEnum):
    """How far held-out pairs bear a mode out. Each member equals its lower-case name as a string."""

    RESOLVED = "resolved"
    APPROXIMATE = "approximate"
    UNRESOLVED = "unresolved"


@dataclass(frozen=True)
class Mode:
    """One eigenvalue, per step of lag × stride × dt, and how far to trust it. Times are in the data's unit.

    ``intervals`` has 90% intervals for ``real``, ``imag``, ``modulus``, ``period`` and ``timescale``;
    an end that is None is unbounded. The residuals are NaN if the mode could not be checked. ``share`` is the part of
    the data's variance that the mode carries; a model that an earlier release stored has None.
    """

    eigenvalue: complex
    period: float | None
    timescale: float | None
    residual: float
    train_residual: float
    rms_residual: float
    verdict: Verdict
    reason: str
    intervals: dict[str, Interval]
    share: float | None = None

    @property
    def trusted(self) -> bool:
        return self.verdict != Verdict.UNRESOLVED

    @property
    def oscillates(self) -> bool:
        """Whether the mode has a period that neither its residual nor sampling error explains."""
        return self.oscillation_period is not None

    @property
    def oscillation_period(self) -> float | None:
        """The period of a mode that oscillates, and None for any other."""
        error = min(self.residual, 1)
        # Under noise r² / 2 is the decay in a step, and a mode that decays faster than it turns shows no cycle.
        overdamped = error**2 / 2
        split = min(SPLIT_SHARE * error, SPLIT_ANGLE)
        turns = abs(cmath.phase(self.eigenvalue)) > max(overdamped, split, ROUNDED_ANGLE)

        low, high = self.intervals["imag"]
        off_axis = low is not None and high is not None and low * high > 0
        alternates = self.eigenvalue.real < 0
        return self.period if turns and (off_axis or alternates) else None


def timescale(modulus: float, step: float) -> float | None:
    """Return −step / log|λ|, the time in which a mode decays by the factor e, or None if it does not decay."""
    if modulus <= 0:
        return 0.0
    if modulus < 1 - ROUNDED_MODULUS:
        return -step / math.log(modulus)
    return None


def period(angle: float, step: float) -> float | None:
    """Return 2π step / |arg λ|, the time of one turn, or None if there is no turning."""
    return 2 * math.pi * step / abs(angle) if abs(angle) > ROUNDED_ANGLE else None


def periods(eigenvalues: ndarray, residuals: ndarray, step: float) -> list[float | None]:
    """Return the period of each of m modes, the constant first.

    Complex-valued networks give even a real eigenvalue a small imaginary part. So without a conjugate partner, an
    angle within the residual is error and not a period.
    """
    second = partners(eigenvalues)
    paired = second | np.roll(second, -1)
    angles = np.angle(eigenvalues)
    turns = paired | (np.abs(angles) > np.fmin(residuals, STRAY_ANGLE))
    turns[0] = False
    return [period(float(angle), step) if turning else None for angle, turning in zip(angles, turns, strict=True)]


def partners(eigenvalues: Sequence[complex] | ndarray) -> ndarray:
    """Return (m,) booleans: whether each mode is the conjugate partner of the one before it.

    A pair is two neighbours with exactly conjugate eigenvalues, the one above the real axis first. The second adds
    nothing: its eigenfunction is the conjugate of the first's.
    """
    values = np.asarray(eigenvalues, dtype=complex)
    second = np.zeros(len(values), dtype=bool)
    second[1:] = (values[1:] == values[:-1].conj()) & (values[1:].imag < 0)
    return second


def oscillations(modes: Sequence[Mode]) -> list[int]:
    """Return the number of one trusted mode for each oscillation, from above the real axis where there is a choice."""
    found = {j: mode.eigenvalue for j, mode in enumerate(modes) if mode.trusted and mode.oscillates}

    def mirrors_another(value: complex) -> bool:
        # Separate networks learn the two halves of an oscillation apart, so these are only nearly conjugate.
        return any(abs(other - value.conjugate()) < -value.imag for other in found.values())

    return [j for j, value in found.items() if not mirrors_another(value)]
