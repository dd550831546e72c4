"""Power iteration on a trunk that all functions share, with an exact QR refit."""

import copy

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from koopower.checks import one_of
from koopower.linalg.bases import leading_directions, least_squares, real_span
from koopower.linalg.moments import Moments, bilinear, explained_shares, quadratic
from koopower.linalg.ritz import RitzEstimator, ShrunkRitz, canonical_phases
from koopower.linalg.selection import LARGEST_SHIFT, Candidates, LeastLoss, doubt_as_target, eigenpairs
from koopower.networks.convolutions import picture_shape
from koopower.networks.custom import checked_width
from koopower.networks.features import Architecture, Factory, Features
from koopower.networks.trunk import Trunk
from koopower.training.schemes import ridges
from koopower.training.schemes.base import RitzStep, Scheme, Targets, evaluate, linear_features

STATE_OUTPUTS, FIELD_OUTPUTS = 8, 64
DENSE_WIDTHS = (64, 64)  # after convolutions
STEP_WEIGHT = 3.0  # of the side task with inputs, against an eigenfunction
GOOD_STEP = 0.02  # of the spread of a field; a smaller error is not worth more iterations
LEAST_MISS = 1e-6  # a variance; scaling up a smaller one would leave single precision too few digits


class SharedTrunk(Scheme):
    """The head is linear, so the orthonormal basis is written into it, and one fit makes an iteration.

    The constant is exact, and is left out of the iteration.
    """

    fits = 1
    polishes = True

    def architecture(self, inputs: int) -> Architecture:
        widths = self.settings.widths_for(inputs)
        activations = self.settings.solver.activations_for(widths)
        return Architecture("trunk", inputs, self._outputs(inputs), widths, activations)

    def custom_architecture(self, inputs: int, factory: Factory | str) -> Architecture:
        if isinstance(factory, str):
            widths, kind = self.settings.widths or list(DENSE_WIDTHS), one_of("network", factory, ["conv"])
            return Architecture(kind, inputs, self._outputs(inputs), widths, picture=picture_shape(self.schema))
        return Architecture("custom", inputs, self._outputs(inputs), [checked_width(factory, inputs)])

    def ritz_step(self, network: Features, train: Moments, validation: Moments) -> RitzStep:
        assert isinstance(network, Trunk)
        which, count = self.settings.which, self.settings.m - 1
        centering = train.centering()
        centered = train.project(centering)
        state = np.arange(len(centering))[-network.linear_count :]

        answers, targets = self._candidates(network, centered, validation.project(centering))
        reported = LeastLoss(which, state)(answers, centered, count)
        searched = LeastLoss(which, state, doubt_as_target)(targets, centered, count + self.settings.solver.guards)
        values, functions = eigenpairs(reported.modes, centered, which)
        return RitzStep(
            train=train,
            validation=validation,
            eigenvalues=values,
            coefficients=centering @ functions,
            iterated=centering @ _orthonormal(searched.modes.right, centered),
            score=reported.score + (self._step_error(network, train, validation) if self.schema.basis else 0),
            doubt=reported.doubt(count),
            search_doubt=searched.doubt(count),
            noise=reported.noise,
            overshadowed=reported.rate(count) - searched.rate(count) > LARGEST_SHIFT,
        )

    def aim(self, network: Features, step: RitzStep, iteration: int, fit: int, probe: Tensor) -> Targets:
        assert isinstance(network, Trunk)
        aims = np.hstack([self._iterated_functions(step, iteration), self._side_functions(network, step, probe)])
        head = self._regression(step.train, aims)

        # What cannot be predicted adds only noise to the gradient, so the side targets count as far as they can be.
        weights = explained_shares(step.validation, head, aims)
        weights[: self.settings.m - 1] = 1
        with torch.no_grad():
            network.head.copy_(torch.from_numpy(np.roll(head * weights, -1, axis=0)))
        frozen, functions = copy.deepcopy(network), torch.from_numpy(aims * weights).to(probe.device)
        return lambda states, successors: evaluate(frozen, successors, functions)

    def _candidates(self, network: Trunk, centered: Moments, validation: Moments) -> tuple[Candidates, Candidates]:
        """Return the candidates for the answer, and those for the next targets.

        Targets at successors outside the sample are extrapolated, and wild ones feed back, so their ridge is firm.
        """
        solver, features = self.settings.solver, len(centered.xx) - 1
        if solver.ridge is None:
            penalties = [*ridges.full_models(network, centered), *ridges.linear_models(network, self.schema.delays)]
        else:
            penalties = [np.full(features, solver.ridge)]
        estimator: RitzEstimator = ShrunkRitz(least=2 * (self.settings.m + solver.guards))
        estimates = [estimator(centered, ridge) for ridge in (np.full(features, solver.search_ridge), *penalties)]
        candidates = Candidates.of(estimates, centered, validation)
        firm = candidates.source == 0
        return candidates.subset(~firm), candidates.subset(firm)

    def _outputs(self, inputs: int) -> int:
        """The m − 1 modes have one spare column, for the partner of a conjugate pair."""
        return self.settings.m + self.settings.solver.guards + self._state_outputs(inputs)

    def _state_outputs(self, inputs: int) -> int:
        if self.schema.basis:
            return min(len(self.schema.kept) * self.schema.new_rows, FIELD_OUTPUTS)
        return min(inputs, STATE_OUTPUTS) if self.settings.solver.state_weight or self.schema.inputs else 0

    def _iterated_functions(self, step: RitzStep, iteration: int) -> ndarray:
        """Return the modes and then the guards, which keep the search wide at first and then fade."""
        m, solver = self.settings.m, self.settings.solver
        functions = np.zeros((len(step.iterated), m + solver.guards))
        functions[:, : step.iterated.shape[1]] = step.iterated
        functions[:, m - 1 :] *= solver.guard_decay ** (iteration - 1)
        return functions

    def _side_functions(self, network: Trunk, step: RitzStep, probe: Tensor) -> ndarray:
        learns_step = self.schema.inputs or self.schema.basis
        return self._surprises(network, step) if learns_step else self._state_functions(network, probe)

    def _step_error(self, network: Trunk, train: Moments, validation: Moments) -> float:
        """Return the logarithm of the held-out error of a step of the state. A few modes do not forecast a field."""
        state = np.eye(len(train.xx))[:, -network.linear_count :]
        head = self._regression(train, state)
        errors = (
            quadratic(validation.yy, state) - 2 * bilinear(head, validation.xy, state) + quadratic(validation.xx, head)
        )
        return float(np.log(errors.sum().clip(min=0) + GOOD_STEP**2 * len(self.schema.kept)) / 2)

    def _regression(self, train: Moments, aims: ndarray) -> ndarray:
        ridge = np.diag([0] + [self.settings.solver.search_ridge] * (len(aims) - 1))
        return least_squares(train.xx + ridge, train.xy @ aims)

    def _surprises(self, network: Trunk, step: RitzStep) -> ndarray:
        """Return the side task with inputs or a field: those parts of the successor that a linear model misses most.

        Each is scaled by that miss, since over a short step it is a tiny part of the state, and all that is to learn.
        """
        moments, linear = step.train, linear_features(network.linear_count)
        own = np.ix_(linear, linear)
        missed = moments.yy[own] - moments.xy[own].T @ least_squares(moments.xx[own], moments.xy[own])
        count = self._state_outputs(network.architecture.inputs)
        variances, directions = np.linalg.eigh(missed[1:, 1:])
        leading = directions[:, ::-1][:, :count]
        signs = canonical_phases(leading).real
        functions = np.zeros((len(network.head), count))
        functions[-network.linear_count :] = leading * signs * STEP_WEIGHT / np.sqrt(max(variances[-1], LEAST_MISS))
        return functions

    def _state_functions(self, network: Trunk, probe: Tensor) -> ndarray:
        """Return the side task: the leading principal components of the state, in terms of [1, features].

        It is there for forecasts, which a network that looks ahead leaves to its flow.
        """
        count = self._state_outputs(network.architecture.inputs)
        functions = np.zeros((len(network.head), count))
        looks_ahead = probe.shape[1] > network.architecture.inputs
        if count and not looks_ahead:
            directions = leading_directions(network.linear(probe).double().cpu().numpy(), count)
            scale = self.settings.solver.state_weight * np.sqrt(count / network.architecture.inputs)
            functions[-network.linear_count :] = scale * directions
        return functions


def _orthonormal(functions: ndarray, centered: Moments) -> ndarray:
    """The QR step. Phases are fixed first, since the optimiser's momentum would work against a target that flips."""
    phases = canonical_phases(centered.xx @ functions)
    return real_span(functions * phases, centered.xx)
