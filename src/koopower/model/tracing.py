"""Moved to koopower.model.states."""

from koopower.model.states import value_pairs, values_at_rows

__all__ = ["value_pairs", "values_at_rows"]
