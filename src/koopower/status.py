"""How a run ended."""

from enum import StrEnum


class Status(StrEnum):
    """The ``status`` of ``result.json``. Each member equals its lower-case name as a string."""

    CONVERGED = "converged"
    NOT_CONVERGED = "not_converged"
    INTERRUPTED = "interrupted"
    FAILED = "failed"
