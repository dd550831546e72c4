"""What estimation hands to the analysis."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from koopower.networks.eigenfunctions import Eigenfunctions

EXACT = 1e-5  # a misfit that single precision leaves of an exact mode, and that chance never gives

STANDARD_ERRORS = 1.645  # on each side of a 90% interval

VISIBLE = 4  # standard errors, that a correlation needs before it is divided by


@dataclass(frozen=True)
class Error:
    """The standard error of an eigenvalue, along the ray from zero through it and across that ray."""

    radial: float = math.inf
    tangential: float = math.inf

    @classmethod
    def of(cls, deviation: complex, eigenvalue: complex) -> "Error":
        """Return the error that one deviation of an eigenvalue stands for."""
        turned = deviation * np.exp(-1j * np.angle(eigenvalue))
        return cls(abs(turned.real), abs(turned.imag))

    @property
    def size(self) -> float:
        return math.hypot(self.radial, self.tangential)

    def __add__(self, other: "Error") -> "Error":
        """Independent errors add in their squares."""
        return Error(math.hypot(self.radial, other.radial), math.hypot(self.tangential, other.tangential))


@dataclass(frozen=True)
class Estimate:
    """An eigenvalue, and how it was found. Its ``error`` is infinite if longer lags contradict it.

    It was measured from ``gap`` steps on, since sensor noise or a faster mode biased the earlier ones. A ``coherent``
    mode follows one exponential through each whole trajectory. ``signal`` is how many standard errors from nothing
    the mode carries over to rows outside its state. A ``clock`` only tells the time along the trajectories.
    """

    value: complex
    error: Error = Error()
    gap: int = 0
    coherent: bool = False
    signal: float = 0.0
    clock: bool = False

    @property
    def contradicted(self) -> bool:
        return math.isinf(self.error.size)

    @property
    def sound(self) -> bool:
        return self.signal >= VISIBLE and not self.contradicted


@dataclass(frozen=True)
class Finding:
    """One mode. ``condition`` is ‖ψ‖ ‖g‖ / |⟨ψ, g⟩|, for its left and right functions ψ and g.

    The rest is from held-out pairs. The ``misfit`` in a step consists of ``noise`` and ``function_error``, and each
    further step adds ``mixing``; all are shares of the mode's spread. The mode looks ``chaotic`` if the state
    determines nearly all of its misses. ``held_out_signal`` is as in Estimate.
    """

    estimate: Estimate
    condition: float = 1.0
    linear: bool = True
    misfit: float = 0.0
    noise: float = 0.0
    function_error: float = 0.0
    mixing: float = 0.0
    chaotic: bool = False
    held_out_signal: float = 0.0

    def conjugate(self) -> "Finding":
        return replace(self, estimate=replace(self.estimate, value=self.estimate.value.conjugate()))


@dataclass(frozen=True)
class Spectrum:
    """m eigenfunctions, the constant first, and what was found about each.

    ``sensor_noise`` is the spread of the white noise in a row, against that of the data, where any was seen.
    """

    functions: Eigenfunctions
    findings: list[Finding]
    sensor_noise: float | None = None
    reversible: bool = False

    @property
    def eigenvalues(self) -> ndarray:
        return np.array([finding.estimate.value for finding in self.findings], dtype=complex)

    def subset(self, indices: ndarray) -> "Spectrum":
        functions = self.functions.recombined(self.functions.coefficients[:, indices])
        return replace(self, functions=functions, findings=[self.findings[j] for j in indices])
