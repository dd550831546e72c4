"""Moved to koopower.model.parts."""

from koopower.model.parts import state_modes

__all__ = ["state_modes"]
