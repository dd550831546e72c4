"""``koopower inspect``: how a recording is read."""

from pathlib import Path
from typing import Any

from koopower.cli.overrides import parsed, quoted, shell
from koopower.data.dataset import Schema
from koopower.data.recording import Recording, from_trajectories, read_recording
from koopower.defaults import defaults
from koopower.errors import listed, one_of
from koopower.formats.options import Options
from koopower.formats.readers import read_tables
from koopower.units import duration, time_unit_for

AUTOMATIC = {"delays": "auto", "trend": "auto"}


def file_keys(words: list[str]) -> dict[str, Any]:
    """Return the keys of ``system=file`` in a command line: files, and KEY=VALUE with or without ``system.``."""
    settings = [word for word in words if "=" in word and not Path(word).exists()]
    given = {key.removeprefix("system."): value for key, value in parsed(settings).items()}
    keys = {one_of("system key", key, defaults("system", "file")): value for key, value in given.items()}
    paths = [word for word in words if word not in settings]
    return ({"path": paths[0] if len(paths) == 1 else paths} if paths else {}) | keys


def describe(recording: Recording) -> str:
    schema, series = recording.schema.given, recording.series
    rows, trajectories = sum(len(one.values) for one in series), sum(one.trajectories for one in series)
    field = " x ".join(map(str, schema.grid.shape)) if schema.grid and len(schema.grid.shape) > 1 else None
    angles = [
        f"{name} (period {period:.6g})" for name, period in zip(schema.columns, schema.periods, strict=True) if period
    ]
    missing = sum(one.missing for one in series)
    lines = {
        "file": recording.name,
        "shape": f"{rows:,} rows x {len(schema.columns):,} state column{'s' * (len(schema.columns) > 1)}"
        + f", of a field of {field}" * bool(field)
        + f", in {trajectories:,} trajectories" * (trajectories > 1),
        "columns": listed(schema.columns),
        "inputs": listed(schema.inputs.names if schema.inputs else []),
        "angles": listed(angles),
        "time": series[0].clock_name or ("a step that the file states" if series[0].dt else "no time column"),
        "dt": _step(schema.dt, schema.time_unit),
        "gaps": (
            f"{sum(one.gaps for one in series):,} in time, {missing:,} row{'s' * (missing != 1)} with missing values"
        ),
        "pairs": f"{len(recording.pairs):,} usable, with lag {schema.lag} and delays {schema.delays}"
        + f", of means of {schema.stride} rows" * (schema.stride > 1),
    }
    remarks = [*(("choice", choice) for choice in recording.choices), *(("note", note) for note in recording.notes)]
    return "\n".join(f"{key:8} {text}" for key, text in [*lines.items(), *remarks] if text)


def inspect(words: list[str]) -> int:
    keys = file_keys(words)
    recording, automatic = _as_given_and_automatic(keys)
    print(describe(recording))
    for choice in automatic.choices:
        if choice not in recording.choices:
            print(f"{'auto':8} {choice}")

    chosen = {key: value for key, value in keys.items() if value != "auto"} | _chosen_keys(automatic.schema, keys)
    settings = [quoted(f"system.{key}", value) for key, value in chosen.items() if value is not None]
    print(f"\nTo analyze: koopower analyze {shell(words)}")
    print(f"To train: koopower train {shell(['system=file', 'solver=fast', *settings])}")
    return 0


def _as_given_and_automatic(keys: dict[str, Any]) -> tuple[Recording, Recording]:
    """Return the recording with the defaults, and as ``analyze`` would take it, from one reading of the files."""
    if keys.get("successors_path"):  # ready-made pairs have no window or trend to choose
        recording = read_recording(defaults("system", "file") | keys)
        return recording, recording
    given, automatic = Options.of(**keys), Options.of(**AUTOMATIC | keys)
    tables = read_tables(keys.get("path"), given)
    recording = from_trajectories(tables, given)
    return recording, recording if automatic == given else from_trajectories(tables, automatic)


def _chosen_keys(schema: Schema, given: dict[str, Any]) -> dict[str, Any]:
    """Return the keys that differ from their defaults, where the data have decided them."""
    chosen = {
        "time_column": schema.time_column,
        "delays": schema.delays if schema.delays > 1 else None,
        "stride": schema.stride if schema.stride > 1 else None,
        "trend": "auto" if schema.trend else None,
    }
    return {key: value for key, value in chosen.items() if given.get(key, "auto") == "auto"}


def _step(dt: float, unit: str) -> str:
    """``system.dt`` takes the data's own unit, so that comes first."""
    own = f"{dt:.8g} {unit}"
    return own if time_unit_for(dt, unit).factor == 1 else f"{own} ({duration(dt, unit, digits=6)})"
