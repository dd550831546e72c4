"""The seam of the forecasts: from states to the rows that follow them."""

from dataclasses import dataclass
from typing import Protocol

from numpy import ndarray

from koopower.model.forecast import advance
from koopower.networks.eigenfunctions import Eigenfunctions


class Predictor(Protocol):
    def __call__(self, states: ndarray, steps: ndarray) -> ndarray:
        """Return the (n, len(steps), ·) rows that lie so many ``steps`` after each state, as ``to_linear`` gives."""


@dataclass(frozen=True)
class ModalPredictor:
    """The row k steps ahead is Σ λⱼᵏ⁻¹ gⱼ(x) vⱼ, where the ``readout`` v regresses the successor on g."""

    functions: Eigenfunctions
    eigenvalues: ndarray
    readout: ndarray

    def __call__(self, states: ndarray, steps: ndarray) -> ndarray:
        return advance(self.functions.values(states), self.eigenvalues, steps - 1, self.readout).real
