"""``koopower forecast``: continue a recording, in its own columns and times."""

import math
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.cli.folder import RunFolder
from koopower.cli.inspection import file_keys
from koopower.cli.overrides import parsed
from koopower.cli.user_code import FACTORY_KEY
from koopower.data.dataset import Schema
from koopower.data.recording import with_marks
from koopower.data.roles import assign_roles
from koopower.data.series import Series, to_series
from koopower.data.timeaxis import STEP_TOLERANCE
from koopower.errors import InputError, whole_number
from koopower.files import write_atomically
from koopower.formats.dates import DAYS_PER_MONTH
from koopower.formats.options import Options
from koopower.formats.readers import find_files, read_tables
from koopower.imports import import_callable
from koopower.model.koopman import KoopmanModel, parts_of
from koopower.model.storage import load
from koopower.report.result import Result
from koopower.report.tables import as_csv
from koopower.systems.sampling import system_kind

TIME_DIGITS = 14  # drops the rounding error of a sum such as 0.1 + 0.2
FINE_STEP = 1e-6  # days, about 0.1 s; finer steps need microseconds in their dates


def forecast(run: Path, words: list[str], steps: int, output: Path | None) -> int:
    """Write the ``steps`` rows that follow the history in ``words``, or else the run's own recording."""
    network_words = [word for word in words if word.lstrip("+").startswith(("network=", "network."))]
    factory = parsed(network_words).get(FACTORY_KEY)
    model = load(run, network=import_callable(FACTORY_KEY, factory) if factory else None)
    schema = parts_of(model).schema
    steps = whole_number("--steps", steps)
    keys = _reading_keys(run, file_keys([word for word in words if word not in network_words]))
    if output and output.exists() and any(output.samefile(path) for path in find_files(keys["path"])):
        raise InputError(f"{output} is the history itself, and would be overwritten. Choose another --output.")

    series, time_name = _history(keys, schema)
    rows = _predicted(model, _last_rows(series, schema), steps)
    if series.trajectories > 1:
        print("Warning: The history has several trajectories; the last was continued.", file=sys.stderr)
    body = [[time, *row] for time, row in zip(_times(series, steps, schema), rows.tolist(), strict=True)]
    text = as_csv([[time_name, *schema.columns], *body])
    if output is None:
        sys.stdout.write(text)
    else:
        write_atomically(output, text)
        print(output)
    return 0


def _reading_keys(run: Path, given: dict[str, Any]) -> dict[str, Any]:
    """Read the history as the run read its recording, unless a key is ``given``."""
    keys = _trained_keys(RunFolder(run))
    if "path" in given:
        keys["time_range"] = None  # it was a range of another file
    keys |= given
    if not keys.get("path"):
        raise InputError(f"Give the file with the history to continue, as in: koopower forecast {run} history.csv")
    return keys


def _trained_keys(folder: RunFolder) -> dict[str, Any]:
    result = folder.result() if folder.result_file.exists() else None
    if isinstance(result, Result) and system_kind(result.settings["system"]) == "file":
        return dict(result.settings["system"])
    return {}


def _history(keys: dict[str, Any], schema: Schema) -> tuple[Series, str]:
    """Return the model's columns in the last table of the files, and the name of its time column."""
    options = Options.of(**keys)
    tables = with_marks(read_tables(keys["path"], options), options)
    table = tables[-1]
    if table.named and schema.named:
        options = replace(options, columns=list(schema.columns))
    elif schema.grid and len(table.names) > max(schema.grid.positions):
        options = replace(options, columns=schema.grid.positions)
    elif len(table.names) == len(schema.columns):
        options = replace(options, columns=list(range(len(table.names))), time_column=None)
    roles = assign_roles(table, options)
    if len(roles.state) != len(schema.columns):
        raise InputError(
            f"{table.name} has {len(roles.state)} state columns, but the model has {len(schema.columns)}. "
            "Name them in system.columns."
        )
    series = to_series(table, roles, options)
    if (
        (schema.span > 1 or schema.trend)
        and series.dt is not None
        and not math.isclose(series.dt, schema.dt, rel_tol=STEP_TOLERANCE)
    ):
        raise InputError(
            f"{table.name} has a time step of {series.dt:.6g}, "
            f"but the model's rows are {schema.dt:.6g} apart. Resample it."
        )
    series = replace(series, trajectories=series.trajectories + len(tables) - 1)
    return series, "time" if roles.time is None else table.names[roles.time]


def _last_rows(series: Series, schema: Schema) -> ndarray:
    """Return the rows of the last state, or the whole last stretch if a trend is to be found in it."""
    start, stop = series.stretches[-1] if len(series.stretches) else (0, 0)
    if stop - start < schema.span:
        raise InputError(
            f"The history ends with {stop - start} unbroken rows, but the model needs {schema.span}. "
            "Give a longer one, fill its last gap, or end it before that gap with system.time_range."
        )
    rows = series.values[start if schema.trend else stop - schema.span : stop]
    return rows if series.columns is None else rows[:, series.columns]


def _predicted(model: KoopmanModel, history: ndarray, steps: int) -> ndarray:
    """Forecast, and print the model's doubts in the manner of the command line."""
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        rows = model.predict(history, steps)
    for doubt in doubts:
        print(f"Warning: {doubt.message}", file=sys.stderr)
    return rows


def _times(series: Series, steps: int, schema: Schema) -> list[Any]:
    """Return the time of each forecast row: a number, or a date in ISO form."""
    origin = _last_time(series, schema.dt)
    ahead = np.arange(1, steps + 1) * schema.step
    if isinstance(origin, pd.Timestamp):
        return list(_dates(origin.tz_localize(None), ahead, schema.step).astype(str))
    return [float(f"{time:.{TIME_DIGITS}g}") for time in origin + ahead]


def _last_time(series: Series, dt: float) -> Any:
    start, stop = map(int, series.stretches[-1])
    if series.times is None:
        first = 0 if series.trajectories == 1 else start  # the clock starts again with each trajectory
        return (stop - 1 - first) * dt
    time = series.times.iloc[stop - 1]
    return time.total_seconds() if isinstance(time, pd.Timedelta) else time


def _dates(origin: pd.Timestamp, ahead: ndarray, step: float) -> pd.DatetimeIndex:
    """Return the dates that lie ``ahead`` days on, or whole calendar months on if ``step`` is a number of those."""
    months = round(step / DAYS_PER_MONTH)
    if months and math.isclose(step / DAYS_PER_MONTH, months):
        offset = pd.offsets.MonthEnd(months) if origin.is_month_end else pd.DateOffset(months=months)
        return pd.DatetimeIndex([origin + offset * k for k in range(1, len(ahead) + 1)])
    dates = origin + pd.to_timedelta(ahead, unit="D")
    return dates.round("ms" if step > FINE_STEP else "us")
