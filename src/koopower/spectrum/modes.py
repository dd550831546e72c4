"""What is known about each mode. Whether it oscillates, and whether it has a conjugate partner, is decided here."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import combinations_with_replacement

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
LASTING = 0.005  # of the angle; a decay within it loses about 3% in a cycle
LEAST_GROWTH = 1e-6  # in a step; single precision cannot tell less from none

# Errors, as shares of a mode's spread or of its eigenvalue.
EXACT = 1e-5  # single precision leaves so much of an exact mode, and chance never gives so little
SHARP = 0.05
CLOSE = 0.1
LOOSE = 0.25  # the shape is still about right
WRONG = 0.5  # as much error as signal

STANDARD_ERRORS = 1.645  # on each side of a 90% interval
LARGEST_EXPONENT = 50  # far beyond any measured growth, and its square does not overflow


class Verdict(StrEnum):
    """How far held-out pairs bear a mode out. Each member equals its lower-case name as a string.

    Attributes
    ----------
    RESOLVED : str
        Held-out data obey the eigenvalue equation, in the decay as well as in the frequency.
    APPROXIMATE : str
        They roughly obey it, or are too few to be sure.
    UNRESOLVED : str
        They contradict it, or cannot tell it from chance. Do not use such a mode.

    Examples
    --------
    >>> oscillator.modes[1].verdict == "resolved"
    True
    """

    RESOLVED = "resolved"
    APPROXIMATE = "approximate"
    UNRESOLVED = "unresolved"


@dataclass(frozen=True)
class Mode:
    """One eigenvalue λ, and how far to trust it. A model's ``modes`` has one for each eigenfunction g.

    Times are in the model's ``time_unit``. Below, x⁺ is the successor of x, and ‖·‖ is a root mean square over pairs.

    Attributes
    ----------
    eigenvalue : complex
        λ, per ``step`` of the model.
    period : float or None
        The time of one turn, 2π step / |arg λ|, or None if the mode does not turn.
    timescale : float or None
        The time in which the mode decays by the factor e, −step / ln |λ|, or None if it does not decay.
    residual : float
        ‖g(x⁺) / λ − g(x)‖ / std(g) on the test pairs. It includes any noise, so a true mode can have a large one. All
        three residuals are NaN if the mode could not be checked.
    train_residual : float
        The same on the training pairs.
    rms_residual : float
        The paper's residual, ‖g(x⁺) − λ g(x)‖ / ‖λ g(x)‖, on the test pairs.
    verdict : Verdict
        "resolved", "approximate" or "unresolved".
    reason : str
        Why it has that verdict, in words.
    intervals : dict of str to (low, high)
        90% intervals for "real", "imag", "modulus", "period" and "timescale". An end that is None is unbounded.
    share : float or None
        The part of the data's variance that the mode carries; each mode of a conjugate pair has half of the pair's.
        A model file of format version 1 has None.

    Examples
    --------
    >>> mode = oscillator.modes[1]
    >>> print(f"{mode.eigenvalue:.3f}: period {mode.period:.2f}, timescale {mode.timescale:.1f}, {mode.verdict}")
    0.946+0.307j: period 2.00, timescale 20.0, resolved
    >>> low, high = wells.modes[1].intervals["timescale"]
    >>> 10 < low < high < 25
    True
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
        """Whether the verdict is "resolved" or "approximate".

        Examples
        --------
        >>> [mode.trusted for mode in wells.modes]
        [True, True]
        """
        return self.verdict != Verdict.UNRESOLVED

    @property
    def oscillates(self) -> bool:
        """Whether the mode has a period that neither its residual nor sampling error explains.

        Examples
        --------
        >>> [mode.oscillates for mode in oscillator.modes]
        [False, True, True]
        """
        return self.oscillation_period is not None

    @property
    def oscillation_period(self) -> float | None:
        """The period of a mode that ``oscillates``, and None for any other.

        Examples
        --------
        >>> round(oscillator.modes[1].oscillation_period, 3), wells.modes[1].oscillation_period
        (2.0, None)
        """
        error = min(self.residual, 1)
        # Under noise r² / 2 is the decay in a step, and a mode that decays faster than it turns shows no cycle.
        overdamped = error**2 / 2
        split = min(SPLIT_SHARE * error, SPLIT_ANGLE)
        turns = abs(cmath.phase(self.eigenvalue)) > max(overdamped, split, ROUNDED_ANGLE)

        low, high = self.intervals["imag"]
        off_axis = low is not None and high is not None and low * high > 0
        alternates = self.eigenvalue.real < 0
        return self.period if turns and (off_axis or alternates) else None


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


