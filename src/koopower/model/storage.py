"""``koopower.load``."""

from pathlib import Path

from koopower.model.file import read_parts
from koopower.model.koopman import KoopmanModel
from koopower.networks.features import Factory


def load(path: str | Path, network: Factory | None = None) -> KoopmanModel:
    """Read a model from a run folder or a model file. No code from the file is run.

    A file holds weights only, so a model with a network of your own needs ``network``, the function that built it.

    >>> model = koopower.load("outputs/sunspots")
    >>> model.modes[1].period
    """
    return KoopmanModel(read_parts(Path(path).expanduser(), network))
