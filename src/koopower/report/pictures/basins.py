"""Moved."""

from typing import Any

from koopower.report import portraits


def basins(parts: Any, dataset: Any) -> Any:
    return portraits.basins(parts, portraits.Scene.held_out(parts, dataset))
