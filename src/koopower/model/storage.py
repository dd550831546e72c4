"""Moved to koopower.model.koopman."""

from koopower.model.koopman import load

__all__ = ["load"]
