"""Checks of single values, each of which returns the value or says what to give."""

import math
import numbers
from collections.abc import Iterable

from koopower.errors import InputError
from koopower.phrases import listed, suggestion


def whole_number(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    """Return ``value`` as an int. A float such as 1e4 passes if it is whole."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or float(value) % 1 != 0:
        raise InputError(f"{name}={value!r} is not a whole number. Give one of at least {least}.")
    number = int(value)  # type: ignore[call-overload]
    if number < least:
        raise InputError(f"{name}={number} is too small. Give a whole number of at least {least}.")
    if most is not None and number > most:
        raise InputError(f"{name}={number:,} is over the limit of {most:,}. Lower {name}.")
    return int(number)


def positive_number(name: str, value: object, *, or_zero: bool = False) -> float:
    """Return ``value`` as a finite float above zero, or at zero with ``or_zero``."""
    number = float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        raise InputError(f"{name}={value!r} cannot be used. Give a number {'of 0 or more' if or_zero else 'above 0'}.")
    return number


def one_of(name: str, value: object, choices: Iterable[str]) -> str:
    """Return ``value`` if it is among ``choices``."""
    options = list(choices)
    if value not in options:
        raise InputError(f"{name}={value!r} is not known.{suggestion(value, options)} Choose from {listed(options)}.")
    return str(value)
