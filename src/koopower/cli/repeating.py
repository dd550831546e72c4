"""A sweep in a folder that holds earlier jobs.

A job is known by its settings and its data. Its number says nothing, since a sweeper may draw other settings each time.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache
from itertools import chain, count
from pathlib import Path
from typing import Any

import koopower
from koopower.cli.folder import RUN_FILES, Recipe, RunFolder
from koopower.cli.inputs import PATH_KEYS, data_files, digest
from koopower.cli.job import Job
from koopower.cli.overrides import key_of
from koopower.cli.ownership import FolderInUse, existing, locked
from koopower.cli.sources import load_source
from koopower.cli.user_code import FUNCTION_KEYS
from koopower.defaults import choices, defaults, with_optional_groups
from koopower.errors import InputError
from koopower.phrases import listed
from koopower.systems.sampling import system_kind

FILE_SETTINGS = tuple(f"system.{key}" for key in PATH_KEYS)  # which count by their content, wherever they lie
KEPT = "Its results will be neither overwritten nor passed off as new. Choose another hydra.sweep.dir"


@contextmanager
def folder_for(overrides: list[str], sweep: RunFolder, subdir: str, earlier: list[str]) -> Iterator[RunFolder]:
    """Lock the folder that holds this job, or else the first free one of SUBDIR, SUBDIR_2, SUBDIR_3 and so on."""

    def named(name: str) -> RunFolder:
        return RunFolder(sweep.path / name, sweep.origin)

    twins = (name for name in chain([subdir], earlier) if named(name).stored_overrides() == overrides)
    further = (f"{subdir}_{number}" for number in count(2))
    for folder in map(named, chain(twins, [subdir], further)):
        with ExitStack() as held:
            try:
                held.enter_context(locked(folder.path))
            except FolderInUse:  # by another job of this sweep
                continue
            if folder.stored_overrides() == overrides or not existing(folder.path, RUN_FILES):
                yield folder
                return


def require_same_data(earlier: list[RunFolder]) -> None:
    """Refuse a sweep before its first job, if an earlier job is still running or its files have changed."""
    remembered = cache(digest)  # most jobs have the same files
    for folder in earlier:
        with locked(folder.path):
            recipe = folder.stored_recipe()
            if recipe is None or not folder.has_trained() or not all(data_files(recipe.settings).values()):
                continue  # files that have moved are compared by the job that names them now
            can_tell = recipe.digests is not None or system_kind(recipe.settings["system"]) == "file"  # without code
            if can_tell:
                _require_same_data(Job(recipe, folder), recipe, remembered)


def continued(job: Job) -> Job:
    """Return the job with which the training in its folder goes on, or refuse one with other settings or data."""
    stored = job.folder.stored_recipe() or job.folder.recipe()  # which says what is wrong with it
    if changed := _changed_settings(job.config, stored):
        raise InputError(f"The job in {job.folder} had other values of {listed(changed)}. {KEPT}, or restore them.")
    if stored.release != koopower.__version__:  # it goes on with the defaults under which its pairs were made
        system = {key: value for key, value in stored.settings["system"].items() if key not in PATH_KEYS}
        code = {key: job.config["system"].get(key) for key in FUNCTION_KEYS if isinstance(system.get(key), str)}
        settings = job.config | {"system": job.config["system"] | system | code}
        job = replace(job, recipe=replace(job.recipe, settings=settings))
    _require_same_data(job, stored)
    return job


def require_same_search(job: Job, earlier: RunFolder) -> None:
    """Refuse a newly drawn trial that differs from an ``earlier`` one in its data, or in more than what was drawn."""
    stored = earlier.stored_recipe()
    if stored is None or stored.digests is None or not earlier.has_trained():
        return
    drawn = {key_of(word) for word in set(job.recipe.overrides) ^ set(stored.overrides)}
    if any(isinstance(job.config.get(key, {}), dict) and "." not in key for key in drawn):  # a group sets many keys
        return
    if changed := [key for key in _changed_settings(job.config, stored) if key not in drawn]:
        raise InputError(f"The job in {earlier} had other values of {listed(changed)}. {KEPT}, or restore them.")
    if not drawn & data_files(job.config).keys():
        _require_same_data(replace(job, folder=earlier), stored)


def _require_same_data(job: Job, stored: Recipe, digest_of: Callable[[Path], str] = digest) -> None:
    files = data_files(job.config)
    if stored.digests is not None:
        changed = [key for key in files if [*map(digest_of, files[key])] != stored.digests.get(key)]
    else:
        changed = [] if not files or _gives_the_same_pairs(job) else list(files)
    if changed:
        names = listed(listed(files[key]) or key for key in changed)
        raise InputError(f"The data have changed since the job in {job.folder} ran: {names}. {KEPT}, or restore them.")


def _gives_the_same_pairs(job: Job) -> bool:
    """Earlier releases stored no digests of files, but each checkpoint has one of its pairs."""
    from koopower.training.checkpoints import trained_on  # this imports torch

    if not job.folder.checkpoint.exists():
        return job.folder.finished_result() is None  # a round of adaptive sampling checks its own pairs
    return trained_on(job.folder.checkpoint, load_source(job, leading=False).dataset)


def _changed_settings(config: dict[str, Any], stored: Recipe) -> list[str]:
    """An earlier release had other defaults, so for its jobs only what differs from today's defaults is compared."""
    now, before = _flat(config), _flat(stored.settings)
    if stored.release != koopower.__version__:
        usual = _flat(_defaults_for(config))
        keys = [key for key in now if key != "system.kind" and now[key] != usual.get(key)]
    else:
        keys = list(now | before)
    return [key for key in keys if key not in FILE_SETTINGS and now.get(key) != before.get(key)]


def _defaults_for(config: dict[str, Any]) -> dict[str, Any]:
    solver = config["solver"].get("name")
    groups = {
        "system": defaults("system", system_kind(config["system"])),
        "solver": defaults("solver", solver) if solver in choices("solver") else {},
    }
    return with_optional_groups(defaults() | groups)


def _flat(node: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested settings by their dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in node.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat
