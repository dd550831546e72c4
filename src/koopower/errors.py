"""What can go wrong: bad input, a doubt, a run that does not converge, and a step that fails after training."""

import traceback
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import TypeVar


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


class Status(StrEnum):
    """The ``status`` of ``result.json``. Each member equals its lower-case name as a string."""

    CONVERGED = "converged"
    NOT_CONVERGED = "not_converged"
    INTERRUPTED = "interrupted"
    FAILED = "failed"


Value = TypeVar("Value")


class Failures:
    """Runs steps, and keeps in ``messages`` one warning for each that raised."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def attempt(self, what: str, step: Callable[[], Value]) -> Value | None:
        """Return ``step()``, or None if it raises. ``what`` starts the warning, as in "Finding basins"."""
        try:
            return step()
        except Exception as error:
            message = f"{what} failed and was left out ({_cause(error)}). The learned eigenpairs are not affected."
            if message not in self.messages:
                self.messages.append(message)
            return None


def _cause(error: Exception) -> str:
    """Name an error and its place, which is all that a bug report has to go on."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    first_line = str(error).partition("\n")[0]
    return f"{type(error).__name__} at {Path(frame.filename).name}:{frame.lineno}: {first_line}"
