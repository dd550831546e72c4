"""``resume=RUN``: a run's own settings, and the few that may change."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from koopower.checks import whole_number
from koopower.cli.folder import Recipe, RunFolder
from koopower.cli.job import Job
from koopower.cli.overrides import absolute_paths
from koopower.cli.processes import with_ranks
from koopower.cli.user_code import code_names, with_value
from koopower.defaults import choices, defaults, setting_in_force
from koopower.errors import InputError
from koopower.phrases import listed

CHANGEABLE = ("iterations", "trainer.accelerator", "trainer.devices", "trainer.num_nodes", "trainer.threads")
REPLACEABLE_GROUPS = ("logger", "callbacks")


def resumed(given: dict[str, Any]) -> Job:
    """Return the job that continues the run in ``given["resume"]``, or refuse a setting that differs from its own."""
    folder = RunFolder(Path(str(given.pop("resume"))).expanduser().absolute())
    recipe = folder.recipe()
    for key, value in given.items():
        if key in REPLACEABLE_GROUPS:
            recipe = _with_setting(recipe, key, _built_in(key, value))
        elif key in (*CHANGEABLE, *code_names(recipe.settings)) or key.partition(".")[0] in REPLACEABLE_GROUPS:
            recipe = _with_setting(recipe, key, value)
        else:
            _require_same(recipe, key, value, folder)
    _require_code_named_again(recipe, given, folder)
    settings = with_ranks(recipe.settings | {"resume": str(folder.path)})
    return Job(replace(recipe, settings=settings), folder)


def _built_in(group: str, name: Any) -> dict[str, Any]:
    if name not in choices(group):
        raise InputError(
            f"A resumed run reads no config folder, so {group} can be {listed(choices(group))}, but not {name}. "
            f"For your own, give its keys, such as _target_, under {group}."
        )
    return defaults(group, name)


def _with_setting(recipe: Recipe, key: str, value: Any) -> Recipe:
    overrides = recipe.overrides
    if key == "iterations":
        whole_number(key, value)
        overrides = [*(old for old in overrides if not old.startswith("iterations=")), f"{key}={value}"]
    return replace(recipe, settings=with_value(recipe.settings, key, value), overrides=overrides)


def _require_code_named_again(recipe: Recipe, given: dict[str, Any], folder: RunFolder) -> None:
    missing = [key for key in code_names(recipe.settings) if not _is_given(key, given)]
    if missing:
        raise InputError(
            f"The run in {folder} uses code that is not koopower's, and a stored name is never imported. "
            f"Name {listed(missing)} again. If you trust these names, run: {folder.resume_command()}"
        )


def _is_given(key: str, given: dict[str, Any]) -> bool:
    """Whether the key was given, by itself or within a dict such as callbacks.mine={...}."""
    replaced = [name for name in given if name.partition(".")[0] in REPLACEABLE_GROUPS]
    return key in given or any(key.startswith(f"{name}.") for name in replaced)


def _require_same(recipe: Recipe, key: str, value: Any, folder: RunFolder) -> None:
    stored = _stored(recipe.settings, key)
    same_paths = key.endswith("path") and absolute_paths(value, Path.cwd()) == stored
    if value == stored or same_paths or f"{key}={value}" in recipe.overrides:
        return
    raise InputError(
        f"{key}={value} differs from the run in {folder}, which has {key}={stored}. "
        f"A resumed run may change only {listed(CHANGEABLE + REPLACEABLE_GROUPS)}; start a new run to change more."
    )


def _stored(config: dict[str, Any], key: str) -> Any:
    if key in ("system", "solver", "network"):
        return config[key].get("name")
    if "." not in key:
        return setting_in_force(config, key)
    node: Any = config
    for name in key.split("."):
        node = node.get(name) if isinstance(node, dict) else None
    return node
