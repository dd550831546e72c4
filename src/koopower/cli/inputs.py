"""The files that a run's settings name: its recordings, and the user's code. Nothing here imports that code."""

import hashlib
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from koopower.cli.user_code import FACTORY_KEY, code_names, simulator_names
from koopower.errors import InputError

PATH_KEYS = ("path", "successors_path", "topology")


def input_files(config: dict[str, Any]) -> list[Path]:
    """Return every file that the settings name, as far as it is there."""
    recordings = [file for files in _recordings(config).values() for file in files]
    code = [file for name in (simulator_names(config) | code_names(config)).values() for file in _source_files(name)]
    return recordings + code


def moved_names(config: dict[str, Any]) -> list[str]:
    """Return the names or globs, without their folders, of the recordings and the code that are no longer there."""
    given = [config["system"].get(key) or [] for key in PATH_KEYS]
    patterns = [str(one) for paths in given for one in (paths if isinstance(paths, list) else [paths])]
    homes = (name.rpartition(":")[0] for name in (simulator_names(config) | code_names(config)).values())
    patterns += [home for home in homes if home.endswith(".py")]
    return [Path(pattern).name for pattern in patterns if not _matching(pattern)]


def data_files(config: dict[str, Any]) -> dict[str, list[Path]]:
    """Return the files that decide a result, by the key that names them: recordings, a simulator and a network."""
    factory = config.get("network", {}).get("factory")
    code = simulator_names(config) | ({FACTORY_KEY: str(factory)} if factory else {})
    return _recordings(config) | {key: _source_files(name) for key, name in code.items()}


def digests(config: dict[str, Any]) -> dict[str, list[str]]:
    """Return the SHA-256 of each of the ``data_files``."""
    return {key: [digest(file) for file in files] for key, files in data_files(config).items()}


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _recordings(config: dict[str, Any]) -> dict[str, list[Path]]:
    system = config["system"]
    return {f"system.{key}": _matching(system[key]) for key in PATH_KEYS if system.get(key)}


def _matching(patterns: Any) -> list[Path]:
    from koopower.formats.readers import find_files  # this imports pandas, which a simulator does without

    files = []
    for pattern in patterns if isinstance(patterns, list) else [patterns]:
        with suppress(InputError):
            files += find_files(pattern)
    return [file for file in files if file.is_file()]


def _source_files(target: str) -> list[Path]:
    """Return the file of file.py:name or package.module:name, if there is one."""
    home = target.rpartition(":" if ":" in target else ".")[0]
    if home.endswith(".py"):
        candidates = [Path(home).expanduser()]
    else:
        stem = home.replace(".", "/")
        candidates = [Path(root, name) for root in (*sys.path, ".") for name in (f"{stem}/__init__.py", f"{stem}.py")]
    return [path for path in candidates if path.is_file()][:1]
