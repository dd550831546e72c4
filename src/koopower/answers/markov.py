"""Moved to sets.py. This file goes once the model imports from there."""

from koopower.answers.sets import Kinetics

__all__ = ["Kinetics"]
