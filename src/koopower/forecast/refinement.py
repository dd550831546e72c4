"""Refit a step to whole stretches, so that it is right in a free run and not just from one noisy row.

This is the prediction-error method (Ljung, 1999) with a fixed observer, solved by Levenberg–Marquardt. With a gain of 1
it is least squares on pairs, which sensor noise biases; with a gain of 0, the error of a pure simulation, which a short
recording lets a model fit by resonances that cancel. So the cost holds both.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy import ndarray

from koopower.forecast.predictors import Scenarios
from koopower.forecast.stepping import Stepping
from koopower.linalg.bases import whitening_map

LEAST_FREEDOM = 0.01  # the share of a direction that the ridge leaves; the others stay as they are
ITERATIONS = 8
DAMPINGS = (1e-5, 1e-3, 1e-1, 10.0)
LEAST_GAIN = 0.003  # in the logarithm of the error
DIFFERENCE = 1e-6  # of a column's spread


@dataclass(frozen=True)
class Prior:
    """The ridge, as a ``penalty`` on each weight against the one-step ``noise`` of each target.

    The weights move only along the (regressors, r) ``directions``.
    """

    penalty: ndarray
    noise: ndarray
    directions: ndarray

    @classmethod
    def of(cls, gram: ndarray, penalties: ndarray, noise: ndarray) -> "Prior":
        used = np.flatnonzero(np.isfinite(penalties))
        own = gram[np.ix_(used, used)]
        whitening = whitening_map(own + np.diag(penalties[used]))
        freedoms, turning = np.linalg.eigh(whitening.T @ own @ whitening)
        directions = np.zeros((len(gram), np.count_nonzero(freedoms > LEAST_FREEDOM)))
        directions[used] = whitening @ turning[:, freedoms > LEAST_FREEDOM]
        return cls(np.where(np.isfinite(penalties), penalties, 0), noise, directions)

    @property
    def unknowns(self) -> int:
        """A move along each direction, for each target."""
        return self.directions.shape[1] * len(self.noise)

    def cost(self, weights: ndarray) -> float:
        return float((self.penalty @ weights**2 / self.noise).sum())


@dataclass(frozen=True)
class Emphasis:
    """The cost is the logarithm of the one-step error, and ``weight`` times that of a run with this ``gain``."""

    gain: float
    weight: float


@dataclass(frozen=True)
class _Pass:
    """A model's way along (n, h) histories.

    It has ``estimates`` where those are ``known``, and ``misses`` in the new rows where those are ``scored``.
    """

    model: Stepping
    scenarios: Scenarios
    gains: ndarray
    estimates: ndarray
    misses: ndarray

    @classmethod
    def of(cls, model: Stepping, scenarios: Scenarios) -> "_Pass":
        gains = model.gain * np.isfinite(scenarios.states[..., 0])
        with np.errstate(all="ignore"):
            misses, estimates = (np.stack(one, axis=1) for one in zip(*model.filtered(scenarios, gains), strict=True))
        return cls(model, scenarios, gains, estimates[:, :-1], misses[:, 1:, -model.weights.shape[1] :])

    @cached_property
    def known(self) -> ndarray:
        return self.gains[:, :-1].cumsum(axis=1) > 0

    @cached_property
    def scored(self) -> ndarray:
        return self.known & (self.gains[:, 1:] > 0)

    def errors(self, prior: Prior) -> ndarray:
        with np.errstate(all="ignore"):
            return np.mean(self.misses[self.scored] ** 2, axis=0) + 1e-6 * prior.noise


@dataclass(frozen=True)
class _Fit:
    """A model's passes through ``single`` steps and along ``whole`` stretches, and their ``cost``."""

    single: _Pass
    whole: _Pass
    cost: float

    @classmethod
    def of(cls, model: Stepping, scenarios: Scenarios, prior: Prior, emphasis: Emphasis) -> "_Fit":
        single = _Pass.of(replace(model, gain=1.0), _single_steps(scenarios))
        whole = _Pass.of(replace(model, gain=emphasis.gain), scenarios)
        logs = np.log(single.errors(prior)) + emphasis.weight * np.log(whole.errors(prior))
        return cls(single, whole, float(np.nan_to_num(logs.sum() + prior.cost(model.weights), nan=np.inf)))


