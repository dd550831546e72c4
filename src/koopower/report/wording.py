"""Phrases that the findings and their background share."""

import math

from koopower.answers.records import Retention
from koopower.spectrum.modes import Mode


def kept_labels(held_out: Retention) -> list[str]:
    kept = f"Of the held-out states, {held_out.kept_one_step:.2%} keep their label for one step"
    if held_out.kept_along_paths is not None:
        kept += f", and {held_out.kept_along_paths:.1%} along paths of {held_out.path_steps:,} steps"
    return [f"{kept}."]


def why_nothing(modes: list[Mode]) -> str | None:
    if all(math.isnan(mode.residual) for mode in modes):
        return "The modes could not be checked on held-out data, so nothing is concluded from them."
    if len(modes) == 1:
        return "There is no mode beyond the constant, so nothing is concluded about the dynamics."
    if not any(mode.trusted for mode in modes[1:]):
        return "No mode beyond the constant holds up on held-out data, so nothing can be concluded about the dynamics."
    return None
