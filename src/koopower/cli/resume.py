"""``resume=RUN``: a run's own settings, and the few that may change."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from koopower.cli.folder import Recipe, RunFolder
from koopower.cli.job import Job
from koopower.cli.overrides import absolute_paths
from koopower.cli.processes import with_ranks
from koopower.defaults import setting_in_force
from koopower.errors import InputError, listed, whole_number

CHANGEABLE = ("iterations", "trainer.accelerator", "trainer.devices", "trainer.num_nodes", "trainer.threads")


def resumed(given: dict[str, Any]) -> Job:
    """Return the job that continues the run in ``given["resume"]``, or refuse a setting that differs from its own."""
    folder = RunFolder(Path(str(given.pop("resume"))).expanduser().absolute())
    recipe = folder.recipe()
    for key, value in given.items():
        if key in CHANGEABLE:
            recipe = _changed(recipe, key, value)
        else:
            _require_same(recipe, key, value, folder)
    settings = with_ranks(recipe.settings | {"resume": str(folder.path)})
    return Job(replace(recipe, settings=settings), folder)


def _changed(recipe: Recipe, key: str, value: Any) -> Recipe:
    if key == "iterations":
        whole_number(key, value)
        others = [override for override in recipe.overrides if not override.startswith("iterations=")]
        return replace(recipe, settings=recipe.settings | {key: value}, overrides=[*others, f"{key}={value}"])
    trainer = recipe.settings["trainer"] | {key.removeprefix("trainer."): value}
    return replace(recipe, settings=recipe.settings | {"trainer": trainer})


def _require_same(recipe: Recipe, key: str, value: Any, folder: RunFolder) -> None:
    stored = _stored(recipe.settings, key)
    same_paths = key.endswith("path") and absolute_paths(value, Path.cwd()) == stored
    if value == stored or same_paths or f"{key}={value}" in recipe.overrides:
        return
    raise InputError(
        f"{key}={value} differs from the run in {folder}, which has {key}={stored}. "
        f"A resumed run may change only {listed(CHANGEABLE)}; start a new run to change more."
    )


def _stored(config: dict[str, Any], key: str) -> Any:
    group, _, name = key.rpartition(".")
    if group:
        return (config.get(group) or {}).get(name)
    if key in ("system", "solver"):
        return config[key]["name"]
    return setting_in_force(config, key)
