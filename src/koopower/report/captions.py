"""Moved."""

from koopower.report.figures import FIGURE_FILES  # noqa: F401
