"""Modes that may be products of others: if g and h have the eigenvalues λ and μ, then gh has λμ."""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement

from koopower.model.modes import Mode

ROUNDING = 1e-6


def factors(modes: Sequence[Mode], j: int) -> tuple[int, int] | None:
    """Return two earlier oscillating modes whose eigenvalues multiply to that of mode ``j``, within their intervals."""
    earlier = [i for i in range(1, j) if modes[i].trusted and modes[i].oscillates]
    for first, second in combinations_with_replacement(earlier, 2):
        miss = abs(modes[first].eigenvalue * modes[second].eigenvalue - modes[j].eigenvalue)
        allowed = sum(_margin(modes[i]) for i in (first, second, j))
        if miss <= allowed + ROUNDING:
            return first, second
    return None


def _margin(mode: Mode) -> float:
    """Return how far the intervals reach from the eigenvalue. One that is unbounded excuses nothing."""
    intervals = mode.intervals["real"], mode.intervals["imag"]
    return math.hypot(*((high - low) / 2 for low, high in intervals if low is not None and high is not None))
