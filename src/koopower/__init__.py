"""Koopman eigenvalues and eigenfunctions by neural power iteration."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from koopower.errors import InputError, KoopowerWarning

if TYPE_CHECKING:
    from koopower.control.controller import Controller
    from koopower.estimator import NeuralPowerIteration
    from koopower.model.koopman import KoopmanModel, load
    from koopower.report.plotting import plot

__version__ = "0.1.0"
__all__ = ["Controller", "InputError", "KoopmanModel", "KoopowerWarning", "NeuralPowerIteration", "load", "plot"]

# These pull in torch, which takes seconds, so they are imported on first use.
_HOMES = {
    "Controller": "koopower.control.controller",
    "KoopmanModel": "koopower.model.koopman",
    "NeuralPowerIteration": "koopower.estimator",
    "load": "koopower.model.koopman",
    "plot": "koopower.report.plotting",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'koopower' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
