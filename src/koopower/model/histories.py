"""Moved to koopower.model.prediction."""

from koopower.model.prediction import history_rows, useful_rows

__all__ = ["history_rows", "useful_rows"]
