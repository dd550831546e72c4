"""Moved to koopower.model.prediction."""

from koopower.model.prediction import Plant

__all__ = ["Plant"]
