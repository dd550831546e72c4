"""``koopower inspect``: how a recording is read."""

from pathlib import Path
from typing import Any

from koopower.cli.overrides import parsed, quoted, shell
from koopower.data.recording import Recording, read_recording
from koopower.defaults import defaults
from koopower.errors import listed, one_of


def file_keys(words: list[str]) -> dict[str, Any]:
    """Return the keys of ``system=file`` in a command line: files, and KEY=VALUE with or without ``system.``."""
    settings = [word for word in words if "=" in word and not Path(word).exists()]
    given = {key.removeprefix("system."): value for key, value in parsed(settings).items()}
    keys = {one_of("system key", key, defaults("system", "file")): value for key, value in given.items()}
    paths = [word for word in words if word not in settings]
    return ({"path": paths[0] if len(paths) == 1 else paths} if paths else {}) | keys


def describe(recording: Recording) -> str:
    schema, series = recording.schema, recording.series
    rows, trajectories = sum(len(one.values) for one in series), sum(one.trajectories for one in series)
    angles = [
        f"{name} (period {period:.6g})" for name, period in zip(schema.columns, schema.periods, strict=True) if period
    ]
    lines = {
        "file": recording.name,
        "shape": f"{rows:,} rows x {len(schema.columns):,} state columns"
        + f", in {trajectories:,} trajectories" * (trajectories > 1),
        "columns": listed(schema.columns),
        "angles": listed(angles),
        "time": schema.time_column or "no time column",
        "dt": f"{schema.dt:.8g} {schema.time_unit}",
        "gaps": (
            f"{sum(one.gaps for one in series):,} in time, "
            f"{sum(one.missing for one in series):,} rows with missing values"
        ),
        "pairs": f"{len(recording.pairs):,} usable, with lag {schema.lag} and delays {schema.delays}",
    }
    return "\n".join(
        f"{key:8} {text}" for key, text in [*lines.items(), *(("note", note) for note in recording.notes)] if text
    )


def inspect(words: list[str]) -> int:
    keys = file_keys(words)
    recording = read_recording(defaults("system", "file") | keys)
    schema = recording.schema
    if schema.time_column:
        keys.setdefault("time_column", schema.time_column)
    if len(schema.kept) == 1 and recording.pairs.shift and len(recording.pairs) >= 100:
        keys.setdefault("delays", 12)  # one variable is seldom the whole state
    command = [
        "system=file",
        "solver=fast",
        *(quoted(f"system.{key}", value) for key, value in keys.items() if value is not None),
    ]
    print(f"{describe(recording)}\n\nTo train: koopower train {shell(command)}")
    return 0
