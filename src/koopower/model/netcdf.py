"""Moved to koopower.model.export."""

from koopower.model.export import write_forecast

__all__ = ["write_forecast"]
