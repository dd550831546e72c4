"""Moved to model/assessment.py. This file goes once the command line imports from there."""

from koopower.model.assessment import answers

__all__ = ["answers"]
