"""Merged into ``objects``."""

from koopower.recording.objects import along_trajectories

__all__ = ["along_trajectories"]
