"""The seam of the schemes: what a fit regresses on, and how the QR refit is made."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from koopower.data.schema import Schema
from koopower.errors import InputError
from koopower.linalg.bases import least_squares
from koopower.linalg.moments import Moments, quadratic, residuals
from koopower.networks.features import Architecture, Factory, Features
from koopower.training.settings import Settings

MOSTLY_NOISE = 2.0  # a mode with a larger residual never settles, and must not hide that the others have
SHARP_LINEAR = 0.003  # of a mode's change in a step, and of its size

Targets = Callable[[Tensor, Tensor], Tensor]  # from encoded states and successors to the values that a fit aims at


@dataclass(frozen=True)
class RitzStep:
    """What a network's features hold. Functions are columns of coefficients of [1, features].

    ``coefficients`` are the eigenfunctions, and ``iterated`` the functions that the next fit takes a power step on.
    ``score`` is the held-out loss of the former, and ``noise`` its standard error. ``doubt`` and ``search_doubt`` are
    the parts of their losses that fitting can remove. ``train`` and ``validation`` are the moments of [1, features].
    The eigenfunctions are ``overshadowed`` if the iterated functions, though rougher, decay clearly more slowly.
    """

    train: Moments
    validation: Moments
    eigenvalues: ndarray
    coefficients: ndarray
    iterated: ndarray
    score: float
    doubt: float
    search_doubt: float
    noise: float = 0.0
    overshadowed: bool = False

    @property
    def residuals(self) -> ndarray:
        """Those of the eigenfunctions, on the validation pairs."""
        return residuals(self.validation, self.eigenvalues, self.coefficients)

    def is_sharp_and_linear(self, linear_count: int) -> bool:
        """Whether the constant and the last so many features span the eigenfunctions, and those leave nothing to learn.

        Over a short step any smooth function has a small residual, so it is held against the mode's own change.
        """
        if not linear_count or (self.residuals[1:] > SHARP_LINEAR * np.abs(1 - self.eigenvalues[1:])).any():
            return False
        beyond = self.coefficients.copy()
        beyond[linear_features(linear_count)] -= self.linear_part(self.coefficients, linear_count)
        return bool(quadratic(self.train.xx, beyond).real.max() <= SHARP_LINEAR**2)

    def linear_part(self, functions: ndarray, linear_count: int) -> ndarray:
        """Regress some functions on the constant and the last so many features, and return those coefficients."""
        linear, gram = linear_features(linear_count), self.train.xx
        return least_squares(gram[np.ix_(linear, linear)], gram[linear] @ functions)


def linear_features(count: int) -> ndarray:
    """Return the places in [1, features] of the constant and of the last ``count``, which are linear in the state."""
    return np.r_[0, -count:0]


class Scheme(ABC):
    """One way to make a power iteration, in ``fits`` Lightning fits."""

    fits: int
    polishes = False  # whether nearly exact eigenpairs get a second-order fit at the end
    ritz_rows = 16384  # a solver that fits minibatches sees no more pairs between fits, and all of them at the end
    size_setting = "widths"  # which a message about the network's size names

    def __init__(self, settings: Settings, schema: Schema) -> None:
        self.settings, self.schema = settings, schema

    @abstractmethod
    def architecture(self, inputs: int) -> Architecture:
        """Return the scheme's own network for ``inputs`` encoded values."""

    def custom_architecture(self, inputs: int, factory: Factory | str) -> Architecture:
        """Return the architecture of the user's network, or of the built-in one that is named."""
        raise InputError(
            f"solver={self.settings.solver.name} has a network of its own, and cannot train yours. "
            "Use solver=fast or solver=adamw."
        )

    def weights(self, train: Moments) -> ndarray | None:
        """Return the coefficients of the weight that each pair has in the Ritz step, or None if all count alike."""
        return None

    @abstractmethod
    def ritz_step(self, network: Features, train: Moments, validation: Moments) -> RitzStep:
        """Find the dominant eigenpairs within the span of the features."""

    def aim(self, network: Features, step: RitzStep, iteration: int, fit: int, probe: Tensor) -> Targets:
        """Make the network ready for fit number ``fit`` of an iteration, and return its frozen targets.

        ``probe`` is a sample of the encoded states.
        """
        raise NotImplementedError

    def prepare_optimizer(self, optimizer: torch.optim.Optimizer, iteration: int) -> bool:
        """Make the optimiser ready for a fit, and return whether its learning rate should warm up."""
        return self.settings.solver.anneal > 0 or iteration == 1

    def prefers(self, score: float, best_score: float) -> bool:
        """Whether a new iterate replaces the best so far."""
        return score < best_score


def evaluate(network: Features, inputs: Tensor, functions: Tensor) -> Tensor:
    """Return [1, features] @ functions. The sum is in float64, since its terms may nearly cancel."""
    return torch.addmm(functions[0], network(inputs).double(), functions[1:]).to(inputs.dtype)
