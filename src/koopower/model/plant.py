"""The learned step as a plant for control: one vector of state, and inputs that are held over each step."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray

from koopower.data.schema import Schema, wrapped
from koopower.errors import InputError
from koopower.forecast.stepping import Stepping
from koopower.limits import require_memory
from koopower.model.histories import History, as_scenarios
from koopower.model.parts import ModelParts

DIFFERENCE = 1e-5  # of a variable's range; central differences then err by about 1e-10


@dataclass(frozen=True, eq=False)
class Plant:
    """Its state is the model's, followed by the earlier rows of inputs that still act on that, oldest first.

    ``extent`` has the two ends of the range of each of the model's columns in training.
    """

    dynamics: Stepping
    extent: ndarray

    @classmethod
    def of(cls, parts: ModelParts) -> "Plant":
        dynamics, extent = parts.forecaster.dynamics, parts.forecaster.extent
        if dynamics is None or extent is None:
            raise InputError("This model has no learned step: it is from an earlier release, or too wide. Train anew.")
        if parts.schema.basis:
            raise InputError("This model's step is in principal components. Train it with rank=none to linearise it.")
        if parts.functions.network.architecture.picture:
            raise InputError("network=conv is too coarse in precision to linearise. Train without it.")
        return cls(dynamics, extent)

    @property
    def schema(self) -> Schema:
        return self.dynamics.schema

    @property
    def newest(self) -> slice:
        """Where the newest row lies within a state."""
        return slice(self._window - len(self.schema.columns), self._window)

    @property
    def ranges(self) -> ndarray:
        """That of each column in training, and 1 for one that is constant."""
        spans = np.ptp(self.extent, axis=0)
        return np.where(spans > 0, spans, 1)

    def state(self, history: History, inputs: ndarray | None) -> ndarray:
        """Return the state at the end of a history, given a row of inputs for each of its rows."""
        scenarios = as_scenarios([history], [inputs], 1, self.schema)
        return np.append(self.dynamics.start(scenarios), scenarios.planned[0, 0, : -self.schema.lag])

    def step(self, states: ndarray, inputs: ndarray) -> ndarray:
        """Return the successors of (n, ·) states under (n, p) inputs."""
        window, count = self._window, inputs.shape[1]
        acting = np.hstack([states[:, window:], *[inputs] * self.schema.lag])
        rows = acting.reshape(len(states), -1 if count else 0, count)
        later = self.dynamics.advance(np.ascontiguousarray(states[:, :window]), rows)
        return np.hstack([later, acting[:, count * self.schema.lag :]])

    def difference(self, state: ndarray, other: ndarray) -> ndarray:
        periods = self.schema.periods * self.schema.delays
        return wrapped(state - other, periods + [0.0] * (len(state) - len(periods)))

    def jacobians(self, states: ndarray, inputs: ndarray) -> tuple[ndarray, ndarray]:
        """Return the derivatives of ``step`` by the state and by the inputs: (n, s, s) and (n, s, p)."""
        size, points = states.shape[1], np.hstack([states, inputs])
        require_memory(64 * points.size * size, "Linearising so wide a state", "Reduce its columns first, as by POD.")
        sizes = DIFFERENCE * self._scales
        nudges = np.array([np.diag(sizes), -np.diag(sizes)])  # (2, s + p, s + p), for central differences
        moved = (points[:, None, None] + nudges).reshape(-1, len(sizes))
        stepped = self.step(moved[:, :size], moved[:, size:]).reshape(len(states), 2, -1, size)
        ahead, behind = stepped.swapaxes(0, 1)
        derivatives = ((ahead - behind) / (2 * sizes[:, None])).swapaxes(1, 2)
        return derivatives[..., :size], derivatives[..., size:]

    @cached_property
    def _window(self) -> int:
        return self.schema.delays * len(self.schema.columns)

    @cached_property
    def _scales(self) -> ndarray:
        """Those of the variables of a state, and then of the inputs."""
        inputs, window = self.schema.inputs, np.tile(self.ranges, self.schema.delays)
        return np.append(window, np.tile(inputs.scale, inputs.rows - self.schema.lag + 1)) if inputs else window
