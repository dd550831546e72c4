"""The planned inputs of ``koopower forecast``, lined up with its history."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.cli.history import RecordedHistory
from koopower.data.schema import Inputs, Schema
from koopower.errors import InputError
from koopower.formats.options import Options
from koopower.formats.readers import read_tables
from koopower.formats.table import Table
from koopower.phrases import counted, listed
from koopower.recording.columns import Roles, assign_roles, is_named_time
from koopower.recording.dates import days_after, is_dated
from koopower.recording.matching import has_columns
from koopower.recording.reading import with_marks
from koopower.recording.series import to_series

OFF_GRID = 0.2  # of a step; times in a file are often rounded


@dataclass(frozen=True)
class PlannedInputs:
    """The (·, p) inputs ``before`` the last row of a history, and those from it on, as far as they are ``known``."""

    before: ndarray
    known: ndarray
    source: str

    @classmethod
    def of(
        cls, path: Path, keys: dict[str, Any], history: RecordedHistory, steps: int | None, schema: Schema
    ) -> "PlannedInputs":
        name, values, times = _read(path, keys, schema)
        if times is not None and history.series.last_time is not None:
            places = _by_time(times, history.series.last_time, history.series.dt or schema.dt, name)
        else:
            places = np.arange(len(values)) - _rows_of_the_past(values, history, steps, schema)
        recorded = history.own_inputs(values.shape[1])
        before, future = np.split(_laid_over(recorded, values, places), [len(recorded) - 1])
        unbroken = np.isfinite(future).all(axis=1).cumprod().sum()
        return cls(before, future[:unbroken], name)

    def for_steps(self, steps: int, schema: Schema) -> ndarray:
        """Return the inputs from the first row of the history on, as ``predict`` takes them."""
        needed = steps * schema.rows_per_step
        if len(self.known) < needed:
            raise InputError(
                f"{self.source} gives the inputs for {counted(len(self.known), 'row')} from the history's last on, "
                f"but {counted(steps, 'step')} need {needed}. Give one at that row's time and at each later one."
            )
        if not np.isfinite(self.before[len(self.before) + 1 - schema.span :]).all():
            raise InputError(
                f"The model also needs the inputs along the last {schema.span} rows of the history. Add them to it."
            )
        return np.vstack([self.before, self.known[:needed]])


def _read(path: Path, keys: dict[str, Any], schema: Schema) -> tuple[str, ndarray, pd.Series | None]:
    """Return the name of a file, its (n, p) inputs with NaN where one is missing, and their times if it has any."""
    assert schema.inputs is not None
    options = Options.of(**{key: keys.get(key) for key in ("decimal", "encoding", "missing", "date_format")})
    table = with_marks(read_tables(str(path), options, "--inputs"), options)[-1]
    series = to_series(table, _roles(table, schema.inputs, options), options)
    return table.name, series.rows(0, len(series.values)), series.line.clock.times if series.line.clock else None


def _laid_over(recorded: ndarray, planned: ndarray, places: ndarray) -> ndarray:
    """Continue the ``recorded`` inputs with the ``planned`` ones, which lie so many ``places`` after the last."""
    rows = np.vstack([recorded, np.full(planned.shape, np.nan)])
    inside = (places > -len(recorded)) & (places <= len(planned)) & np.isfinite(planned).all(axis=1)
    rows[len(recorded) - 1 + places[inside]] = planned[inside]
    return rows


def _roles(table: Table, inputs: Inputs, options: Options) -> Roles:
    """The inputs go by their names where both sides have names, and are otherwise all columns that are not time."""
    if has_columns(table, inputs.names) or (table.named and inputs.named):
        options = replace(options, columns=inputs.names)
    times = [name for name in table.names if table.named and is_named_time(name)]
    options = replace(options, time_column=times[0] if len(times) == 1 else None)
    roles = assign_roles(table, options, guess=len(table.names) > len(inputs.names))
    if len(roles.state) != len(inputs.names):
        raise InputError(f"{table.name} has {len(roles.state)} columns of inputs. Give only: {listed(inputs.names)}.")
    return roles


def _by_time(times: pd.Series, last_time: Any, dt: float, name: str) -> ndarray:
    """Return by how many rows each time lies after the history's last."""
    try:
        ahead = pd.Series(days_after(times, last_time)) if is_dated(times) else times - last_time
    except TypeError:
        raise InputError(
            f"The times of {name} differ from the history's in kind, or in having a time zone. Write both alike."
        ) from None
    places = np.asarray(ahead.dt.total_seconds() if ahead.dtype.kind == "m" else ahead, dtype=float) / dt
    if np.abs(places - places.round()).max() > OFF_GRID:
        raise InputError(f"The times of {name} do not go on from the history's in steps of {dt:.6g}. Resample it.")
    return places.round().astype(int)


def _rows_of_the_past(values: ndarray, history: RecordedHistory, steps: int | None, schema: Schema) -> int:
    """Without times, the inputs start at the history's last row, unless they plainly start at its first."""
    past = len(history.series.values) - 1
    if history.inputs is not None:
        repeats = (
            past > 1 and np.ptp(values[:past], axis=0).any() and np.array_equal(values[:past], history.inputs[:-1])
        )
        return past if repeats else 0
    return past if steps is not None and len(values) == past + steps * schema.rows_per_step else 0
