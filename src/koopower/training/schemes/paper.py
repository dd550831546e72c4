"""Algorithm 2 of Berger and Jungers as printed."""

import copy

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from koopower.linalg.bases import orthonormalizing_map
from koopower.linalg.moments import Moments, residuals
from koopower.linalg.ritz import display_order
from koopower.networks.features import Architecture, Features
from koopower.training.schemes.base import RitzStep, Scheme, Targets, evaluate


class TwoFits(Scheme):
    """Separate networks have no shared head, so a second fit takes them onto the columns of Q by gradient descent.

    The constant is one of the functions that have to be learned.
    """

    fits = 2

    def architecture(self, inputs: int) -> Architecture:
        widths = self.settings.widths_for(inputs)
        return Architecture("separate", inputs, self.settings.m, widths, self.settings.solver.activations_for(widths))

    def ritz_step(self, network: Features, train: Moments, validation: Moments) -> RitzStep:
        basis = self._orthonormal_outputs(train)
        values, vectors = np.linalg.eig(train.project(basis).xy)
        functions = basis @ vectors
        constant, *others = np.argsort(-np.abs(train.xx[0] @ functions))
        order = [constant, *(others[index] for index in display_order(values[others], self.settings.which))]
        values, functions = values[order], functions[:, order]
        score = float(np.sqrt(residuals(validation, values, functions)).mean())
        return RitzStep(train, validation, values, functions, self._outputs(), score, score, score)

    def aim(self, network: Features, step: RitzStep, iteration: int, fit: int, probe: Tensor) -> Targets:
        frozen = copy.deepcopy(network)
        if fit == 0:
            return lambda states, successors: frozen(successors)
        parts = np.ascontiguousarray(self._orthonormal_outputs(step.train)).view(float)
        columns_of_q = torch.from_numpy(parts).to(probe.device)
        return lambda states, successors: evaluate(frozen, states, columns_of_q)

    def prepare_optimizer(self, optimizer: torch.optim.Optimizer, iteration: int) -> bool:
        optimizer.state.clear()  # the paper's regressions are independent of each other
        return False

    def prefers(self, score: float, best_score: float) -> bool:
        """The paper has no held-out pairs, so it returns its last iterate."""
        return True

    def _outputs(self) -> ndarray:
        """Return the m complex functions in terms of [1, features]."""
        m = self.settings.m
        return np.vstack([np.zeros(m), np.kron(np.eye(m), [[1], [1j]])])

    def _orthonormal_outputs(self, train: Moments) -> ndarray:
        outputs = self._outputs()
        return outputs @ orthonormalizing_map(train.project(outputs).xx)
