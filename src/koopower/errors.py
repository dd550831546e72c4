"""The error for bad input, the warning for doubts, and checks of single values."""

import difflib
import math
import numbers
from collections.abc import Iterable


class InputError(ValueError):
    """Data or settings that cannot be used. It is a ``ValueError`` whose message gives the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     oscillator.predict(ringing, n_steps=2.5)
    ... except koopower.InputError as error:
    ...     print(error)
    n_steps=2.5 is not a whole number. Give one of at least 0.
    """


class KoopowerWarning(UserWarning):
    """A doubt about the data or a result. It is a ``UserWarning``, so Python's filters can hide it or raise it.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always", category=koopower.KoopowerWarning) as doubts:
    ...     values = oscillator.eigenfunctions([[50, 0]])
    >>> print(doubts[0].message)
    1 of 1 states lie far outside the training data, where the model only extrapolates.
    """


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


def suggestion(value: object, options: Iterable[str]) -> str:
    """Return " Did you mean ...?" for the nearest option, or nothing if none is near."""
    near = difflib.get_close_matches(str(value), list(options), n=1)
    return f" Did you mean {near[0]!r}?" if near else ""


def listed(names: Iterable[object], most: int = 16) -> str:
    """Join names for a message, cutting a long list short."""
    items = [str(name) for name in names]
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def plural(noun: str, count: int) -> str:
    return noun if count == 1 else f"{noun}s"


def counted(count: int, noun: str) -> str:
    return f"{count} {plural(noun, count)}"
