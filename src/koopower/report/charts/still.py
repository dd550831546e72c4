"""Moved."""

from koopower.report.drawing import png  # noqa: F401
