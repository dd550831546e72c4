"""A user's differential equation, and the trials on some states that choose its step or check the user's own."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.errors import InputError
from koopower.systems.adaptive import AdaptiveFlow, DrivenField
from koopower.systems.integrators import Normal, heun_steps, runge_kutta_steps
from koopower.systems.user_function import UserFunction

RATE_ERROR = 0.01  # the share of the slowest decay by which a user's step may be off
LEAST_DECAY = 0.01  # in a step; no integrator could be held to a share of none
MARGIN = 10  # by which a step that is chosen here does better than that
FINER = 8  # steps for each of the user's, in its check; at two, both might damp a fast oscillation away
MOST_STEPS = 2**14  # of a stochastic equation; a run then takes minutes to sample
MOST_DOUBT = 4e-3  # of the error that chooses a step; an eigenvalue from a million noisy pairs is as uncertain
SIGNIFICANT = 4  # standard errors, since many moments are compared
MOST_COLUMNS = 32  # whose moments are compared


@dataclass(frozen=True)
class StepError:
    """An error, against the spread, is at least ``size`` and may be larger by ``doubt``. So much is ``allowed``."""

    size: float
    doubt: float = 0.0
    allowed: float = 0.0

    def __str__(self) -> str:
        if math.isinf(self.size):
            return "successors that are not finite"
        return f"successors that are off by {self.size + self.doubt:.2g} of their spread"


@dataclass(frozen=True)
class Equation:
    """dx/dt = ``drift``, or with a ``diffusion`` an Itô equation, over ``dt``.

    It is tried on (n, d) ``states`` with (n, p) ``inputs``. A step above ``longest_step`` could miss its forcing.
    """

    drift: UserFunction
    diffusion: DrivenField | None
    dt: float
    longest_step: float
    states: ndarray
    inputs: ndarray

    def advance(self, count: int, states: ndarray, inputs: ndarray, rng: Generator) -> ndarray:
        """Return the successors after ``count`` equal steps."""
        return self._stepped(count, states, inputs, rng.standard_normal)

    def adaptive_flow(self) -> AdaptiveFlow:
        center = self.states.mean(axis=0)
        return AdaptiveFlow(self.drift, self.dt, center[:, None], _spread(self.states)[:, None], self.longest_step)

    def enough_steps(self) -> int:
        """Double the number of equal steps until that no longer changes the distribution of the successors."""
        count = math.ceil(self.dt / self.longest_step)
        while count < MOST_STEPS:
            error = self._error(count, finer=2)
            count *= 2
            if MARGIN * error.size <= error.allowed and error.doubt <= MOST_DOUBT:
                return count
        raise InputError(
            f"The stochastic equation is too stiff to integrate, or it blows up: {count:,} steps within "
            f"system.dt={self.dt} still give {error}. Lower system.dt, shrink system.box, "
            "or integrate it with a solver of your own, as system.map."
        )

    def require_enough_steps(self, count: int) -> None:
        error = self._error(count, max(FINER, math.ceil(self.dt / self.longest_step / count)))
        if error.size > error.allowed:
            raise InputError(
                f"Integration steps of {self.dt / count:.3g} give {error}, so the modes would be wrong. "
                "The equation is too fast or too stiff for them, or it blows up. "
                "Lower system.integration_step, or set it to auto to have it chosen by its error."
            )

    def require_repeatable(self) -> None:
        """Noise that is drawn anew at each stage would average out as the steps shrink."""
        with np.errstate(all="ignore"):
            first, second = (self.drift(0.0, self.states, self.inputs) for _ in range(2))
        if not np.allclose(first, second, atol=0, equal_nan=True):
            raise InputError(
                f"system.{self.drift.key} gives other values each time for the same states. "
                "Give an equation with noise as system.drift, without the noise, and system.diffusion."
            )

    def _stepped(self, count: int, states: ndarray, inputs: ndarray, normal: Normal) -> ndarray:
        drift = partial(self.drift, inputs=inputs)
        if (diffusion := self.diffusion) is None:
            return runge_kutta_steps(drift, states, self.dt, count)
        return heun_steps(drift, lambda t, x: diffusion(t, x, inputs), states, self.dt, count, normal)

    def _error(self, count: int, finer: int) -> StepError:
        """Return the error of ``count`` steps against so many times ``finer`` ones."""
        coarse = self._trial(count, merged=finer)
        fine = self._trial(count * finer, merged=1) if np.isfinite(coarse).all() else coarse
        with np.errstate(all="ignore"):
            center, spread = self.states.mean(axis=0), np.maximum(_spread(self.states), fine.std(axis=0))
            if not np.isfinite([coarse.std(axis=0), spread]).all():
                return StepError(math.inf)
        states, coarse, fine = ((values - center) / spread for values in (self.states, coarse, fine))
        columns = slice(None, None, math.ceil(len(center) / MOST_COLUMNS))
        regressors = np.hstack([states[:, columns], np.ones((len(states), 1)), self._standard_inputs()])
        allowed = RATE_ERROR * max(_slowest_decay(regressors, fine[:, columns]), LEAST_DECAY)
        if self.diffusion:
            return StepError(*_weak_error(regressors, coarse, fine), allowed)
        return StepError(float(np.abs(coarse - fine).mean(axis=0).max()), allowed=allowed)

    def _standard_inputs(self) -> ndarray:
        return (self.inputs - self.inputs.mean(axis=0)) / self.inputs.std(axis=0)

    def _trial(self, count: int, merged: int) -> ndarray:
        """Each kick is the sum of so many ``merged`` ones, so that coarse and fine steps follow one Brownian path."""
        rng = np.random.default_rng(0)

        def normal(shape: tuple[int, ...]) -> ndarray:
            return rng.standard_normal((merged, *shape)).sum(axis=0) / math.sqrt(merged)

        try:
            with np.errstate(all="ignore"):
                return self._stepped(count, self.states, self.inputs, normal)
        except InputError as error:  # too long a step may leave the domain of the user's function
            if not isinstance(error.__cause__, ArithmeticError | ValueError):
                raise
            return np.full_like(self.states, np.nan)


def _spread(states: ndarray) -> ndarray:
    """A coordinate that always starts at one value takes the least spread of the others."""
    spread = np.where(np.ptp(states, axis=0) > 0, states.std(axis=0), 0.0)
    return np.where(spread > 0, spread, min(spread[spread > 0], default=1.0))


def _weak_error(regressors: ndarray, coarse: ndarray, fine: ndarray) -> tuple[float, float]:
    """Return the largest difference beyond chance in how two sets of successors go with the regressors, and its doubt.

    Their sines and cosines stand for their means and variances, which heavy tails would leave too uncertain.
    """
    differences = np.hstack([np.sin(coarse) - np.sin(fine), np.cos(coarse) - np.cos(fine)])
    means = regressors.T @ differences / len(fine)
    variances = (regressors**2).T @ differences**2 / len(fine) - means**2
    doubts = SIGNIFICANT * np.sqrt(variances.clip(min=0) / len(fine))
    return float((np.abs(means) - doubts).max(initial=0)), float(doubts.max())


def _slowest_decay(regressors: ndarray, successors: ndarray) -> float:
    """Return the least change of amplitude in a step among the modes of DMD. The first regressors are the states."""
    matrix = np.linalg.lstsq(regressors, successors)[0][: successors.shape[1]]
    return float(np.abs(1 - np.abs(np.linalg.eigvals(matrix))).min())
