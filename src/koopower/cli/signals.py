"""Moved."""

from koopower.cli.job import stop  # noqa: F401
