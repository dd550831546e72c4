"""The settings that name a user's code and recordings. Nothing here imports that code.

A name of code takes effect only from a command line, never from a stored run.
"""

import hashlib
import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

from koopower.errors import InputError
from koopower.imports import split_target

FACTORY_KEY = "network.factory"
TARGET = "_target_"
FUNCTION_KEYS = ("map", "vector_field", "drift", "diffusion", "sampler")
INSTANTIATED = ("callbacks", "logger", "optimizer")

PATH_KEYS = ("path", "successors_path", "topology")


def code_names(config: dict[str, Any]) -> dict[str, str]:
    """Return each setting that names code to import for training, by its dotted key."""
    names = factory_names(config)
    for group in INSTANTIATED:
        names |= dict(_targets(group, config.get(group)))
    if config["system"].get("sampling") == "adaptive":  # otherwise the stored pairs stand in for the simulator
        names |= simulator_names(config)
    return names


def factory_names(config: dict[str, Any]) -> dict[str, str]:
    """Return the setting that names a user's network, if there is one."""
    factory = config.get("network", {}).get("factory")
    return {FACTORY_KEY: str(factory)} if factory else {}


def simulator_names(config: dict[str, Any]) -> dict[str, str]:
    """Return each setting that names a function of a user's simulator, by its dotted key."""
    system = config["system"]
    return {f"system.{key}": system[key] for key in FUNCTION_KEYS if isinstance(system.get(key), str)}


def with_value(config: Any, key: str, value: object) -> Any:
    """Return a copy of nested dicts and lists, with the entry at the dotted ``key`` replaced."""
    if not key:
        return value
    first, _, rest = key.partition(".")
    if isinstance(config, list):
        return [with_value(item, rest, value) if str(index) == first else item for index, item in enumerate(config)]
    config = config or {}
    return config | {first: with_value(config.get(first), rest, value)}


def _targets(key: str, node: object) -> Iterator[tuple[str, str]]:
    if not isinstance(node, dict | list):
        return
    for name, child in node.items() if isinstance(node, dict) else enumerate(node):
        if name == TARGET:
            yield f"{key}.{name}", str(child)
        else:
            yield from _targets(f"{key}.{name}", child)


def data_files(config: dict[str, Any]) -> dict[str, list[Path]]:
    """Return the files that decide a result, by the key that names them: recordings, a simulator and a network."""
    recordings = {key: _matching(patterns) for key, patterns in _recording_patterns(config).items()}
    code = simulator_names(config) | factory_names(config)
    return recordings | {key: _source_files(name) for key, name in code.items()}


def input_files(config: dict[str, Any]) -> list[Path]:
    """Return every file that the settings name, as far as it is there."""
    return list(chain(*data_files(config).values(), *map(_source_files, code_names(config).values())))


def moved_names(config: dict[str, Any]) -> list[str]:
    """Return the names or globs, without their folders, of the recordings and the code that are no longer there."""
    homes = (split_target(name)[0] for name in (simulator_names(config) | code_names(config)).values())
    patterns = chain(*_recording_patterns(config).values(), (home for home in homes if home.endswith(".py")))
    return [Path(pattern).name for pattern in patterns if not _matching([pattern])]


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _recording_patterns(config: dict[str, Any]) -> dict[str, list[str]]:
    given = {f"system.{key}": config["system"].get(key) for key in PATH_KEYS}
    return {key: [*map(str, paths if isinstance(paths, list) else [paths])] for key, paths in given.items() if paths}


def _matching(patterns: list[str]) -> list[Path]:
    from koopower.formats.readers import find_files  # this imports pandas, which a simulator does without

    files = []
    for pattern in patterns:
        with suppress(InputError):
            files += find_files(pattern)
    return [file for file in files if file.is_file()]


def _source_files(target: str) -> list[Path]:
    """Return the file of file.py:name or package.module:name, if there is one."""
    home, _ = split_target(target)
    if home.endswith(".py"):
        candidates = [Path(home).expanduser()]
    else:
        stem = home.replace(".", "/")
        candidates = [Path(root, name) for root in (*sys.path, ".") for name in (f"{stem}/__init__.py", f"{stem}.py")]
    return [path for path in candidates if path.is_file()][:1]
