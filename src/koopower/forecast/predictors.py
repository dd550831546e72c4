"""The seam of the forecasts: from histories, and inputs if any, to the rows that follow them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol, Self

import numpy as np
from numpy import ndarray

from koopower.data.schema import Schema, rolled, unrolled
from koopower.networks.eigenfunctions import Eigenfunctions

HISTORY = 64  # states, from which a start is estimated at the most
FORGOTTEN = 4  # times the memory of a filter; older states weigh under 2%


def memory(gain: float) -> int:
    """Return how many states count for a filter with this gain."""
    return 1 if gain == 1 else round(FORGOTTEN / gain)


@dataclass(frozen=True)
class Scenarios:
    """n histories of h ``states`` that lie a step apart, (n, h, ·), with NaN where one is not known.

    ``inputs`` is (n, h − 1 + steps, rows, p): what acts on each of those states, and then in each later step.
    """

    states: ndarray
    inputs: ndarray

    @property
    def planned(self) -> ndarray:
        """The inputs from the last state on."""
        return self.inputs[:, self.states.shape[1] - 1 :]

    def remembered(self, gain: float) -> "Scenarios":
        """Return only the states that count for a filter with this gain."""
        dropped = max(0, self.states.shape[1] - memory(gain))
        return Scenarios(self.states[:, dropped:], self.inputs[:, dropped:])

    def gains(self, least: float) -> ndarray:
        """Return the (n, h) share by which each state corrects an estimate: at first a running mean, and 0 for NaN."""
        known = np.isfinite(self.states).all(axis=2)
        return known * np.maximum(least, 1 / known.cumsum(axis=1).clip(min=1))


@dataclass(frozen=True)
class Observable:
    """A ``function`` of (n, d) rows, and its ``values`` at the ``states`` that a model keeps."""

    function: Callable[[ndarray], ndarray]
    states: ndarray
    values: ndarray

    def along(self, forecasts: ndarray, schema: Schema) -> ndarray:
        """Return the values at a predictor's (n, k, ·) rows."""
        rows = rolled(forecasts, schema.periods)
        return np.asarray(self.function(rows.reshape(-1, rows.shape[2]))).reshape(*rows.shape[:2], -1)


class Predictor(Protocol):
    kind: ClassVar[str]  # its name in a model file

    def __call__(self, scenarios: Scenarios, steps: ndarray) -> ndarray:
        """Return the (n, len(steps), ·) rows that lie so many rising ``steps`` ahead, with angles unrolled."""

    def observe(self, observable: Observable, scenarios: Scenarios, steps: ndarray) -> ndarray:
        """Return the (n, len(steps), ·) values of an observable instead."""

    def arrays(self) -> dict[str, ndarray]:
        """Return what a model file stores of it."""

    @classmethod
    def restored(cls, arrays: dict[str, ndarray], functions: Eigenfunctions, schema: Schema) -> Self:
        """Undo ``arrays``."""


@dataclass(frozen=True, eq=False)
class Modal:
    """Linear in the features: the row k steps ahead is Σ λⱼᵏ⁻¹ gⱼ(x) vⱼ, with v the ``readout``.

    A ``gain`` below 1 averages g over the history, each earlier value advanced by λ, to be rid of sensor noise.
    """

    kind: ClassVar[str] = "modal"
    functions: Eigenfunctions
    eigenvalues: ndarray
    readout: ndarray
    gain: float = 1.0

    def __call__(self, scenarios: Scenarios, steps: ndarray) -> ndarray:
        return (self.values_ahead(scenarios, steps) @ self.readout).real

    def observe(self, observable: Observable, scenarios: Scenarios, steps: ndarray) -> ndarray:
        expansion = np.linalg.lstsq(self.functions.values(observable.states), observable.values)[0]
        return self.values_ahead(scenarios, steps) @ (self.eigenvalues[:, None] * expansion)

    def arrays(self) -> dict[str, ndarray]:
        parts = {"coefficients": self.functions.coefficients, "eigenvalues": self.eigenvalues, "readout": self.readout}
        stored = {name: np.ascontiguousarray(values, dtype=complex).view(float) for name, values in parts.items()}
        return stored | {"gain": np.array([self.gain])}

    @classmethod
    def restored(cls, arrays: dict[str, ndarray], functions: Eigenfunctions, schema: Schema) -> Self:
        own = functions.recombined(arrays["coefficients"].view(complex))
        return cls(own, arrays["eigenvalues"].view(complex), arrays["readout"].view(complex), arrays["gain"].item())

    def values_ahead(self, scenarios: Scenarios, steps: ndarray) -> ndarray:
        """Return the (n, len(steps), m) values λᵏ⁻¹ g. Whole powers are right for negative λ."""
        return self.eigenvalues ** (steps[:, None] - 1) * self._start(scenarios)[:, None]

    def _start(self, scenarios: Scenarios) -> ndarray:
        recent = scenarios.remembered(self.gain)
        count, length, width = recent.states.shape
        values = np.nan_to_num(self.functions.values(recent.states.reshape(-1, width))).reshape(count, length, -1)
        estimate = np.zeros_like(values[:, 0])
        for seen, gain in zip(values.swapaxes(0, 1), recent.gains(self.gain).T[..., None], strict=True):
            estimate = (1 - gain) * self.eigenvalues * estimate + gain * seen
        return estimate


@dataclass(frozen=True, eq=False)
class Persistence:
    """The newest row stays as it is, which nothing beats on a random walk."""

    kind: ClassVar[str] = "persistence"
    schema: Schema

    def __call__(self, scenarios: Scenarios, steps: ndarray) -> ndarray:
        rows = unrolled(scenarios.states[:, -1:, -len(self.schema.columns) :], self.schema.periods)
        return np.repeat(rows, len(steps), axis=1)

    def observe(self, observable: Observable, scenarios: Scenarios, steps: ndarray) -> ndarray:
        return observable.along(self(scenarios, steps), self.schema)

    def arrays(self) -> dict[str, ndarray]:
        return {}

    @classmethod
    def restored(cls, arrays: dict[str, ndarray], functions: Eigenfunctions, schema: Schema) -> Self:
        return cls(schema)
