"""Moved."""

from types import SimpleNamespace

Scene = SimpleNamespace(held_out=lambda dataset: dataset)
