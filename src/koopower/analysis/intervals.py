"""The 90% intervals of an eigenvalue, and of the period and the timescale that follow from it."""

import cmath
import math

from koopower.estimation.records import STANDARD_ERRORS, Error
from koopower.spectrum.modes import INTERVAL_NAMES, Interval, period, timescale


def intervals(
    eigenvalue: complex, error: Error, step: float, hidden_damping: float = 0.0, most: float = math.inf
) -> dict[str, Interval]:
    """``hidden_damping`` is as much of the modulus as sensor noise may have taken without leaving a trace.

    The modulus is known to be at ``most`` so large.
    """
    if not math.isfinite(error.size):
        return dict.fromkeys(INTERVAL_NAMES, (None, None))
    modulus, angle = cmath.polar(eigenvalue)
    radial, tangential = STANDARD_ERRORS * error.radial, STANDARD_ERRORS * error.tangential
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