def refined(model: Stepping, scenarios: Scenarios, prior: Prior, emphasis: Emphasis) -> Stepping:
    """Return the model whose predictions along the histories cost least."""
    current = _Fit.of(model, scenarios, prior, emphasis)
    if not np.isfinite(current.cost):
        return current.whole.model
    for _ in range(ITERATIONS):
        tried = (_Fit.of(moved, scenarios, prior, emphasis) for moved in _moves(current, prior, emphasis))
        last, current = current, next((fit for fit in tried if fit.cost < current.cost), current)
        if last.cost - current.cost < LEAST_GAIN * emphasis.weight:
            break
    return current.whole.model


def _single_steps(scenarios: Scenarios) -> Scenarios:
    """Return every two successive states as a history of their own."""
    known = np.isfinite(scenarios.states[:, :-1, 0] + scenarios.states[:, 1:, 0])
    states = np.stack([scenarios.states[:, :-1][known], scenarios.states[:, 1:][known]], axis=1)
    return Scenarios(states, scenarios.inputs[known][:, None])


def _moves(current: _Fit, prior: Prior, emphasis: Emphasis) -> Iterator[Stepping]:
    """Yield the Gauss–Newton step under ever more damping.

    The unknowns are the move along each direction for each target, in units of that target's noise.
    """
    model, targets, penalized = current.whole.model, len(prior.noise), prior.directions.T * prior.penalty
    curvature = np.kron(penalized @ prior.directions, np.eye(targets))
    descent = -(penalized @ model.weights / prior.noise**0.5).ravel()
    for one, weight in ((current.single, 1.0), (current.whole, emphasis.weight)):
        for derivatives, misses in _linearized(one, prior):
            curvature += weight * (derivatives.T @ derivatives)
            descent += weight * (derivatives.T @ misses)

    if not np.isfinite(curvature).all():
        return
    for damping in DAMPINGS:
        move = np.linalg.lstsq(curvature + damping * np.diag(np.diag(curvature)), descent)[0]
        yield replace(model, weights=model.weights + prior.directions @ (move.reshape(-1, targets) * prior.noise**0.5))


def _linearized(current: _Pass, prior: Prior) -> Iterator[tuple[ndarray, ndarray]]:
    """Yield, for each step of the histories, the derivatives of its predictions by the unknowns, and its misses."""
    gains, units = current.gains, np.diag(prior.noise**0.5)
    scales = current.scored[..., None] * (current.scored.sum() * current.errors(prior)) ** -0.5
    misses = current.misses * scales
    regressors, free = _regressors(current)
    jacobians = _jacobians(current) if current.known.shape[1] > 1 else np.empty(0)
    count, targets, unknowns = len(gains), len(units), prior.directions.shape[1] * len(units)
    sensitivity = np.zeros((count, current.estimates.shape[2], unknowns)) if jacobians.size else None  # of the estimate
    for index in range(current.known.shape[1]):
        direct = np.einsum("nr,nij->nirj", regressors[:, index] @ prior.directions, free[:, index, :, None] * units)
        new = direct.reshape(count, targets, unknowns)
        if sensitivity is not None:
            new += jacobians[:, index] @ sensitivity
            sensitivity = (1 - gains[:, index + 1, None, None]) * np.hstack([sensitivity[:, targets:], new])
        yield (new * scales[:, index, :, None]).reshape(-1, unknowns), misses[:, index].ravel()


def _regressors(current: _Pass) -> tuple[ndarray, ndarray]:
    """Return the regressors at each estimate, and which targets no wall holds; zero where it is not known."""
    model, known, targets = current.model, current.known, current.misses.shape[2]
    states, inputs = current.estimates[known], current.scenarios.inputs[known]
    regressors, free = np.zeros((*known.shape, len(model.weights))), np.ones((*known.shape, targets))
    regressors[known] = model.regressors(states, inputs)
    if model.walls is not None:
        unheld = replace(model, walls=None).advance(states, inputs)
        free[known] = (model.advance(states, inputs) == unheld)[:, -targets:]
    return regressors, free


def _jacobians(current: _Pass) -> ndarray:
    """Return the derivative of the new rows by each estimate."""
    model, known, targets = current.model, current.known, current.misses.shape[2]
    states, inputs = current.estimates[known], current.scenarios.inputs[known]
    jacobians = np.zeros((*known.shape, targets, states.shape[1]))
    unmoved, spread = model.advance(states, inputs), states.std(axis=0)
    for column, move in enumerate(np.diag(DIFFERENCE * np.where(spread > 0, spread, 1))):
        jacobians[known, :, column] = (model.advance(states + move, inputs) - unmoved)[:, -targets:] / move[column]
    return jacobians
