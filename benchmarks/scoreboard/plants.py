"""Plants with inputs, which are scored by their modes and by a free run on a fresh record."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy import ndarray
from numpy.random import Generator

from benchmarks.scoreboard import rivals
from benchmarks.scoreboard.problem import (
    CLEAN_TOLERANCE,
    NOISY_TOLERANCE,
    Problem,
    modes_to_ask_for,
    products,
    upper_half,
)
from benchmarks.scoreboard.scoring import WORST_ERROR, Answer, Figures, Fit, score_modes

ROWS = 2000
HISTORY = 300
FREE_ROWS = 500


@dataclass(frozen=True)
class Record:
    """Both are (runs, rows, columns). Row k of the inputs acts between rows k and k + 1 of the outputs."""

    outputs: ndarray
    inputs: ndarray


@dataclass(frozen=True)
class FreeRun:
    """Learn from ``train``, and continue ``test`` from its first ``history`` rows, seeing only its inputs.

    ``truth`` is the test's outputs without sensor noise, where those are known. ``exact`` has the modes, likewise.
    """

    train: Record
    test: Record
    history: int
    truth: ndarray
    exact: Problem | None = None

    def by_koopower(self, fit: Fit) -> Answer:
        modes = 0 if self.exact is None else modes_to_ask_for(self.exact.wanted)
        model = fit(self.train.outputs, self.train.inputs, modes=modes)
        stride = round(model.step)
        steps = (self.truth.shape[1] - self.history) // stride
        histories = list(self.test.outputs[:, : self.history])
        plans = list(self.test.inputs[:, : self.history - 1 + steps * stride])
        return Answer.of_model(model, model.predict_many(histories, steps, inputs=plans))

    def by_rival(self) -> Answer:
        histories = self.test.outputs[:, : self.history]
        return Answer.of_eigenvalues(*rivals.narx(self.train.outputs, self.train.inputs, histories, self.test.inputs))

    def score(self, answer: Answer) -> Figures:
        """``free_run`` is the mean over the outputs of the RMSE in spreads, and ``rmse`` that in their own units."""
        truth = self.truth[:, self.history + answer.stride - 1 :: answer.stride]
        spread = truth.std(axis=(0, 1))
        misses = np.inf * spread if answer.values is None else answer.values - truth
        misses = np.broadcast_to(misses, truth.shape)
        rmse = np.fmin(np.sqrt(np.mean(misses**2, axis=(0, 1))), WORST_ERROR * spread)
        figures = {"free_run": np.mean(rmse / spread), "rmse": np.mean(rmse)}
        if self.exact is None:
            return figures
        return figures | score_modes(self.exact, answer) | {"miscounted": (answer.n_basins or 1) > 1}


@dataclass(frozen=True)
class Plant:
    """x⁺ = step(x, u) for one input, at rest at 0. ``poles`` are the eigenvalues of the step's Jacobian there."""

    step: Callable[[ndarray, float], ndarray]
    poles: ndarray

    def states(self, inputs: ndarray) -> ndarray:
        path = [np.zeros(len(self.poles))]
        for applied in inputs[:-1]:
            path.append(self.step(path[-1], applied))
        return np.array(path)


def linear(rng: Generator, pairs: int, lags: int) -> Plant:
    """``pairs`` damped oscillations, each a few times slower than the last, and ``lags`` slow relaxations."""
    periods = rng.uniform(12, 30) * rng.uniform(3, 6) ** np.arange(pairs)
    turning = np.exp((2j * np.pi - rng.uniform(0.4, 1.5, pairs)) / periods)
    relaxing = np.exp(-1 / rng.uniform(20, 60, lags))
    rotations = [[[pole.real, -pole.imag], [pole.imag, pole.real]] for pole in turning]
    modal = scipy.linalg.block_diag(*rotations, *relaxing)
    poles = np.append(np.column_stack([turning, turning.conj()]), relaxing)
    gains = rng.choice([-1, 1], len(poles)) * rng.uniform(0.5, 1, len(poles)) * np.abs(1 - poles)
    mixing = np.linalg.qr(rng.standard_normal(modal.shape) + 2)[0].T  # its first row has a part of every mode
    a, b = mixing @ modal @ mixing.T, mixing @ gains
    return Plant(lambda state, applied: a @ state + b * applied, poles)


