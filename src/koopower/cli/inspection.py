"""``koopower inspect`` shows how a recording is read, and ``koopower analyze`` trains on it with nothing to set."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from koopower.checks import one_of
from koopower.cli.overrides import GROUPS, OPEN_GROUPS, key_of, parsed, quoted, shell
from koopower.data.schema import Schema
from koopower.defaults import defaults
from koopower.errors import InputError
from koopower.formats.options import Options
from koopower.formats.readers import read_tables
from koopower.phrases import duration, listed, plural, time_unit_for, with_unit
from koopower.recording.reading import Recording, from_trajectories, read_ahead, read_recording

AUTOMATIC = {"delays": "auto"}


def file_keys(words: list[str]) -> dict[str, Any]:
    """Return the keys of ``system=file`` in a command line: files, and KEY=VALUE with or without ``system.``."""
    settings = [word for word in words if _is_setting(word)]
    given = {key.removeprefix("system."): value for key, value in parsed(settings).items()}
    keys = {one_of("system key", key, defaults("system", "file")): value for key, value in given.items()}
    paths = [word for word in words if word not in settings]
    return ({"path": paths[0] if len(paths) == 1 else paths} if paths else {}) | keys


def _is_setting(word: str) -> bool:
    return "=" in word and not Path(word).exists()


def describe(recording: Recording) -> str:
    schema, series = recording.schema.given, recording.series
    rows, trajectories = sum(len(one.values) for one in series), sum(one.trajectories for one in series)
    gaps, missing = sum(one.gaps for one in series), sum(one.missing for one in series)
    shape = f"{rows:,} rows x {len(schema.columns):,} state {plural('column', len(schema.columns))}"
    if schema.grid and len(schema.grid.shape) > 1:
        shape += f", of a field of {' x '.join(map(str, schema.grid.shape))}"
    if trajectories > 1:
        shape += f", in {trajectories:,} trajectories"
    step = with_unit(f"{schema.dt:.8g}", schema.time_unit)  # system.dt takes the data's own unit, so that comes first
    if time_unit_for(schema.dt, schema.time_unit).factor != 1:
        step += f" ({duration(schema.dt, schema.time_unit, digits=6)})"
    means = f", of means of {schema.stride} rows" if schema.stride > 1 else ""
    angles = [f"{name} (period {turn:.6g})" for name, turn in zip(schema.columns, schema.periods, strict=True) if turn]
    lines = {
        "file": recording.name,
        "shape": shape,
        "columns": listed(schema.columns),
        "inputs": listed(schema.inputs.names if schema.inputs else []),
        "angles": listed(angles),
        "time": series[0].clock_name or ("a step that the file states" if series[0].dt else "no time column"),
        "dt": step,
        "gaps": f"{gaps:,} in time, {missing:,} {plural('row', missing)} with missing values",
        "pairs": f"{len(recording.pairs):,} usable, with lag {schema.lag} and delays {schema.delays}{means}",
    }
    remarks = [("choice", choice) for choice in recording.choices] + [("note", note) for note in recording.notes]
    return "\n".join(f"{key:8} {text}" for key, text in [*lines.items(), *remarks] if text)


def inspect(words: list[str]) -> int:
    keys = file_keys(words)
    recording, automatic = _as_given_and_automatic(keys)
    remaining = tuple(note for note in recording.notes if note in automatic.notes)  # the commands below settle the rest
    print(describe(replace(recording, notes=remaining)))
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
    }
    return {key: value for key, value in chosen.items() if given.get(key, "auto") == "auto"}


def analyze(words: list[str]) -> int:
    """``words`` are files, keys of ``system=file`` with or without ``system.``, and any other settings of a run."""
    from koopower.cli.launch import launch  # inspect does without all that this imports

    settings = [word for word in words if _is_run_setting(word)]
    keys = AUTOMATIC | file_keys([word for word in words if word not in settings])
    if not keys.get("path"):
        raise InputError("No file was named. Give the recording, as in: koopower analyze data.csv")
    given = {key_of(word) for word in settings}
    with ExitStack() as during_run:
        by_share = "which" not in given and _is_field_or_cycle(defaults("system", "file") | keys, during_run)
        chosen = {"system": "file", "solver": "fast", "m": "auto", "which": "share" if by_share else "largest"}
        overrides = [f"{key}={value}" for key, value in chosen.items() if key not in given]
        overrides += [quoted(f"system.{key}", value) for key, value in keys.items() if value is not None]
        return launch([*overrides, *settings])


def _is_field_or_cycle(keys: dict[str, Any], during_run: ExitStack) -> bool:
    """A field may be large, and its shape is known without reading all of it. Any other is kept for the run."""
    if keys["time_axis"] is not None and read_tables(keys["path"], Options.of(**keys))[0].state_shape:
        return True
    recording = during_run.enter_context(read_ahead(keys))
    return recording.oscillates or recording.schema.layout.is_field


def _is_run_setting(word: str) -> bool:
    top = {*defaults(), *GROUPS, *OPEN_GROUPS, "variant"} - {"resume", "system"}
    return _is_setting(word) and key_of(word).partition(".")[0] in top
