"""``resume=RUN``: a run's own settings, and the few that may change."""

from pathlib import Path
from typing import Any

from koopower.cli.folder import RunFolder
from koopower.cli.overrides import absolute_paths
from koopower.defaults import setting_in_force
from koopower.errors import InputError, listed, whole_number

CHANGEABLE = ("iterations", "trainer.accelerator", "trainer.devices", "trainer.num_nodes", "trainer.threads")


def resumed(given: dict[str, Any]) -> tuple[RunFolder, dict[str, Any], list[str]]:
    """Return the folder, settings and overrides with which to continue, or refuse a setting that differs."""
    folder = RunFolder(Path(str(given.pop("resume"))).expanduser().absolute())
    config, overrides = folder.settings()
    config["resume"] = str(folder.path)
    for key, value in given.items():
        if key in CHANGEABLE:
            if key == "iterations":
                whole_number("iterations", value)
                overrides = [*(old for old in overrides if not old.startswith("iterations=")), f"iterations={value}"]
            group, _, name = key.rpartition(".")
            (config[group] if group else config)[name] = value
        elif (
            f"{key}={value}" not in overrides
            and value != (stored := _stored(config, key))
            and not _same_paths(key, value, stored)
        ):
            raise InputError(
                f"{key}={value} differs from the run in {folder}, which has {key}={stored}. "
                f"A resumed run may change only {listed(CHANGEABLE)}; start a new run to change more."
            )
    return folder, config, overrides


def _stored(config: dict[str, Any], key: str) -> Any:
    group, _, name = key.rpartition(".")
    if group:
        return (config.get(group) or {}).get(name)
    if key in ("system", "solver"):
        return config[key]["name"]
    return setting_in_force(config, key)


def _same_paths(key: str, value: Any, stored: Any) -> bool:
    return key.endswith("path") and absolute_paths(value) == stored
