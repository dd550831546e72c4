"""Refit a step to whole stretches, so that it is right in a free run and not just from one noisy row.

This is the prediction-error method (Ljung, 1999) with a fixed observer, solved by Levenberg–Marquardt. With a gain of 1
it would be least squares on pairs, which sensor noise biases; with a gain of 0, the error of a pure simulation.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from koopower.data.pairs import Pairs
from koopower.forecasting.episodes import Places
from koopower.linalg.bases import whitening_map
from koopower.model.predictors import Scenarios
from koopower.model.stepping import Stepping

STRETCH_STEPS = 128
FEWEST_STEPS = 4
MOST_STEPS = 20_000
MOST_WORK = 4e9  # multiplications in one iteration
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

    def cost(self, weights: ndarray) -> float:
        return float((self.penalty @ weights**2 / self.noise).sum())


def stretches(pairs: Pairs, prior: Prior) -> Scenarios | None:
    """Cut the runs of ``pairs`` into as many histories as can be afforded. None means too few, or too short."""
    unknowns = prior.directions.shape[1] * len(prior.noise)
    work = len(prior.noise) * unknowns * (unknowns + pairs.dimension) + pairs.dimension * len(prior.penalty) ** 2
    affordable = min(MOST_STEPS, int(MOST_WORK / work))
    pieces = [
        (source, start, min(start + STRETCH_STEPS * pairs.shift, first + count - 1 + pairs.shift))
        for source, first, count, _ in pairs.runs[pairs.runs[:, 2] >= FEWEST_STEPS * pairs.shift][:MOST_STEPS].tolist()
        for start in range(first, first + count, STRETCH_STEPS * max(pairs.shift, 1))[:MOST_STEPS]
    ]
    if not pairs.shift or not pieces or affordable * len(prior.noise) < unknowns:
        return None
    owners, first, last = np.random.default_rng(0).permutation(pieces).T
    kept = ((last - first) // pairs.shift).cumsum() <= max(affordable, STRETCH_STEPS)
    return Places(pairs, owners[kept], last[kept], first[kept], last[kept]).scenarios(STRETCH_STEPS + 1, 0)


@dataclass(frozen=True)
class _Pass:
    """A model's way along (n, h) histories: its ``estimates``, and its ``misses`` in the new rows where ``known``."""

    model: Stepping
    estimates: ndarray
    misses: ndarray
    known: ndarray

    @classmethod
    def of(cls, model: Stepping, scenarios: Scenarios) -> "_Pass":
        with np.errstate(all="ignore"):
            misses, estimates = (np.stack(parts, axis=1) for parts in zip(*model.filtered(scenarios), strict=True))
        known = np.isfinite(scenarios.states[:, :-1, 0])
        return cls(model, estimates[:, :-1], misses[:, 1:, -model.weights.shape[1] :], known)

    def errors(self, prior: Prior) -> ndarray:
        with np.errstate(all="ignore"):
            return np.mean(self.misses[self.known] ** 2, axis=0) + 1e-6 * prior.noise

    def cost(self, prior: Prior) -> float:
        return float(np.nan_to_num(np.log(self.errors(prior)).sum() + prior.cost(self.model.weights), nan=np.inf))


def refined(model: Stepping, scenarios: Scenarios, prior: Prior) -> Stepping:
    """Return the model whose predictions along the histories, under its own gain, miss least."""
    current = _Pass.of(model, scenarios)
    for _ in range(ITERATIONS):
        better = _improved(current, scenarios, prior) if np.isfinite(current.cost(prior)) else None
        if better is None:
            break
        current, gain = better, current.cost(prior) - better.cost(prior)
        if gain < LEAST_GAIN:
            break
    return current.model


def _improved(current: _Pass, scenarios: Scenarios, prior: Prior) -> _Pass | None:
    curvature, descent = _normal_equations(current, scenarios, prior)
    for damping in DAMPINGS if np.isfinite(curvature).all() else ():
        move = np.linalg.lstsq(curvature + damping * np.diag(np.diag(curvature)), descent)[0]
        weights = current.model.weights + prior.directions @ (move.reshape(-1, len(prior.noise)) * prior.noise**0.5)
        tried = _Pass.of(replace(current.model, weights=weights), scenarios)
        if tried.cost(prior) < current.cost(prior):
            return tried
    return None


def _normal_equations(current: _Pass, scenarios: Scenarios, prior: Prior) -> tuple[ndarray, ndarray]:
    """The unknowns are the move along each direction for each target, in units of that target's noise."""
    model, units = current.model, np.diag(prior.noise**0.5)
    regressors, jacobians = _derivatives(current, scenarios)
    targets, gains = len(units), scenarios.gains(model.gain)
    scale = (current.known.sum() * current.errors(prior)) ** -0.5

    curvature = np.kron(prior.directions.T * prior.penalty @ prior.directions, np.eye(targets))
    descent = -(prior.directions.T * prior.penalty @ model.weights / prior.noise**0.5).ravel()
    sensitivity = np.zeros((len(gains), scenarios.states.shape[2], len(descent)))  # of the estimate
    for index in range(current.known.shape[1]):
        direct = np.einsum("nr,ij->nirj", regressors[:, index] @ prior.directions, units)
        new = jacobians[:, index] @ sensitivity + direct.reshape(len(gains), targets, -1)
        weighted = (new * scale[:, None]).reshape(-1, len(descent))
        curvature += weighted.T @ weighted
        descent += weighted.T @ (current.misses[:, index] * scale).ravel()
        sensitivity = (1 - gains[:, index + 1, None, None]) * np.concatenate([sensitivity[:, targets:], new], axis=1)
    return curvature, descent


def _derivatives(current: _Pass, scenarios: Scenarios) -> tuple[ndarray, ndarray]:
    """Return the regressors at each estimate, and the derivative of the new rows by it; zero where it is not known."""
    model, known, targets = current.model, current.known, current.misses.shape[2]
    states, inputs = current.estimates[known], scenarios.inputs[known]
    regressors = np.zeros((*known.shape, len(model.weights)))
    regressors[known] = model.regressors(states, inputs)

    jacobians = np.zeros((*known.shape, targets, states.shape[1]))
    unmoved, spread = model.advance(states, inputs), states.std(axis=0)
    for column, move in enumerate(np.diag(DIFFERENCE * np.where(spread > 0, spread, 1))):
        jacobians[known, :, column] = (model.advance(states + move, inputs) - unmoved)[:, -targets:] / move[column]
    return regressors, jacobians
