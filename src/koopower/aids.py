"""The aids: whatever does the power iteration's job by other means. Each is switched by the solver key of its name."""

from enum import StrEnum


class Aid(StrEnum):
    """In the order in which they act. docs/experiments.md describes each."""

    SMOOTH_START = "smooth_start"
    FOCUSED_START = "focused_start"
    LOOKAHEAD = "lookahead"
    STEERING = "steering"
    POLISHING = "polishing"
    LINEAR_MODEL = "linear_model"
    JACOBIAN = "jacobian"
