"""Moved."""

from koopower.report.chart import series_colour  # noqa: F401
