"""The seam of the forecasts: from histories, and inputs if any, to the rows that follow them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, Self

import numpy as np
from numpy import ndarray

from koopower.data.schema import Schema, rolled, unrolled
from koopower.dynamics.backtests import Scenarios, free_run, observed
from koopower.dynamics.step import Dynamics
from koopower.networks.eigenfunctions import Eigenfunctions


def to_linear(states: ndarray, schema: Schema) -> ndarray:
    """Return the newest row of each state, each angle replaced by its cosine, with the sines appended."""
    return unrolled(states[:, -len(schema.columns) :], schema.periods)


@dataclass(frozen=True)
class Observable:
    """A ``function`` of (n, d) rows of a ``schema``, and its ``values`` at the ``states`` that a model keeps."""

    function: Callable[[ndarray], ndarray]
    states: ndarray
    values: ndarray
    schema: Schema

    def along(self, forecasts: ndarray) -> ndarray:
        """Return the values at a predictor's (n, k, ·) rows."""
        rows = rolled(forecasts, self.schema.periods)
        return np.asarray(self.function(rows.reshape(-1, rows.shape[2]))).reshape(*rows.shape[:2], -1)


class Predictor(Protocol):
    kind: ClassVar[str]  # its name in a model file

    def __call__(self, scenarios: Scenarios, steps: ndarray) -> ndarray:
        """Return the (n, len(steps), ·) rows that lie so many rising ``steps`` ahead, with angles unrolled."""

    def observe(self, observable: Observable, scenarios: Scenarios, steps: ndarray) -> ndarray:
        """Return the (n, len(steps), ·) values of an observable instead. By default it is applied to the rows."""
        return observable.along(self(scenarios, steps))

    def arrays(self) -> dict[str, ndarray]:
        """Return what a model file stores of it."""
        return {}

    @classmethod
    def restored(cls, arrays: dict[str, ndarray], functions: Eigenfunctions, schema: Schema) -> Self:
        """Undo ``arrays``."""


@dataclass(frozen=True, eq=False)
class Modal(Predictor):
    """Linear in the features: the row k steps ahead is Σ λⱼᵏ⁻¹ gⱼ(x) vⱼ, with v the ``readout``.

    A ``gain`` below 1 averages g over the history, each earlier value advanced by λ, to be rid of sensor noise.
    """

    kind: ClassVar[str] = "modal"
    functions: Eigenfunctions
    eigenvalues: ndarray
    readout: ndarray
    gain: float = 1.0

    def __call__(self, scenarios: Scenarios, steps: ndarray) -> ndarray:
        return (self.advanced(self._values(scenarios), steps) @ self.readout).real

    def observe(self, observable: Observable, scenarios: Scenarios, steps: ndarray) -> ndarray:
        """Expand the observable in the eigenfunctions, which gives its expected value under noise."""
        expansion = np.linalg.lstsq(self.functions.values(observable.states), observable.values)[0]
        return self.advanced(self._values(scenarios), steps) @ (self.eigenvalues[:, None] * expansion)

    def advanced(self, values: Scenarios, steps: ndarray) -> ndarray:
        """Return the (n, len(steps), m) λᵏ⁻¹ g, from histories of g. Whole powers are right for negative λ."""
        start = observed(lambda earlier, _: self.eigenvalues * earlier, values.remembered(self.gain), self.gain)
        return self.eigenvalues ** (steps[:, None] - 1) * start[:, -1:]

    def arrays(self) -> dict[str, ndarray]:
        parts = {"coefficients": self.functions.coefficients, "eigenvalues": self.eigenvalues, "readout": self.readout}
        stored = {name: np.ascontiguousarray(values, dtype=complex).view(float) for name, values in parts.items()}
        return stored | {"gain": np.array([self.gain])}

    @classmethod
    def restored(cls, arrays: dict[str, ndarray], functions: Eigenfunctions, schema: Schema) -> Self:
        own = functions.recombined(arrays["coefficients"].view(complex))
        return cls(own, arrays["eigenvalues"].view(complex), arrays["readout"].view(complex), arrays["gain"].item())

    def _values(self, scenarios: Scenarios) -> Scenarios:
        recent = scenarios.remembered(self.gain)
        count, length, width = recent.states.shape
        values = self.functions.values(recent.states.reshape(-1, width)).reshape(count, length, -1)
        values[np.isnan(recent.states).any(axis=2)] = np.nan  # also if the gap is in a column that the network ignores
        return replace(recent, states=values)


@dataclass(frozen=True, eq=False)
class FreeRun(Predictor):
    """The learned step, repeated on its own results."""

    kind: ClassVar[str] = "dynamics"
    dynamics: Dynamics

    def __call__(self, scenarios: Scenarios, steps: ndarray) -> ndarray:
        schema = self.dynamics.schema
        run = free_run(self.dynamics.advance, self.dynamics.start(scenarios), scenarios.planned, steps)
        rows = np.stack([states[:, -len(schema.columns) :].copy() for states in run], axis=1)
        return unrolled(rows, schema.periods)

    def arrays(self) -> dict[str, ndarray]:
        return self.dynamics.arrays()

    @classmethod
    def restored(cls, arrays: dict[str, ndarray], functions: Eigenfunctions, schema: Schema) -> Self:
        return cls(Dynamics.restored(arrays, schema))


@dataclass(frozen=True, eq=False)
class Persistence(Predictor):
    """The newest row stays as it is, which nothing beats on a random walk."""

    kind: ClassVar[str] = "persistence"
    schema: Schema

    def __call__(self, scenarios: Scenarios, steps: ndarray) -> ndarray:
        return np.repeat(to_linear(scenarios.states[:, -1], self.schema)[:, None], len(steps), axis=1)

    @classmethod
    def restored(cls, arrays: dict[str, ndarray], functions: Eigenfunctions, schema: Schema) -> Self:
        return cls(schema)
