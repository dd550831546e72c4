"""The 90% intervals of an eigenvalue, and of the period and the timescale that follow from it."""

import cmath
import math

from koopower.estimation.records import Error
from koopower.model.modes import INTERVAL_NAMES, Interval, period, timescale

STANDARD_ERRORS = 1.645  # on each side of a 90% interval


def intervals(eigenvalue: complex, error: Error, step: float, hidden_damping: float = 0.0) -> dict[str, Interval]:
    """``hidden_damping`` is as much of the modulus as sensor noise may have taken without leaving a trace."""
    if not math.isfinite(error.size):
        return dict.fromkeys(INTERVAL_NAMES, (None, None))
    modulus, angle = cmath.polar(eigenvalue)
    radial, tangential = STANDARD_ERRORS * error.radial, STANDARD_ERRORS * error.tangential
    cosine, sine = math.cos(angle), math.sin(angle) if eigenvalue.imag else 0.0
    turn = math.atan2(tangential, modulus) if eigenvalue.imag else 0.0
    small, large = max(modulus - radial, 0.0), modulus + hidden_damping + radial
    across = tangential if eigenvalue.imag else 0.0
    return {
        "real": _around(eigenvalue.real, hidden_damping * cosine, math.hypot(radial * cosine, across * sine)),
        "imag": _around(eigenvalue.imag, hidden_damping * sine, math.hypot(radial * sine, across * cosine)),
        "modulus": (small, large),
        "period": (period(min(abs(angle) + turn, math.pi), step), period(max(abs(angle) - turn, 0), step)),
        "timescale": (timescale(small, step), timescale(large, step)),
    }


def _around(value: float, possible_shift: float, margin: float) -> Interval:
    return value + min(possible_shift, 0) - margin, value + max(possible_shift, 0) + margin
