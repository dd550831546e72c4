"""``koopower forecast``: continue a recording, in its own columns and times."""

import math
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from koopower.cli.folder import RunFolder
from koopower.cli.inspection import file_keys
from koopower.data.dataset import Schema
from koopower.data.dates import DAYS_PER_MONTH
from koopower.data.options import Options
from koopower.data.readers import find_files, read_tables
from koopower.data.roles import assign_roles
from koopower.data.series import Series, to_series
from koopower.errors import InputError, whole_number
from koopower.files import write_atomically
from koopower.model.storage import load
from koopower.report.tables import as_csv


def forecast(run: Path, words: list[str], steps: int, output: Path | None) -> int:
    model, given = load(run), file_keys(words)
    schema, steps = model._schema, whole_number("--steps", steps)
    trained = RunFolder(run).result()["settings"]["system"] if (run / "result.json").exists() else {}
    keys = (
        (trained if trained.get("name") == "file" else {}) | ({"time_range": None} if "path" in given else {}) | given
    )
    if not keys.get("path"):
        raise InputError(f"Give the file with the history to continue, as in: koopower forecast {run} history.csv")
    if output and output.exists() and any(output.samefile(path) for path in find_files(keys["path"])):
        raise InputError(f"{output} is the history itself, and would be overwritten. Choose another --output.")
    series, time_name = _history(keys, schema)
    start, stop = series.stretches[-1] if len(series.stretches) else (0, 0)
    if stop - start < schema.delays:
        raise InputError(
            f"The history ends with {stop - start} unbroken rows, but the model needs {schema.delays}. "
            "Give a longer one."
        )
    history = series.values[stop - schema.delays : stop]
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        rows = model.predict(history if series.columns is None else history[:, series.columns], steps)
    notes = [str(doubt.message) for doubt in doubts]
    notes += ["The history has several trajectories; the last was continued."] * (series.trajectories > 1)
    for note in notes:
        print(f"Warning: {note}", file=sys.stderr)
    times = _times(series, int(stop - 1), int(stop - 1 - start), steps, schema)
    text = as_csv(
        [[time_name, *schema.columns], *([time, *row] for time, row in zip(times, rows.tolist(), strict=True))]
    )
    if output is None:
        sys.stdout.write(text)
    else:
        write_atomically(output, text)
        print(output)
    return 0


def _history(keys: dict[str, Any], schema: Schema) -> tuple[Series, str]:
    options = Options.of(**keys)
    tables = read_tables(keys["path"], options)
    table = tables[-1]
    if table.named and schema.named:
        options = replace(options, columns=list(schema.columns))
    elif len(table.names) == len(schema.columns):
        options = replace(options, columns=list(range(len(table.names))), time_column=None)
    roles = assign_roles(table, options)
    if len(roles.state) != len(schema.columns):
        raise InputError(
            f"{table.name} has {len(roles.state)} state columns, but the model has {len(schema.columns)}. "
            "Name them in system.columns."
        )
    series = to_series(table, roles, options)
    if schema.delays > 1 and series.dt is not None and not math.isclose(series.dt, schema.dt, rel_tol=0.01):
        raise InputError(
            f"{table.name} has a time step of {series.dt:.6g}, "
            f"but the model's delays are {schema.dt:.6g} apart. Resample it."
        )
    series = replace(series, trajectories=series.trajectories + len(tables) - 1)
    return series, "time" if roles.time is None else table.names[roles.time]


def _times(series: Series, last: int, elapsed: int, steps: int, schema: Schema) -> list[Any]:
    ahead = np.arange(1, steps + 1) * schema.step
    if series.times is None:
        origin: Any = (last if series.trajectories == 1 else elapsed) * schema.dt
    elif isinstance(origin := series.times.iloc[last], pd.Timedelta):
        origin = origin.total_seconds()
    if not isinstance(origin, pd.Timestamp):
        return [float(f"{time:.14g}") for time in origin + ahead]
    origin, months = origin.tz_localize(None), schema.step / DAYS_PER_MONTH
    if round(months) and math.isclose(months, round(months), rel_tol=1e-9):
        unit = pd.offsets.MonthEnd(round(months)) if origin.is_month_end else pd.DateOffset(months=round(months))
        dates = pd.DatetimeIndex([origin + unit * k for k in range(1, steps + 1)])
    else:
        dates = (origin + pd.to_timedelta(ahead, unit="D")).round("ms" if schema.step > 1e-6 else "us")
    return list(dates.astype(str))
