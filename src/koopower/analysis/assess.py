"""Moved to pipeline.py. This file goes once the command line and its tests import from there."""

from koopower.model.assessment import Assessment
from koopower.pipeline import assess

__all__ = ["Assessment", "assess"]
