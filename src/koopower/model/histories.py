"""From a user's histories and planned inputs to the scenarios that a predictor takes."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.data.schema import Schema
from koopower.errors import InputError, KoopowerWarning
from koopower.forecast.predictors import HISTORY, Scenarios
from koopower.formats.options import Options
from koopower.formats.table import Table
from koopower.model.drift import Drift
from koopower.model.inputs import as_inputs
from koopower.model.parts import ModelParts
from koopower.model.states import as_rows, drift_in, labelled_table, require_numbers, windows
from koopower.phrases import counted
from koopower.recording.matching import history_span, model_roles, model_series

MOST_HISTORY_VALUES = 2**22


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
    options = Options.of()
    series = model_series(table, model_roles(table, schema, options), schema, options)
    if len(table.breaks) or 1 < len(series.values) / schema.span == series.trajectories:
        raise InputError(f"The history holds {series.trajectories} separate runs. Give one, or a list to predict_many.")
    if series.trajectories > 1:
        warnings.warn("The history has several trajectories; the last was continued.", KoopowerWarning, stacklevel=2)
    start, stop = history_span("The history", series, schema, options)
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
