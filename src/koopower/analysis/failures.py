"""Steps after training that may fail without costing the model or the result."""

import traceback
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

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
