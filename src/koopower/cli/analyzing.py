"""``koopower analyze``: train on a recording, with every setting chosen from the data."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from koopower.cli.inspection import AUTOMATIC, file_keys
from koopower.cli.launch import launch
from koopower.cli.overrides import key_of, quoted
from koopower.defaults import defaults
from koopower.errors import InputError
from koopower.formats.options import Options
from koopower.formats.readers import read_tables
from koopower.recording.reading import read_ahead


def analyze(words: list[str]) -> int:
    """``words`` are files, keys of ``system=file`` with or without ``system.``, and any other settings of a run."""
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
    top = {*defaults(), "solver", "network", "logger", "callbacks", "optimizer"} - {"resume"}
    return "=" in word and not Path(word).exists() and key_of(word).partition(".")[0] in top
