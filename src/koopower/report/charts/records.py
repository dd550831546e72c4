"""Moved."""

from koopower.report.chart import Axis, Chart, Panel, Series, Style  # noqa: F401
