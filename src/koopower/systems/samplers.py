"""Merged into ``sampling``."""

from koopower.systems.sampling import AdaptiveSampler

__all__ = ["AdaptiveSampler"]
