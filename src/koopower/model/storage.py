"""``koopower.load``."""

from pathlib import Path

from koopower.model.file import read_parts
from koopower.model.koopman import KoopmanModel
from koopower.networks.features import Factory


def load(path: str | Path, network: Factory | None = None) -> KoopmanModel:
    """Read a model from a run folder or a model file.

    No code from the file is run, and neither Lightning, Hydra nor matplotlib is imported.

    Parameters
    ----------
    path : str or Path
        The folder of a run of the command line, or a file that ``KoopmanModel.save`` wrote.
    network : callable, optional
        For a model with a network of your own, the function that built it, since a file holds only the weights.

    Returns
    -------
    KoopmanModel
        The model as it was saved.

    Raises
    ------
    InputError
        If the file is missing, damaged or of a newer format, or if its weights do not fit ``network``.

    Examples
    --------
    >>> oscillator.save("oscillator.safetensors")
    >>> model = koopower.load("oscillator.safetensors")
    >>> round(model.modes[1].period, 3)
    2.0
    """
    return KoopmanModel(read_parts(Path(path).expanduser(), network))
