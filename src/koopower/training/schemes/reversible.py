"""The shared trunk under detailed balance, where the best functions are those with the largest held-out eigenvalues."""

import numpy as np
from numpy import ndarray

from koopower.linalg.moments import TINY, Moments, quadratic, variances
from koopower.linalg.reversible import equilibrium_weights, reversible_ritz, symmetrized, within_span
from koopower.networks.features import Features
from koopower.networks.trunk import Trunk
from koopower.training.schemes import ridges
from koopower.training.schemes.base import RitzStep
from koopower.training.schemes.shared import SharedTrunk

NEARLY_EVEN = 0.2  # the spread of weights that is not worth a second pass, while only the functions are sought
NEGLIGIBLE = 0.002  # of the rates; for less, the firmer ridge stays


class ReversibleTrunk(SharedTrunk):
    """A fit still regresses forwards in time, which needs no weights. The Ritz step uses both directions."""

    polishes = False
    ritz_rows = 2**17  # a rare state is entered and left only a few times

    def weights(self, train: Moments) -> ndarray | None:
        weights = equilibrium_weights(train)
        return weights if variances(train, weights[:, None])[0] > NEARLY_EVEN**2 else None

    def ritz_step(self, network: Features, train: Moments, validation: Moments) -> RitzStep:
        assert isinstance(network, Trunk)
        count, solver = self.settings.m - 1, self.settings.solver
        both_ways, held_out = symmetrized(train), symmetrized(validation)
        centering = both_ways.centering()
        centered = both_ways.project(centering)

        def leading(ridge: ndarray, number: int) -> tuple[ndarray, ndarray]:
            return within_span(both_ways, centering @ reversible_ritz(centered, ridge).right[:, :number])

        features = len(centering) - 1
        firmest_first = [*ridges.linear_models(network, 1), *ridges.full_models(network, centered)[::-1]]
        penalties = firmest_first if solver.ridge is None else [np.full(features, solver.ridge)]
        estimates = [leading(ridge, count) for ridge in penalties]
        scores = np.array([_score(functions, held_out, count) for _, functions in estimates])
        best = int(np.argmax(scores <= scores.min() + NEGLIGIBLE))
        values, functions = estimates[best]
        return RitzStep(
            train=train,
            validation=validation,
            eigenvalues=np.append(1 + 0j, values),
            coefficients=np.hstack([np.eye(len(functions), 1), functions]).astype(complex),
            iterated=leading(np.full(features, solver.search_ridge), count + solver.guards)[1],
            score=float(scores[best]),
            doubt=0.0,
            search_doubt=0.0,
        )

    def _state_outputs(self, inputs: int) -> int:
        """The fast parts of the state are noise, and predicting them only costs the slow modes their accuracy."""
        return 0

    def _iterated_functions(self, step: RitzStep, iteration: int) -> ndarray:
        """A fast mode is mostly noise too, so each counts by its eigenvalue."""
        functions = super()._iterated_functions(step, iteration)
        sizes = np.abs(quadratic(step.train.xy, functions)).clip(max=1)
        return functions * sizes / max(sizes.max(), TINY)


def _score(functions: ndarray, held_out: Moments, count: int) -> float:
    """Return the mean of ln(1 − λ) over the held-out eigenvalues in their span, with λ = 0 for any that is missing.

    No span has larger eigenvalues than the true one. A rate too small for these pairs to show earns no more.
    """
    values, _ = within_span(held_out, functions)
    return float(np.log(1 - values + 1 / max(held_out.count, 1)).sum() / max(count, 1))
