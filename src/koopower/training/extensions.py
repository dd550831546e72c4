"""The user's own objects that take part in training."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from koopower.networks.features import Factory


@dataclass(frozen=True)
class Extensions:
    """``network`` builds the trunk, and ``optimizer`` is an optimiser's class, with any arguments bound to it.

    ``callbacks`` and ``loggers`` are Lightning's, and write into ``folder`` unless they are told otherwise.
    """

    network: Factory | str | None = None
    optimizer: Callable[..., torch.optim.Optimizer] | None = None
    callbacks: Sequence[Any] = ()
    loggers: Sequence[Any] = ()
    folder: Path | None = None
