"""From a user's histories and planned inputs to forecasts in the user's terms, and to the state of a plant."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.special import ndtri

from koopower.checks import require_memory, whole_number
from koopower.data.schema import Schema, rolled, wrapped
from koopower.dynamics.backtests import HISTORY, Scenarios
from koopower.dynamics.step import Dynamics
from koopower.errors import InputError, KoopowerWarning
from koopower.forecast.predictors import Observable
from koopower.formats.options import Options
from koopower.formats.table import Table
from koopower.model.parts import MARGIN, ModelParts, outside
from koopower.model.states import (
    Drift,
    as_inputs,
    as_rows,
    drift_in,
    labelled_table,
    require_numbers,
    series_in,
    windows,
)
from koopower.phrases import counted, listed
from koopower.recording.embedding import last_rows, spare_steps
from koopower.recording.matching import history_span

MOST_HISTORY_VALUES = 2**22
FORECAST_BYTES = 48  # for each step and each feature or column: three complex arrays are held at once
PLANNED_MARGIN = 0.1  # of its range in training, by which an input or a planned state may leave that
CALLER = 4  # the level in the stack of the user's call


@dataclass(frozen=True)
class History:
    """The last (h, ·) ``states``, a step apart, of a history of so many ``rows``, without its trend."""

    states: ndarray
    rows: int
    drift: Drift | None = None

    @classmethod
    def of(cls, given: Any, parts: ModelParts) -> "History":
        """Earlier rows may have NaN."""
        schema = parts.schema
        rows, length = history_rows(given, schema)
        if not len(rows):
            raise InputError(f"The history is empty. Give at least {counted(schema.span, 'row')}.")
        if rows.ndim == 3:
            if len(rows) > 1:
                raise InputError(
                    f"The history holds {len(rows)} separate states. Give the rows of one trajectory, as "
                    f"(T, {len(schema.given.columns)}), or use predict_many to forecast from each."
                )
            require_numbers(rows, schema, allow_nan=False)
            return cls(rows.reshape(1, -1), schema.span)
        require_numbers(rows[-schema.span :], schema, allow_nan=False)
        drift = drift_in(rows, parts)
        flat = (drift.removed(rows) if drift else rows)[-useful_rows(schema) :]
        states = windows(np.where(np.isfinite(flat), flat, np.nan), schema)
        return cls(states[:: -schema.rows_per_step][::-1], length, drift)


def useful_rows(schema: Schema) -> int:
    """Return how many of the last rows of a history can bear on the estimate of its start."""
    affordable = MOST_HISTORY_VALUES // (schema.rows_per_step * schema.delays * len(schema.columns))
    return schema.span + min(HISTORY - 1, affordable) * schema.rows_per_step


def history_rows(given: Any, schema: Schema) -> tuple[ndarray, int]:
    """Return the rows that count, and how many were given. Times and run ids count as they do in fitting."""
    if (table := labelled_table(given, schema.given)) and len(table) > 1:
        return as_rows(_latest_rows(table, schema.given), schema), len(table)
    if schema.trend is None and isinstance(given, ndarray) and given.shape[1:] == (len(schema.columns),):
        return as_rows(given[-useful_rows(schema) :], schema), len(given)  # it may be memory-mapped
    rows = as_rows(given, schema)
    return rows, len(rows)


def _latest_rows(table: Table, schema: Schema) -> ndarray:
    series = series_in(table, schema)
    if len(table.breaks) or 1 < len(series.values) / schema.span == series.trajectories:
        raise InputError(f"The history holds {series.trajectories} separate runs. Give one, or a list to predict_many.")
    if series.trajectories > 1:
        warnings.warn("The history has several trajectories; the last was continued.", KoopowerWarning, stacklevel=2)
    start, stop = history_span("The history", series, schema, Options.of())
    if stop < len(series.values) or (series.places is not None and np.isnan(series.places[-1])):
        raise InputError("The last row of the history has NaN or a missing value. Drop or fill it.")
    order = series.line.rows
    if schema.inputs and order is not None and not np.array_equal(order[start:], np.arange(len(table))[start - stop :]):
        raise InputError("The history is not in the order of time, so its inputs cannot be matched. Sort both.")
    return series.rows(start, stop)


def planned_inputs(given: Any, history: History, n_steps: int, schema: Schema) -> ndarray | None:
    """Return the inputs of a forecast, checked, or None for a model without any."""
    if schema.inputs is None:
        if given is not None:
            raise InputError("The model was trained without inputs. Leave them out, or train it with them.")
        return None
    values = as_inputs(given, schema.inputs, spared=history.rows - schema.span, marks=schema.missing)
    ahead = n_steps * schema.rows_per_step
    if len(values) != history.rows - 1 + ahead:
        raise InputError(
            f"inputs has {counted(len(values), 'row')}, but needs {history.rows - 1 + ahead}: {history.rows - 1} "
            f"between the rows of the history, and then {ahead} for {counted(n_steps, 'step')}."
        )
    return values


def as_scenarios(histories: list[History], inputs: list[ndarray | None], steps: int, schema: Schema) -> Scenarios:
    """Lay the histories out so that they end together. Inputs that run out before the ``steps`` are held."""
    length = max(len(history.states) for history in histories)
    states = np.full((len(histories), length, histories[0].states.shape[1]), np.nan)
    for own, history in zip(states, histories, strict=True):
        own[-len(history.states) :] = history.states
    offsets = np.arange(1 - length, steps) * schema.rows_per_step - schema.span
    acting = [_acting(one, history.rows + offsets, schema) for one, history in zip(inputs, histories, strict=True)]
    gaps = ~np.isfinite(np.array(acting)[:, :length]).all(axis=(2, 3))
    up_to_last_gap = np.logical_or.accumulate(gaps[:, ::-1], axis=1)[:, ::-1]
    states[up_to_last_gap] = np.nan  # nothing carries over an unknown input
    return Scenarios(states, np.array(acting))


def _acting(inputs: ndarray | None, firsts: ndarray, schema: Schema) -> ndarray:
    """Return the (len(firsts), rows, p) inputs of the states that begin at these rows, as means over the stride."""
    if inputs is None or schema.inputs is None:
        return np.empty((len(firsts), 0, 0))
    rows = firsts[:, None] + np.arange(schema.inputs.rows * schema.stride)
    values = inputs[rows.clip(0, len(inputs) - 1)]
    return values.reshape(len(firsts), schema.inputs.rows, schema.stride, inputs.shape[1]).mean(axis=2)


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
        if names := untried(scenarios.planned, schema):
            warn(f"The inputs leave the range that training had ({listed(names)}), where the model only extrapolates.")
        return cls(parts, histories, scenarios, n_steps)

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
        observable = Observable(
            function, self.parts.samples, at_samples.reshape(len(at_samples), -1), self.parts.schema
        )
        means = self.parts.forecaster.observe(observable, self.scenarios, self._steps)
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
                "little data. Train anew."
            )
        if self.n_steps > (reach := forecaster.horizons[len(forecaster.widths) - 1]):
            warn(f"Held-out forecasts reach step {reach} only. Beyond it, the interval is an extrapolation.")
        if self.parts.schema.trend:
            warn("The band leaves out the error of continuing the trend, so far ahead it is too narrow.")
        widths, basis = forecaster.half_widths(1 + np.arange(self.n_steps), float(level)), self.parts.schema.basis
        return basis.half_widths(widths, ndtri(0.5 + level / 2)) if basis else widths

    @property
    def _steps(self) -> ndarray:
        return 1 + np.arange(self.scenarios.planned.shape[1])

    def _warn_of_running_away(self, rows: ndarray) -> None:
        extent, schema = self.parts.forecaster.extent, self.parts.schema
        if extent is None:
            return
        columns = [j for j in schema.kept if not schema.periods[j]]
        far = outside(rows[..., columns], extent[:, columns], MARGIN).any(axis=2)
        if far.any():
            warn(
                f"The forecast runs far outside the training data from step {1 + far.any(axis=0).argmax()} on, "
                "and cannot be trusted there."
            )


def untried(inputs: ndarray, schema: Schema) -> list[str]:
    """Return the names of those of (..., p) inputs that leave the range that training had."""
    if (known := schema.inputs) is None:
        return []
    far = outside(inputs.reshape(-1, len(known.names)), np.array([known.low, known.high]), PLANNED_MARGIN)
    return np.array(known.names)[far.any(axis=0)].tolist()


def warn(message: str) -> None:
    warnings.warn(message, KoopowerWarning, stacklevel=CALLER)


@dataclass(frozen=True, eq=False)
class Plant:
    """Its state is the model's, followed by the earlier rows of inputs that still act on that, oldest first.

    ``extent`` has the two ends of the range of each of the model's columns in training.
    """

    dynamics: Dynamics
    extent: ndarray

    @classmethod
    def of(cls, parts: ModelParts) -> "Plant":
        dynamics, extent = parts.forecaster.dynamics, parts.forecaster.extent
        if dynamics is None or extent is None:
            raise InputError("This model has no learned step: it is from an earlier release. Train anew.")
        if parts.schema.basis:
            raise InputError("This model's step is in principal components. Train it with rank=none to linearise it.")
        if parts.functions.network.architecture.picture and not isinstance(dynamics, Dynamics):
            raise InputError("This model's step uses its convolutions, which are too coarse to linearise. Train anew.")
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
        window, acting = self._split(states, inputs)
        still_acting = acting[:, self.schema.lag :].reshape(len(states), -1)
        return np.hstack([self.dynamics.advance(window, acting), still_acting])

    def jacobians(self, states: ndarray, inputs: ndarray) -> tuple[ndarray, ndarray]:
        """Return the derivatives of ``step`` by the state and by the inputs: (n, s, s) and (n, s, p)."""
        (count, size), lag, width = states.shape, self.schema.lag, inputs.shape[1]
        of_window = np.concatenate(self.dynamics.jacobians(*self._split(states, inputs)), axis=2)
        shift = np.eye(size - self._window, of_window.shape[2], self._window + lag * width)
        whole = np.concatenate([of_window, np.tile(shift, (count, 1, 1))], axis=1)
        return whole[..., :size], whole[..., size:].reshape(count, size, lag, width).sum(axis=2)

    def difference(self, state: ndarray, other: ndarray) -> ndarray:
        periods = self.schema.periods * self.schema.delays
        return wrapped(state - other, periods + [0.0] * (len(state) - len(periods)))

    def _split(self, states: ndarray, inputs: ndarray) -> tuple[ndarray, ndarray]:
        """Return the model's own states, and the (n, rows, p) inputs that act on them."""
        acting = np.hstack([states[:, self._window :], *[inputs] * self.schema.lag])
        return states[:, : self._window], acting.reshape(len(states), -1 if inputs.size else 0, inputs.shape[1])

    @cached_property
    def _window(self) -> int:
        return self.schema.delays * len(self.schema.columns)