def spring(rng: Generator) -> Plant:
    """A mass on a stiffening spring, whose actuator saturates."""
    dt, damping, stiffening = rng.uniform(0.15, 0.3), rng.uniform(0.2, 0.5), rng.uniform(0.5, 2)

    def step(state: ndarray, applied: float) -> ndarray:
        position, velocity = state
        velocity += dt * (np.tanh(1.5 * applied) - position - stiffening * position**3 - damping * velocity)
        return np.array([position + dt * velocity, velocity])

    kept = 1 - dt * damping
    return Plant(step, np.linalg.eigvals([[1 - dt**2, dt * kept], [-dt, kept]]))


def random_levels(rng: Generator, rows: int) -> ndarray:
    return rng.uniform(-1, 1, rows).repeat(rng.integers(3, 10))[:rows]


def few_steps(rng: Generator, rows: int) -> ndarray:
    """Rest, and then three levels, of both signs."""
    times = rows * (np.array([0.15, 0.45, 0.7]) + rng.uniform(-0.05, 0.05, 3))
    levels = np.append(0, rng.uniform(0.4, 1, 3) * [1, -1, 1])
    return levels[np.searchsorted(times, np.arange(rows))]


def one_pulse(rng: Generator, rows: int) -> ndarray:
    since = np.arange(rows) - rows * rng.uniform(0.4, 0.45)
    return rng.uniform(0.5, 1) * ((since > 0) & (since < rng.uniform(10, 40)))


def experiment(
    rng: Generator,
    plant: Plant,
    signal: Callable[[Generator, int], ndarray],
    sensors: int | None = None,
    noise: float = 0,
    dead_time: int = 0,
    rows: int = ROWS,
) -> FreeRun:
    """Record the first ``sensors`` variables twice, under two draws of the input ``signal``, in random units."""
    inputs = [signal(rng, rows), signal(rng, HISTORY + FREE_ROWS)]
    clean = [plant.states(np.pad(one, (dead_time, 0))[: len(one)])[:, :sensors] for one in inputs]
    columns = clean[0].shape[1]
    origins, units = rng.normal(0, 3, columns), 10 ** rng.uniform(-2, 2, columns)
    clean = [(one + origins) * units for one in clean]
    level = noise * clean[0].std(axis=0)
    train, test = (
        Record((outputs + level * rng.standard_normal(outputs.shape))[None], applied[None, :, None])
        for outputs, applied in zip(clean, inputs, strict=True)
    )
    wanted = upper_half(plant.poles)
    spectrum = np.append(products(plant.poles, degree=6), 0)
    tolerance = NOISY_TOLERANCE if noise else CLEAN_TOLERANCE
    exact = Problem(train.outputs, wanted, spectrum, modes_to_ask_for(wanted), tolerance)
    return FreeRun(train, test, HISTORY, clean[1][None], exact)


FAMILIES: dict[str, Callable[[Generator], FreeRun]] = {
    "linear_plant": lambda rng: experiment(rng, linear(rng, 1, 1), random_levels),
    "noisy_plant": lambda rng: experiment(rng, linear(rng, 1, 1), random_levels, sensors=1, noise=0.03),
    "stepped_plant": lambda rng: experiment(rng, linear(rng, 2, 0), few_steps, sensors=2),
    "pulsed_plant": lambda rng: experiment(
        rng, linear(rng, 1, 0), one_pulse, sensors=1, noise=0.01, dead_time=rng.integers(0, 12), rows=600
    ),
    "spring": lambda rng: experiment(rng, spring(rng), random_levels),
    "noisy_spring": lambda rng: experiment(rng, spring(rng), random_levels, sensors=1, noise=0.03),
    "stepped_spring": lambda rng: experiment(rng, spring(rng), few_steps, rows=800),
}
