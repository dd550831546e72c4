"""A run's settings as they are stored, and those among them that name a user's code or recordings.

Nothing here imports that code. A name of code takes effect only from a command line, never from a stored run.
"""

import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from koopower.cli.overrides import shell
from koopower.defaults import defaults, with_optional_groups
from koopower.errors import InputError
from koopower.files import damaged
from koopower.imports import split_target
from koopower.systems.sampling import system_kind

FACTORY_KEY = "network.factory"
TARGET = "_target_"
FUNCTION_KEYS = ("map", "vector_field", "drift", "diffusion", "sampler")
PATH_KEYS = ("path", "successors_path", "topology")

FIRST_KEYS = (  # which every release has stored
    *("m", "N", "widths", "seed", "iterations", "epochs", "which", "resume", "system.name", "solver.name"),
    *("solver.network", "trainer.accelerator", "trainer.devices", "trainer.num_nodes", "trainer.precision"),
    "trainer.threads",
)
LATER_SYSTEM_KEYS = (
    *("stride", "trend", "time_axis", "missing", "inputs", "input_box", "reference_input", "periodic"),
    *("topology", "features", "rank", "sampling", "trajectory_axis", "budget", "verify"),
)


@dataclass(frozen=True)
class Recipe:
    """A run's settings, and the words that gave them. ``config_words`` name a user's config folder, if any.

    A job of a sweep is known again by the ``digests`` of its data, and has the defaults of its ``release`` of koopower.
    Versions 1 and 2 have neither.
    """

    settings: dict[str, Any]
    overrides: list[str] = field(default_factory=list)
    config_words: list[str] = field(default_factory=list)
    digests: dict[str, list[str]] | None = None
    release: str | None = None

    @property
    def command(self) -> str:
        return f"koopower train {shell([*self.config_words, *self.overrides])}"


def migrated(settings: dict[str, Any], path: Path) -> dict[str, Any]:
    """Return the settings stored in ``path`` in today's keys. Version 1 names no network, logger or callbacks."""
    stored = dotted(settings)
    missing = [key for key in FIRST_KEYS if key not in stored] or [
        f"system.{key}"
        for key in defaults("system", system_kind(settings["system"]))
        if key not in (*settings["system"], *LATER_SYSTEM_KEYS)
    ]
    if missing:
        raise damaged(path, f"its settings have no {missing[0]}")
    solver = {key: value for key, value in settings["solver"].items() if key != "state_weight"}  # which is gone
    return with_optional_groups(settings | {"solver": solver})


def dotted(node: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested settings by their dotted keys, each group beside its own keys."""
    flat = {f"{prefix}{key}": value for key, value in node.items()}
    for key, value in node.items():
        if isinstance(value, dict):
            flat |= dotted(value, f"{prefix}{key}.")
    return flat


def with_value(config: Any, key: str, value: object) -> Any:
    """Return a copy of nested dicts and lists, with the entry at the dotted ``key`` replaced."""
    if not key:
        return value
    first, _, rest = key.partition(".")
    if isinstance(config, list):
        return [with_value(item, rest, value) if str(index) == first else item for index, item in enumerate(config)]
    config = config or {}
    return config | {first: with_value(config.get(first), rest, value)}


def code_names(config: dict[str, Any]) -> dict[str, str]:
    """Return each setting that names code to import for training, by its dotted key."""
    names = factory_names(config)
    for group in ("callbacks", "logger", "optimizer"):
        names |= dict(_targets(group, config.get(group)))
    system = config["system"]
    if system.get("sampling") == "adaptive" or system.get("budget") or system.get("verify"):  # else the pairs will do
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
    named = named_files(config, simulator_names(config) | factory_names(config))
    return {key: [file for pattern in patterns for file in matching(pattern)] for key, patterns in named.items()}


def named_files(config: dict[str, Any], code: dict[str, str]) -> dict[str, list[str]]:
    """Return the paths or globs of the recordings and of some ``code``, by their keys. They need not be there."""
    given = {f"system.{key}": paths for key in PATH_KEYS if (paths := config["system"].get(key))}
    recordings = {key: [*map(str, paths if isinstance(paths, list) else [paths])] for key, paths in given.items()}
    return recordings | {key: _source_file(name) for key, name in code.items()}


def matching(pattern: str) -> list[Path]:
    from koopower.formats.readers import find_files  # this imports pandas, which most runs on a simulator do without

    with suppress(InputError):
        return [file for file in find_files(pattern) if file.is_file()]
    return []


def _source_file(target: str) -> list[str]:
    """Return the file of file.py:name, or that of package.module:name if there is one."""
    home, _ = split_target(target)
    if home.endswith(".py"):
        return [home]
    stem = home.replace(".", "/")
    candidates = (Path(root, name) for root in (*sys.path, ".") for name in (f"{stem}/__init__.py", f"{stem}.py"))
    return [str(path) for path in candidates if path.is_file()][:1]
