"""``koopower.load``."""

from pathlib import Path

from koopower.model.file import read_parts
from koopower.model.koopman import KoopmanModel


def load(path: str | Path) -> KoopmanModel:
    """Read a model from a run folder or a model file. No code from the file is run.

    >>> model = koopower.load("outputs/sunspots")
    >>> model.modes[1].period
    """
    return KoopmanModel(read_parts(Path(path).expanduser()))
