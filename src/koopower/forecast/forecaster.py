"""A model's forecasts: a blend of predictors that changes with the horizon, and the errors to expect of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy import ndarray
from scipy.special import ndtri

from koopower.dynamics.backtests import Scenarios
from koopower.dynamics.step import Dynamics
from koopower.forecast.predictors import FreeRun, Observable, Predictor

LEVELS = np.array([0.25, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99])
SHARP = 0.05  # of a column's range; the mean of a smooth function over a smaller error is its value
NORMAL_WIDTHS = ndtri(0.5 + LEVELS / 2)  # in standard deviations


@dataclass(frozen=True, eq=False)
class Forecaster:
    """At each of the rising ``horizons``, in steps, the ``predictors`` count with a row of ``shares``.

    ``widths`` is (first horizons, LEVELS, d): the quantiles of the size of held-out errors. ``extent`` has the two
    ends of each column's range in training. A model of the first release has neither.
    """

    predictors: tuple[Predictor, ...]
    horizons: ndarray
    shares: ndarray
    extent: ndarray | None = None
    widths: ndarray | None = None

    @classmethod
    def of(cls, predictor: Predictor) -> Self:
        return cls((predictor,), np.array([1]), np.ones((1, 1)))

    @property
    def dynamics(self) -> Dynamics | None:
        """The learned step, which is kept as the first predictor even where it has no share."""
        return first.dynamics if isinstance(first := self.predictors[0], FreeRun) else None

    def led_by(self, step: Predictor) -> Self:
        """Put the learned step first, with the share that it has, if any."""
        own = np.array([predictor is step for predictor in self.predictors])
        others = (predictor for predictor in self.predictors if predictor is not step)
        shares = np.column_stack([self.shares[:, own].sum(axis=1), self.shares[:, ~own]])
        return replace(self, predictors=(step, *others), shares=shares)

    def __call__(self, scenarios: Scenarios, steps: ndarray) -> ndarray:
        """Return the (n, len(steps), ·) rows that lie so many rising ``steps`` ahead, with angles unrolled."""
        return self._blended(lambda predictor, own: predictor(scenarios, own), steps)

    def observe(self, observable: Observable, scenarios: Scenarios, steps: ndarray) -> ndarray:
        """Apply an observable to a forecast that is sharp. For another, each predictor gives its expected value."""
        expected = self._blended(lambda predictor, own: predictor.observe(observable, scenarios, own), steps)
        if self.widths is None or self.extent is None:
            return expected
        kept = observable.schema.kept
        errors = self.half_widths(steps, 0.9)[:, kept] / np.ptp(self.extent, axis=0)[kept]
        sharp = errors.max(axis=1) < SHARP
        return np.where(sharp[:, None], observable.along(self(scenarios, steps)), expected)

    def half_widths(self, steps: ndarray, level: float) -> ndarray:
        """Return (len(steps), d). Between and beyond the horizons, errors grow as a power of the steps."""
        assert self.widths is not None
        wanted = ndtri(0.5 + level / 2)
        weights = np.array([np.interp(wanted, NORMAL_WIDTHS, one) for one in np.eye(len(LEVELS))])
        weights *= wanted / NORMAL_WIDTHS  # beyond the levels, errors are taken to be normal
        logs = np.log((weights @ self.widths).clip(min=np.finfo(float).tiny))
        within = _interpolation(steps, self.horizons[: len(logs)]) @ logs
        beyond = np.log(steps / self.horizons[len(logs) - 1]).clip(min=0)
        return np.exp(within + np.outer(beyond, self._growth(logs)))

    def _blended(self, forecast: Callable[[Predictor, ndarray], ndarray], steps: ndarray) -> ndarray:
        """A predictor is asked only for the steps at which it counts."""
        shares = _interpolation(steps, self.horizons) @ self.shares
        total = np.zeros(())
        for predictor, share in zip(self.predictors, shares.T, strict=True):
            if (counts := share > 0).any():
                with np.errstate(all="ignore"):  # the caller warns of a forecast that runs away
                    values = forecast(predictor, steps[counts])
                    part = np.zeros((len(values), len(steps), values.shape[2]), dtype=values.dtype)
                    part[:, counts] = share[counts, None] * values
                    total = total + part
        return total

    def _growth(self, logs: ndarray) -> ndarray:
        """Return the power at the last horizons: from 0 to a drifting phase's 1. One horizon has diffusion's."""
        if len(logs) == 1:
            return np.full(logs.shape[1], 0.5)
        earlier = max(0, len(logs) - 3)
        span = np.log(self.horizons[len(logs) - 1] / self.horizons[earlier])
        return ((logs[-1] - logs[earlier]) / span).clip(0, 1)


def _interpolation(steps: ndarray, horizons: ndarray) -> ndarray:
    """Return the (steps, horizons) weights of an interpolation in the logarithm, which is constant at the ends."""
    return np.column_stack([np.interp(np.log(steps), np.log(horizons), one) for one in np.eye(len(horizons))])
