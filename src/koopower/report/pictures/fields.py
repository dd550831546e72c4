"""Moved."""

from koopower.report.fields import spatial_modes  # noqa: F401