def intervals(
    eigenvalue: complex, error: Error, step: float, hidden_damping: float = 0.0, most: float = math.inf
) -> dict[str, Interval]:
    """``hidden_damping`` is as much of the modulus as sensor noise may have taken without leaving a trace.

    The modulus is known to be at ``most`` so large.
    """
    if not math.isfinite(error.size):
        return dict.fromkeys(INTERVAL_NAMES, (None, None))
    modulus, angle = cmath.polar(eigenvalue)
    radial, tangential = STANDARD_ERRORS * float(error.radial), STANDARD_ERRORS * float(error.tangential)
    cosine, sine = math.cos(angle), math.sin(angle) if eigenvalue.imag else 0.0
    turn = math.atan2(tangential, modulus) if eigenvalue.imag else 0.0
    small, large = max(modulus - radial, 0.0), min(modulus + hidden_damping + radial, most)
    across = tangential if eigenvalue.imag else 0.0
    low, high = _around(eigenvalue.real, hidden_damping * cosine, math.hypot(radial * cosine, across * sine))
    return {
        "real": (max(low, -most), min(high, most)),
        "imag": _around(eigenvalue.imag, hidden_damping * sine, math.hypot(radial * sine, across * cosine)),
        "modulus": (small, large),
        "period": (period(min(abs(angle) + turn, math.pi), step), period(max(abs(angle) - turn, 0), step)),
        "timescale": (timescale(small, step), timescale(large, step)),
    }


def _around(value: float, possible_shift: float, margin: float) -> tuple[float, float]:
    return value + min(possible_shift, 0) - margin, value + max(possible_shift, 0) + margin


def powers(eigenvalues: ndarray, steps: int) -> ndarray:
    """Return λᵏ, with growth cut off before it overflows."""
    growth = steps * np.log(np.abs(eigenvalues).clip(min=np.finfo(float).tiny))
    return np.exp(np.minimum(growth, LARGEST_EXPONENT) + 1j * steps * np.angle(eigenvalues))


def rate_scale(eigenvalues: ndarray) -> ndarray:
    """Return |λ| |ln |λ|| + |arg λ| / 10. Against it, the error of an eigenvalue is that of its rate of decay.

    A mode that hardly decays is held to a tenth of that in its frequency.
    """
    moduli = np.abs(eigenvalues).clip(min=np.finfo(float).tiny)
    return moduli * np.abs(np.log(moduli)) + np.abs(np.angle(eigenvalues)) / 10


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


def grows(mode: Mode) -> bool:
    """One undamped mode in twenty lies above 1 beyond its interval, so twice that margin is asked for."""
    least_modulus, _ = mode.intervals["modulus"]
    return least_modulus is not None and 2 * least_modulus - abs(mode.eigenvalue) > 1 + LEAST_GROWTH


def may_persist(mode: Mode) -> bool:
    """Whether the interval of |λ| reaches 1."""
    return (mode.intervals["modulus"][1] or 0) >= 1


def whole_share(mode: Mode) -> float:
    """Return the share of a real mode, or that of a complex one together with its conjugate."""
    return (mode.share or 0) * (2 if mode.eigenvalue.imag else 1)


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


def damping_ratio(period: float, timescale: float) -> float:
    """Return ζ = σ / √(σ² + ω²), for the rate of decay σ = 1 / timescale and ω = 2π / period."""
    return 1 / math.hypot(1, 2 * math.pi * timescale / period)


def factors(modes: Sequence[Mode], j: int) -> tuple[int, int] | None:
    """Return two earlier oscillating modes whose eigenvalues multiply to that of mode ``j``, within their intervals."""
    earlier = [i for i in range(1, j) if modes[i].trusted and modes[i].oscillates]
    for first, second in combinations_with_replacement(earlier, 2):
        miss = abs(modes[first].eigenvalue * modes[second].eigenvalue - modes[j].eigenvalue)
        allowed = sum(_margin(modes[i]) for i in (first, second, j))
        if miss <= allowed + LEAST_GROWTH:
            return first, second
    return None


def _margin(mode: Mode) -> float:
    """Return how far the intervals reach from the eigenvalue. One that is unbounded excuses nothing."""
    intervals = mode.intervals["real"], mode.intervals["imag"]
    return math.hypot(*((high - low) / 2 for low, high in intervals if low is not None and high is not None))
