"""What is known about each mode, and about the sets that the modes near 1 pick out."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.files import plain

Interval = tuple[float | None, float | None]


def timescale(modulus: float, step: float) -> float | None:
    """Return the time in which a mode decays by the factor e, or None if it does not decay."""
    return -step / math.log(modulus) if 0 < modulus < 1 - 1e-12 else 0.0 if modulus <= 0 else None


def period(angle: float, step: float) -> float | None:
    return 2 * math.pi * step / abs(angle) if abs(angle) > 1e-9 else None


@dataclass(frozen=True)
class Mode:
    """One eigenvalue, per step of lag × dt, and how far to trust it. Times are in the data's unit.

    ``intervals`` has 90% intervals for ``real``, ``imag``, ``modulus``, ``period`` and ``timescale``;
    an end that is None is unbounded.
    """

    eigenvalue: complex
    period: float | None
    timescale: float | None
    residual: float
    train_residual: float
    rms_residual: float
    verdict: str
    reason: str
    intervals: dict[str, Interval]

    @property
    def trusted(self) -> bool:
        return self.verdict != "unresolved"

    @property
    def oscillates(self) -> bool:
        """Whether the mode turns by more than its own uncertainty."""
        low, high = self.intervals["imag"]
        error = min(self.residual, 1)
        turning = abs(cmath.phase(self.eigenvalue)) > max(error**2 / 2, min(error / 5, 0.01), 1e-9)
        return turning and (self.eigenvalue.real < 0 or (low or 0) * (high or 0) > 0)

    def to_json(self) -> dict[str, Any]:
        return dict(plain(asdict(self)))

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Mode":
        intervals = {name: tuple(ends) for name, ends in stored["intervals"].items()}
        values: dict[str, Any] = stored | {"eigenvalue": complex(*stored["eigenvalue"]), "intervals": intervals}
        return cls(**values)


@dataclass(frozen=True)
class Sets:
    """Basins or metastable sets: k corners of a simplex in the values of k − 1 modes near 1.

    ``parts`` says which real numbers make a point: (mode, 0) is a mode's real part, and (mode, 1) its imaginary part.
    """

    kind: str
    parts: list[list[int]]
    corners: list[list[float]]
    shares: list[float]
    residence_times: list[float | None]

    def memberships(self, values: ndarray) -> ndarray:
        """Return (n, k) barycentric coordinates, clipped to be a probability, from (n, m) eigenfunction values."""
        weights = barycentric(coordinates(values, self.parts), np.array(self.corners)).clip(0)
        return weights / weights.sum(axis=1, keepdims=True)


def partners(eigenvalues: Sequence[complex] | ndarray) -> ndarray:
    """Return, for each mode, whether it is only the conjugate of the one before it."""
    values = np.asarray(eigenvalues, dtype=complex)
    return np.r_[False, (values[1:] == values[:-1].conj()) & (values[1:].imag < 0)][: len(values)]


def coordinates(values: ndarray, parts: list[list[int]]) -> ndarray:
    return np.column_stack([values[:, mode].imag if part else values[:, mode].real for mode, part in parts])


def barycentric(points: ndarray, corners: ndarray) -> ndarray:
    return np.column_stack([np.ones(len(points)), points]) @ np.linalg.inv(
        np.column_stack([np.ones(len(corners)), corners])
    )
