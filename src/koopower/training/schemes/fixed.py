"""Extended DMD: a fixed dictionary, one Ritz step, and no fit."""

import numpy as np

from koopower.linalg.moments import TINY, Moments
from koopower.linalg.ritz import plain_ritz
from koopower.linalg.selection import Candidates, LeastLoss, by_eigenvalue, eigenpairs
from koopower.networks.features import Architecture, Features
from koopower.training.schemes.base import RitzStep, Scheme


class FixedDictionary(Scheme):
    """The paper's baseline, which ranks modes by their eigenvalues alone."""

    fits = 0
    size_setting = "solver.degree"

    def architecture(self, inputs: int) -> Architecture:
        return Architecture("polynomial", inputs, 0, degree=self.settings.solver.degree)

    def ritz_step(self, network: Features, train: Moments, validation: Moments) -> RitzStep:
        which, count = self.settings.which, self.settings.m - 1
        # Monomials differ in size by many orders, so each is given unit variance.
        variances = np.diag(train.project(train.centering()).xx)
        standardizing = train.centering() / np.sqrt(variances.clip(min=TINY))
        centered = train.project(standardizing)

        ridge = np.full(len(variances) - 1, self.settings.solver.ridge or 0.0)
        candidates = Candidates.of([plain_ritz(centered, ridge)], centered, validation.project(standardizing))
        least_loss = LeastLoss(which, 1 + np.arange(network.architecture.inputs))
        by_share = which == "share"
        modes = least_loss(candidates, centered, count).modes if by_share else by_eigenvalue(candidates, which, count)
        values, functions = eigenpairs(modes, centered, which)
        judged = least_loss(modes, centered, count)
        coefficients = standardizing @ functions
        iterated = np.eye(len(coefficients), 1)
        doubt = judged.doubt(count)
        return RitzStep(train, validation, values, coefficients, iterated, judged.score, doubt, doubt)
