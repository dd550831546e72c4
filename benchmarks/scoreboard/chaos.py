"""Chaotic flows, which are scored by how far a forecast holds."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.integrate
from numpy import ndarray
from numpy.random import Generator

from benchmarks.scoreboard import rivals
from benchmarks.scoreboard.scoring import Answer, Figures, Fit, eigenvalues_of

ROWS = 10_000
TRANSIENT = 1000
HISTORY = 300
STARTS = 40
LOST = 0.4  # the error, in spreads, at which a forecast ends
LONGEST_HORIZON = 15  # in Lyapunov times
SHARP = 20  # an oscillation that lasts this many Lyapunov times is a line, which a mixing flow cannot have


@dataclass(frozen=True)
class Forecast:
    """Learn from ``run``, and continue each of the ``histories``. ``exponent`` is the Lyapunov exponent per row."""

    run: ndarray
    histories: ndarray
    futures: ndarray
    exponent: float
    mixes: bool

    def by_koopower(self, fit: Fit) -> Answer:
        model = fit(self.run[None])
        steps = self.futures.shape[1] // round(model.step)
        return Answer.of_model(model, model.predict_many(list(self.histories), steps))

    def by_rival(self) -> Answer:
        return Answer(values=rivals.nearest_neighbours(self.run, self.histories[:, -1], self.futures.shape[1]))

    def score(self, answer: Answer) -> Figures:
        """``horizon`` is the median time until a forecast is lost, in Lyapunov times."""
        figures = {"horizon": 0.0}
        if answer.values is not None:
            misses = (answer.values - self.futures[:, answer.stride - 1 :: answer.stride]) / self.run.std(axis=0)
            holds = np.sqrt(np.mean(misses**2, axis=2)) <= LOST
            steps = holds.cumprod(axis=1).sum(axis=1)
            figures["horizon"] = np.median(steps) * answer.stride * self.exponent
        if self.mixes:
            values = eigenvalues_of([claim for claim in answer.claims if claim.trusted])
            figures["false_sharp"] = np.count_nonzero(np.abs(values[values.imag > 0]) > np.exp(-self.exponent / SHARP))
        return figures


@dataclass(frozen=True)
class Flow:
    """``exponent`` is per unit of time. Only a flow that ``mixes`` quickly is known to have no sharp mode."""

    field: Callable[[float, float, float], list[float]]
    dt: float
    exponent: float
    mixes: bool = False
    noise: float = 0

    def __call__(self, rng: Generator) -> Forecast:
        """Record from a random start, in random units. The forecasts start after the rows that are learned."""
        ahead = round(LONGEST_HORIZON / (self.exponent * self.dt))
        starts = ROWS + HISTORY + 100 * np.arange(STARTS)
        times = self.dt * np.arange(TRANSIENT + starts[-1] + ahead)
        path = scipy.integrate.odeint(
            lambda state, _: self.field(*state), rng.uniform(0, 2, 3), times, rtol=1e-9, atol=1e-9
        )
        clean = (path[TRANSIENT:] + rng.normal(0, 3, 3)) * 10 ** rng.uniform(-2, 2, 3)
        read = clean + self.noise * clean.std(axis=0) * rng.standard_normal(clean.shape)
        histories = np.array([read[start - HISTORY : start] for start in starts])
        futures = np.array([clean[start : start + ahead] for start in starts])
        return Forecast(read[:ROWS], histories, futures, self.exponent * self.dt, self.mixes)


LORENZ = Flow(lambda x, y, z: [10 * (y - x), x * (28 - z) - y, x * y - 8 * z / 3], 0.02, 0.906, mixes=True)
FAMILIES = {
    "lorenz": LORENZ,
    "noisy_lorenz": replace(LORENZ, noise=0.01),
    "rossler": Flow(lambda x, y, z: [-y - z, x + 0.2 * y, 0.2 + z * (x - 5.7)], 0.2, 0.0714),
    "thomas": Flow(lambda x, y, z: [np.sin(y) - 0.18 * x, np.sin(z) - 0.18 * y, np.sin(x) - 0.18 * z], 0.5, 0.0356),
}
