"""``koopower forecast``: continue a recording, in its own columns and times."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.checks import whole_number
from koopower.cli.folder import RunFolder
from koopower.cli.history import RecordedHistory
from koopower.cli.inspection import file_keys
from koopower.cli.models import load_named, printed_warnings
from koopower.cli.outputs import require_harmless
from koopower.cli.overrides import shell
from koopower.cli.planned import PlannedInputs
from koopower.data.schema import Schema
from koopower.errors import InputError
from koopower.files import write_atomically
from koopower.formats.options import Options
from koopower.formats.readers import find_files
from koopower.formats.table import Clock
from koopower.model.export import write_forecast
from koopower.model.koopman import KoopmanModel, parts_of
from koopower.phrases import listed
from koopower.recording.dates import is_dated, later_dates
from koopower.recording.matching import model_step
from koopower.report.result import Result
from koopower.report.tables import as_csv
from koopower.systems.sampling import system_kind

DEFAULT_STEPS = 20
TIME_DIGITS = 14  # drops the rounding error of a sum such as 0.1 + 0.2


def forecast(
    run: Path, words: list[str], steps: int | None, inputs: Path | None, interval: float | None, output: Path | None
) -> int:
    """Write the ``steps`` rows that follow the history in ``words``, or else the run's own recording."""
    model, others = load_named(run, words)
    schema, keys = parts_of(model).schema.given, _reading_keys(run, file_keys(others))
    read = [*find_files(keys["path"]), *(find_files(keys["topology"]) if keys.get("topology") else [])]
    require_harmless(output, run, [*read, inputs] if inputs else read)
    history = RecordedHistory.of(keys, schema)
    tables = _tables(model, _request(history, inputs, keys, steps, schema), interval)
    if history.trajectories > 1:
        print("Warning: The history has several trajectories; the last was continued.", file=sys.stderr)
    times = _times(history, len(tables[""]), schema, keys)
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
    keys = _trained_keys(RunFolder(run))
    if "path" in given:
        keys["time_range"] = None  # it was a range of another file
    elif keys.get("path"):
        _require_recording(run, keys["path"])
    keys |= given
    if not keys.get("path"):
        raise InputError(f"Give the file with the history to continue, as in: koopower forecast {run} history.csv")
    return keys


def _require_recording(run: Path, path: Any) -> None:
    try:
        find_files(path)
    except InputError as error:
        raise InputError(
            f"The run's recording, {path}, is not found from {Path.cwd()}. "
            f"Say where it is, as in: koopower forecast {shell([str(run)])} history.csv"
        ) from error


def _trained_keys(folder: RunFolder) -> dict[str, Any]:
    result = folder.result() if folder.result_file.exists() else None
    if isinstance(result, Result) and system_kind(result.settings["system"]) == "file":
        return dict(result.settings["system"])
    return {}


def _request(
    history: RecordedHistory, inputs: Path | None, keys: dict[str, Any], steps: int | None, schema: Schema
) -> dict[str, Any]:
    """Return the arguments of ``predict``."""
    steps = None if steps is None else whole_number("--steps", steps)
    if inputs and not schema.inputs:
        raise InputError("The model was trained without inputs. Leave out --inputs, or train it with system.inputs.")
    if schema.inputs and not inputs:
        raise InputError(f"The model has inputs ({listed(schema.inputs.names)}). Give a file of them in --inputs.")
    if inputs is None:
        return {"history": history.rows, "n_steps": steps or DEFAULT_STEPS}
    planned = PlannedInputs.of(inputs, keys, history, steps, schema)
    steps = steps or max(1, len(planned.known) // schema.rows_per_step)
    return {"history": history.rows, "n_steps": steps, "inputs": planned.for_steps(steps, schema)}


def _tables(model: KoopmanModel, request: dict[str, Any], level: float | None) -> dict[str, ndarray]:
    """Return the forecast and the ends of its band, by what they add to the name of a column."""
    if level is not None and not 0 < level < 1:
        raise InputError(f"--interval {level:g} cannot be used. Give a number between 0 and 1, such as 0.9.")
    with printed_warnings():
        rows = model.predict(**request)
        ends = () if level is None else model.forecast_interval(**request, level=level)
    return dict(zip(["", "_low", "_high"], [rows, *ends], strict=False))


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
