"""Forecasts in the user's terms: checked histories and inputs, trends, angles, and warnings."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.special import ndtri

from koopower.checks import whole_number
from koopower.data.schema import rolled
from koopower.errors import InputError, KoopowerWarning
from koopower.forecast.predictors import Observable, Scenarios
from koopower.limits import require_memory
from koopower.model.histories import History, as_scenarios, planned_inputs
from koopower.model.parts import MARGIN, ModelParts
from koopower.phrases import listed
from koopower.recording.embedding import last_rows, spare_steps

FORECAST_BYTES = 48  # for each step and each feature or column: three complex arrays are held at once
INPUT_MARGIN = 0.1  # of an input's range
CALLER = 4  # the level in the stack of the user's call


@dataclass(frozen=True)
class Prediction:
    """A request for ``n_steps`` steps after each of some histories."""

    parts: ModelParts
    histories: list[History]
    scenarios: Scenarios
    n_steps: int

    @classmethod
    def of(cls, parts: ModelParts, given: list[Any], n_steps: int, inputs: list[Any]) -> "Prediction":
        schema, n_steps = parts.schema, whole_number("n_steps", n_steps, least=0)
        size = FORECAST_BYTES * len(given) * n_steps * (len(parts.functions.coefficients) + len(schema.columns))
        require_memory(size, f"A forecast of {n_steps:,} steps", "Ask for fewer.")
        histories = [History.of(one, parts) for one in given]
        planned = [
            planned_inputs(one, history, n_steps, schema) for one, history in zip(inputs, histories, strict=True)
        ]
        if not n_steps and schema.inputs:  # one step is made all the same, for the shape of its result
            planned = [np.array([schema.inputs.reference])] * len(histories)
        scenarios = as_scenarios(histories, planned, max(n_steps, 1) + spare_steps(schema), schema)
        parts.checked_values(scenarios.states[:, -1])  # this warns of states far from the data
        prediction = cls(parts, histories, scenarios, n_steps)
        prediction._warn_of_the_request()
        return prediction

    def rows(self) -> ndarray:
        """Return (histories, n_steps, d)."""
        schema = self.parts.schema
        means = self.parts.forecaster(self.scenarios, self._steps)
        rows = rolled(last_rows(means, schema)[:, : self.n_steps], schema.periods)
        self._warn_of_running_away(rows)
        ahead = (1 + np.arange(self.n_steps)) * schema.rows_per_step
        for own, history in zip(rows, self.histories, strict=True):
            if history.drift:
                own[:] = history.drift.continued(own, ahead)
        return schema.basis.rows(rows) if schema.basis else rows

    def values(self, function: Callable[[ndarray], Any], at_samples: ndarray) -> ndarray:
        """Return the (histories, n_steps, ...) values of a function, given those at the model's stored states."""
        if self.parts.schema.trend:
            raise InputError(
                "A forecast of an observable cannot keep the trend. Apply it to the forecast rows instead."
            )
        observable = Observable(function, self.parts.samples, at_samples.reshape(len(at_samples), -1))
        means = self.parts.forecaster.observe(observable, self.scenarios, self._steps, self.parts.schema)
        values = last_rows(means, self.parts.schema)[:, : self.n_steps]
        values = values.reshape(*values.shape[:2], *at_samples.shape[1:])
        return values if np.iscomplexobj(at_samples) else values.real

    def half_widths(self, level: float) -> ndarray:
        """Return the (n_steps, d) errors that a share ``level`` of held-out forecasts stayed within."""
        forecaster = self.parts.forecaster
        if not isinstance(level, float | np.floating) or not 0 < level < 1:
            raise InputError(f"level={level!r} cannot be used. Give a number between 0 and 1, such as 0.9.")
        if forecaster.widths is None:
            raise InputError(
                "This model has no held-out errors to make intervals from: it is from an earlier release, or had too "
                "little data or too wide a state. Train anew."
            )
        if self.n_steps > (reach := forecaster.horizons[len(forecaster.widths) - 1]):
            _warn(f"Held-out forecasts reach step {reach} only. Beyond it, the interval is an extrapolation.")
        if self.parts.schema.trend:
            _warn("The band leaves out the error of continuing the trend, so far ahead it is too narrow.")
        widths, basis = forecaster.half_widths(1 + np.arange(self.n_steps), float(level)), self.parts.schema.basis
        return basis.half_widths(widths, ndtri(0.5 + level / 2)) if basis else widths

    @property
    def _steps(self) -> ndarray:
        return 1 + np.arange(self.scenarios.planned.shape[1])

    def _warn_of_the_request(self) -> None:
        if inputs := self.parts.schema.inputs:
            extent = np.array([inputs.low, inputs.high])
            far = outside(self.scenarios.planned, extent, INPUT_MARGIN).any(axis=(0, 1, 2))
            if far.any():
                names = listed(np.array(inputs.names)[far])
                _warn(f"The inputs leave the range that training had ({names}), where the model only extrapolates.")

    def _warn_of_running_away(self, rows: ndarray) -> None:
        extent, schema = self.parts.forecaster.extent, self.parts.schema
        if extent is None:
            return
        columns = [j for j in schema.kept if not schema.periods[j]]
        far = outside(rows[..., columns], extent[:, columns], MARGIN).any(axis=2)
        if far.any():
            _warn(
                f"The forecast runs far outside the training data from step {1 + far.any(axis=0).argmax()} on, "
                "and cannot be trusted there."
            )


def outside(values: ndarray, extent: ndarray, margin: float) -> ndarray:
    """Return which (..., d) values are not within a (2, d) ``extent``, widened by a share of its range."""
    low, high = extent
    room = margin * (high - low) + 1e-9 * np.abs(high)
    return ~((values >= low - room) & (values <= high + room))


def _warn(message: str) -> None:
    warnings.warn(message, KoopowerWarning, stacklevel=CALLER)
