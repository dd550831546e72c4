"""``koopower forecast``: continue a recording, in its own columns and times, under any planned inputs."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.checks import whole_number
from koopower.cli.folder import RunFolder, require_harmless
from koopower.cli.inspection import file_keys
from koopower.cli.overrides import parsed, shell
from koopower.cli.recipe import FACTORY_KEY
from koopower.data.schema import Schema
from koopower.errors import InputError
from koopower.files import write_atomically
from koopower.formats.options import Options
from koopower.formats.readers import find_files, read_tables
from koopower.formats.table import Clock
from koopower.imports import import_callable
from koopower.model.export import write_forecast
from koopower.model.koopman import KoopmanModel, load, parts_of
from koopower.model.prediction import useful_rows
from koopower.phrases import counted, listed
from koopower.recording.dates import days_after, is_dated, later_dates
from koopower.recording.matching import has_columns, history_span, model_roles, model_series, model_step
from koopower.recording.objects import along_trajectories
from koopower.recording.series import Series, to_series
from koopower.report.result import Result
from koopower.report.tables import as_csv

DEFAULT_STEPS = 20
TIME_DIGITS = 14  # drops the rounding error of a sum such as 0.1 + 0.2

OFF_GRID = 0.2  # of a step; times in a file are often rounded


@dataclass(frozen=True)
class RecordedHistory:
    """The model's columns in the last table of some files, and the (rows, p) ``inputs`` beside them, if it has any.

    A forecast starts from the rows at the ``end``. The files hold so many ``trajectories``.
    """

    series: Series
    end: slice
    trajectories: int
    time_name: str
    inputs: ndarray | None

    @classmethod
    def of(cls, keys: dict[str, Any], schema: Schema) -> "RecordedHistory":
        options = Options.of(**keys)
        *earlier, table = read_tables(keys["path"], options)
        table = along_trajectories(table, options)
        roles = model_roles(table, schema, options)
        series = model_series(table, roles, schema, options)
        start, stop = history_span(table.name, series, schema, options)
        # The last row need have no input, so the inputs are read apart.
        inputs = np.column_stack([*map(table.numbers, roles.inputs)]) if roles.inputs else None
        return cls(
            series=series,
            end=slice(start if schema.trend else max(start, stop - useful_rows(schema)), stop),
            trajectories=len(earlier) + series.trajectories,
            time_name="time" if roles.time is None else table.names[roles.time],
            inputs=inputs if inputs is None or series.line.rows is None else inputs[series.line.rows],
        )

    @property
    def rows(self) -> ndarray:
        return self.series.rows(self.end.start, self.end.stop)


def _planned_inputs(
    path: Path, keys: dict[str, Any], history: RecordedHistory, steps: int | None, schema: Schema
) -> tuple[int, ndarray]:
    """Return the steps, by default as many as the plan lasts, and the inputs from the history's first row on."""
    name, planned, times = _read_inputs(path, keys, schema)
    if times is not None and history.series.last_time is not None:
        places = _by_time(times, history.series.last_time, history.series.dt or schema.dt, name)
    else:
        places = np.arange(len(planned)) - _rows_of_the_past(planned, history, steps, schema)

    # The plan is laid over the recorded inputs, with place 0 at the history's last row. NaN is unknown.
    last = len(history.rows) - 1
    rows = np.full((last + 1 + len(planned), planned.shape[1]), np.nan)
    if history.inputs is not None:
        rows[: last + 1] = history.inputs[history.end]
    inside = (places >= -last) & (places <= len(planned)) & np.isfinite(planned).all(axis=1)
    rows[last + places[inside]] = planned[inside]

    known = np.isfinite(rows).all(axis=1)
    unbroken = int(known[last:].cumprod().sum())
    steps = steps or max(1, unbroken // schema.rows_per_step)
    needed = steps * schema.rows_per_step
    if unbroken < needed:
        raise InputError(
            f"{name} gives the inputs for {counted(unbroken, 'row')} from the history's last on, "
            f"but {counted(steps, 'step')} need {needed}. Give one at that row's time and at each later one."
        )
    if not known[last + 1 - schema.span : last].all():
        raise InputError(
            f"The model also needs the inputs along the last {schema.span} rows of the history. Add them to it."
        )
    return steps, rows[: last + needed]


def _read_inputs(path: Path, keys: dict[str, Any], schema: Schema) -> tuple[str, ndarray, pd.Series | None]:
    """Return the name of a file, its (n, p) inputs with NaN where one is missing, and their times if it has any."""
    assert schema.inputs is not None
    names = schema.inputs.names
    options = Options.of(**{key: keys.get(key) for key in ("decimal", "encoding", "missing", "date_format")})
    table = read_tables(str(path), options, "--inputs")[-1]
    by_name = schema.inputs.named or has_columns(table, names)
    columns = names if by_name else [f"x{j}" for j in range(len(names))]
    try:  # they are found as a model's state would be
        roles = model_roles(table, Schema(columns, periods=[0.0] * len(columns), kept=[]), options)
    except InputError as error:
        raise InputError(
            f"{table.name} has the columns {listed(table.names)}. Give the inputs ({listed(names)}) and their times."
        ) from error
    series = to_series(table, roles, options)
    return table.name, series.rows(0, len(series.values)), series.line.clock.times if series.line.clock else None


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


def forecast(
    run: Path, words: list[str], steps: int | None, inputs: Path | None, interval: float | None, output: Path | None
) -> int:
    """Write the ``steps`` rows that follow the history in ``words``, or else the run's own recording."""
    model, others = load_named(run, words)
    schema, keys = parts_of(model).schema.given, _reading_keys(run, file_keys(others))
    if output:
        read = [file for paths in (keys["path"], keys.get("topology")) if paths for file in find_files(paths)]
        require_harmless(output, run, [*read, inputs] if inputs else read)
    steps = None if steps is None else whole_number("--steps", steps)
    if inputs and not schema.inputs:
        raise InputError("The model was trained without inputs. Leave out --inputs, or train it with system.inputs.")
    if schema.inputs and not inputs:
        raise InputError(f"The model has inputs ({listed(schema.inputs.names)}). Give a file of them in --inputs.")
    if interval is not None and not 0 < interval < 1:
        raise InputError(f"--interval {interval:g} cannot be used. Give a number between 0 and 1, such as 0.9.")

    history = RecordedHistory.of(keys, schema)
    steps, planned = _planned_inputs(inputs, keys, history, steps, schema) if inputs else (steps or DEFAULT_STEPS, None)
    with printed_warnings():
        tables = {"": model.predict(history.rows, steps, inputs=planned)}  # by what they add to the name of a column
        if interval:
            tables["_low"], tables["_high"] = model.forecast_interval(history.rows, steps, interval, inputs=planned)
    if history.trajectories > 1:
        print("Warning: The history has several trajectories; the last was continued.", file=sys.stderr)

    times = _times(history, steps, schema, keys)
    if output is None:
        sys.stdout.write(_as_text(tables, history.time_name, times, schema))
        return 0
    if output.suffix == ".nc":
        line = history.series.line
        clock = Clock("time", times, line.unit or schema.time_unit, epoch=line.clock.epoch if line.clock else None)
        write_forecast(tables, schema, output, clock)
    else:
        write_atomically(output, _as_text(tables, history.time_name, times, schema))
    print(output)
    return 0


def _as_text(tables: dict[str, ndarray], time_name: str, times: pd.Series, schema: Schema) -> str:
    names = [name + suffix for suffix in tables for name in schema.columns]
    written = times.astype(str) if is_dated(times) else times
    body = [[time, *row] for time, row in zip(written, np.hstack([*tables.values()]).tolist(), strict=True)]
    return as_csv([[time_name, *names], *body])


def _reading_keys(run: Path, given: dict[str, Any]) -> dict[str, Any]:
    """Read the history as the run read its recording, unless a key is ``given``."""
    folder = RunFolder(run)
    result = folder.result() if folder.result_file.exists() else None
    keys = dict(result.settings["system"]) if isinstance(result, Result) and result.is_recording else {}
    example = f"as in: koopower forecast {shell([str(run)])} history.csv"
    if "path" in given:
        return keys | {"time_range": None} | given  # that was a range of another file
    if not keys.get("path"):
        raise InputError(f"Give the file with the history to continue, {example}")
    try:
        find_files(keys["path"])
    except InputError as error:
        raise InputError(
            f"The run's recording, {keys['path']}, is not found from {Path.cwd()}. Say where it is, {example}"
        ) from error
    return keys | given


def _times(history: RecordedHistory, steps: int, schema: Schema, keys: dict[str, Any]) -> pd.Series:
    """Return the time of each forecast row: a date, or a number in the unit of the history."""
    series = history.series
    dt = model_step(series, schema, Options.of(**keys)) or series.dt or schema.dt
    step, origin = dt * schema.rows_per_step, series.last_time
    if series.line.clock and is_dated(series.line.clock.times):
        return later_dates(origin, step, steps)
    if origin is None:
        start, stop = series.stretches[-1]
        origin = (stop - 1 - (0 if history.trajectories == 1 else start)) * dt  # each trajectory starts at 0
    origin = origin.total_seconds() if isinstance(origin, pd.Timedelta) else origin
    return pd.Series([float(f"{time:.{TIME_DIGITS}g}") for time in origin + step * np.arange(1, steps + 1)])


def load_named(run: Path, words: list[str]) -> tuple[KoopmanModel, list[str]]:
    """Return the model, with the user's network if the words name one, and the other words."""
    own = [word for word in words if word.lstrip("+").startswith(("network=", "network."))]
    factory = parsed(own).get(FACTORY_KEY)
    model = load(run, network=import_callable(FACTORY_KEY, factory) if factory else None)
    return model, [word for word in words if word not in own]


@contextmanager
def printed_warnings() -> Iterator[None]:
    """Print each warning once, in the manner of the command line."""
    with warnings.catch_warnings(record=True, action="always") as doubts:
        yield
    for message in dict.fromkeys(str(doubt.message) for doubt in doubts or []):
        print(f"Warning: {message}", file=sys.stderr)
