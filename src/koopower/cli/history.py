"""The history of ``koopower forecast``, read from its files."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.data.schema import Schema
from koopower.errors import InputError
from koopower.formats.options import Options
from koopower.formats.readers import read_tables
from koopower.formats.table import Table
from koopower.model.histories import useful_rows
from koopower.recording.clocks import STEP_TOLERANCE
from koopower.recording.columns import assign_roles, is_named_time
from koopower.recording.matching import require_same_grid
from koopower.recording.reading import with_marks
from koopower.recording.series import Series, to_series

FEWEST_GUESSED = 3  # rows; in fewer, only its name can show that a column is time


@dataclass(frozen=True)
class RecordedHistory:
    """The model's columns in the last table of some files, and the (rows, p) ``inputs`` beside them, if it has any."""

    series: Series
    time_name: str
    inputs: ndarray | None

    @classmethod
    def of(cls, keys: dict[str, Any], schema: Schema) -> "RecordedHistory":
        options = Options.of(**keys)
        tables = with_marks(read_tables(keys["path"], options), options)
        table = tables[-1]
        require_same_grid(schema.grid, "the training data", table)
        applied = _input_columns(table, schema, options) if schema.inputs else []
        roles = assign_roles(table, _state_options(table, schema, replace(options, inputs=applied)))
        if len(roles.state) != len(schema.columns):
            raise InputError(
                f"{table.name} has {len(roles.state)} state columns, but the model has {len(schema.columns)}. "
                "Name them in system.columns."
            )
        # The last row need have no input, so the inputs are read apart, and must stay beside their rows.
        series = to_series(table, replace(roles, inputs=[]), options, resample=not applied)
        _require_same_step(table, series, schema)
        inputs = np.column_stack([*map(table.numbers, applied)]) if applied else None
        return cls(
            series=replace(series, trajectories=series.trajectories + len(tables) - 1),
            time_name="time" if roles.time is None else table.names[roles.time],
            inputs=inputs if inputs is None or series.rows is None else inputs[series.rows],
        )

    def last_rows(self, schema: Schema) -> ndarray:
        rows = self.series.values[self._end(schema)]
        return rows if self.series.columns is None else rows[:, self.series.columns]

    @property
    def last_time(self) -> Any:
        return None if self.series.times is None else self.series.times.iloc[self.series.stretches[-1, 1] - 1]

    def own_inputs(self, schema: Schema) -> ndarray:
        """Return the inputs at each of ``last_rows``, with NaN where the file has none."""
        assert schema.inputs is not None
        end = self._end(schema)
        unknown = np.full((end.stop - end.start, len(schema.inputs.names)), np.nan)
        return unknown if self.inputs is None else self.inputs[end]

    def _end(self, schema: Schema) -> slice:
        """Return the rows that a start is estimated from, or the whole last stretch if a trend is to be found in it."""
        start, stop = self.series.stretches[-1] if len(self.series.stretches) else (0, 0)
        if stop - start < schema.span:
            raise InputError(
                f"The history ends with {stop - start} unbroken rows, but the model needs {schema.span}. "
                "Give a longer one, fill its last gap, or end it before that gap with system.time_range."
            )
        return slice(start if schema.trend else max(start, stop - useful_rows(schema)), stop)


def has_columns(table: Table, names: list[str]) -> bool:
    return table.named and {name.casefold() for name in names} <= {name.casefold() for name in table.names}


def _input_columns(table: Table, schema: Schema, options: Options) -> list[int]:
    assert schema.inputs is not None
    if has_columns(table, schema.inputs.names):
        return [table.find(name, "its columns") for name in schema.inputs.names]
    too_few = len(table.names) < len(schema.columns) + len(schema.inputs.names)
    if too_few or (table.named and not has_columns(table, [*map(str, options.inputs or [])])):
        return []
    return [table.find(key, "system.inputs") for key in options.inputs or []]


def _state_options(table: Table, schema: Schema, options: Options) -> Options:
    times = [name for name in table.names if table.named and is_named_time(name)]
    if len(table) < FEWEST_GUESSED and times and options.time_column is None and times[0] not in schema.columns:
        options = replace(options, time_column=times[0])
    if (table.named and schema.named) or has_columns(table, schema.columns):
        return replace(options, columns=list(schema.columns))
    if schema.grid and len(table.names) > max(schema.grid.positions):
        return replace(options, columns=schema.grid.positions)
    if len(table.names) == len(schema.columns):
        return replace(options, columns=list(range(len(table.names))), time_column=None)
    return options


def _require_same_step(table: Table, series: Series, schema: Schema) -> None:
    matters = schema.span > 1 or schema.trend or schema.inputs
    if matters and series.dt is not None and not math.isclose(series.dt, schema.dt, rel_tol=STEP_TOLERANCE):
        raise InputError(
            f"{table.name} has a time step of {series.dt:.6g}, "
            f"but the model's rows are {schema.dt:.6g} apart. Resample it."
        )
