"""One job: its plain, checked settings, from Hydra or from a stored run, and what its process is told from outside."""

import multiprocessing
import os
import signal
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from types import FrameType
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from koopower.checks import whole_number
from koopower.cli.folder import Recipe, RunFolder
from koopower.cli.overrides import GROUPS, LOGGING_GROUPS, absolute_paths
from koopower.cli.user_code import PATH_KEYS, code_names, simulator_names, with_value
from koopower.defaults import choices, defaults, setting_in_force, with_optional_groups
from koopower.errors import InputError
from koopower.imports import search_also, split_target
from koopower.phrases import listed, suggestion
from koopower.systems.sampling import system_kind

# What a resumed run may change, beside its logger and callbacks.
CHANGEABLE = ("iterations", "trainer.accelerator", "trainer.devices", "trainer.num_nodes", "trainer.threads")


@dataclass(frozen=True)
class Job:
    recipe: Recipe
    folder: RunFolder

    @property
    def config(self) -> dict[str, Any]:
        """The settings, as plain values with the keys of ``conf/train.yaml``."""
        return self.recipe.settings

    @property
    def resumes(self) -> bool:
        return bool(self.config["resume"])


def job_folder() -> RunFolder:
    return RunFolder(Path(HydraConfig.get().runtime.output_dir), origin=_origin())


def job_overrides() -> list[str]:
    """As they were typed. Reading them one by one would resolve interpolations, and drop the escape of ``\\${…}``."""
    overrides: Any = OmegaConf.to_container(HydraConfig.get().overrides.task)
    return list(overrides)


def composed_job(composed: DictConfig, config_words: list[str]) -> Job:
    """Call this within a Hydra task. Paths become absolute, so that a run can be resumed from anywhere."""
    config: Any = OmegaConf.to_container(composed, resolve=True)
    config = with_optional_groups(config)
    for group in (*GROUPS, *LOGGING_GROUPS):
        if not isinstance(config.get(group), dict):
            raise InputError(f"No {group} was chosen. Give one, as in {group}={choices(group)[0]}.")
    system = _completed(config["system"])
    config["system"] = system | {key: absolute_paths(system[key], _origin()) for key in PATH_KEYS if system.get(key)}
    for key, name in (code_names(config) | simulator_names(config)).items():
        config = with_value(config, key, _anchored(name))

    _require_known("", config, [*defaults(), *GROUPS, *LOGGING_GROUPS, "optimizer"])
    _require_known("network.", config["network"], list(defaults("network", "custom")))
    _require_known("system.", system, [*defaults("system", system_kind(system)), "kind"])
    return Job(Recipe(_with_ranks(config), job_overrides(), config_words), job_folder())


def hydra_files(composed: DictConfig) -> dict[str, str]:
    """Return the text of each file that Hydra itself would write into ``.hydra/``."""
    records = {
        "config": composed,
        "hydra": OmegaConf.create({"hydra": OmegaConf.to_container(HydraConfig.get())}),
        "overrides": OmegaConf.create(job_overrides()),
    }
    return {name: OmegaConf.to_yaml(record) for name, record in records.items()}


def _anchored(target: str) -> str:
    """Return file.py:function or module:function so that it is found as it would be where the command was given."""
    origin = _origin()
    if origin == Path.cwd():
        return target
    home, name = split_target(target)
    if home.endswith(".py"):
        return f"{origin / Path(home).expanduser()}:{name}"
    search_also(origin)
    return target


def _origin() -> Path:
    """Where the command was given. With hydra.job.chdir=true, a job runs elsewhere."""
    return Path(HydraConfig.get().runtime.cwd)


def _completed(system: dict[str, Any]) -> dict[str, Any]:
    """Give a user's own system file a name, the keys that it leaves out, and the ``kind`` that it is one of."""
    system = {"name": HydraConfig.get().runtime.choices.get("system")} | system
    system["name"] = str(system["name"])
    kind = _inherited_kind() or system_kind(system)
    own_kind = {} if kind == system["name"] else {"kind": kind}
    return defaults("system", kind) | system | own_kind


def _inherited_kind() -> str | None:
    """Return the built-in system that was chosen, or that the chosen file names among its ``defaults``."""
    context = HydraConfig.get()
    loader = GlobalHydra.instance().config_loader()
    overrides = [*context.overrides.hydra, *job_overrides()]  # Hydra's own may hold a hydra.searchpath
    files = loader.compute_defaults_list(context.job.config_name, overrides, RunMode.RUN).defaults
    built_in = {f"system/{name}": name for name in choices("system")}
    paths = [str(file.config_path).removesuffix(".yaml") for file in files]
    return next((built_in[path] for path in paths if path in built_in), None)


def _require_known(prefix: str, given: dict[str, Any], known: list[str]) -> None:
    for key in given:
        if key not in known:
            raise InputError(f"There is no setting '{prefix}{key}'.{suggestion(key, known)} Leave it out.")


def resumed(given: dict[str, Any]) -> Job:
    """Return the job that continues the run in ``given["resume"]``, or refuse a setting that differs from its own."""
    folder = RunFolder(Path(str(given.pop("resume"))).expanduser().absolute())
    recipe = folder.recipe()
    settings, overrides = recipe.settings, recipe.overrides
    replaced = [key for key in given if key.partition(".")[0] in LOGGING_GROUPS]
    for key, value in given.items():
        if key in (*CHANGEABLE, *replaced, *code_names(settings)):
            settings = with_value(settings, key, _built_in(key, value) if key in LOGGING_GROUPS else value)
        else:
            _require_same(recipe, key, value, folder)
    if "iterations" in given:
        whole_number("iterations", given["iterations"])
        overrides = [old for old in overrides if not old.startswith("iterations=")]
        overrides.append(f"iterations={given['iterations']}")

    within_given = tuple(f"{key}." for key in replaced)  # as in callbacks.mine={...}
    if missing := [key for key in code_names(settings) if key not in given and not key.startswith(within_given)]:
        raise InputError(
            f"The run in {folder} uses code that is not koopower's, and a stored name is never imported. "
            f"Name {listed(missing)} again. If you trust these names, run: {folder.resume_command()}"
        )
    settings = _with_ranks(settings | {"resume": str(folder.path)})
    return Job(replace(recipe, settings=settings, overrides=overrides), folder)


def _built_in(group: str, name: Any) -> dict[str, Any]:
    if name not in choices(group):
        raise InputError(
            f"A resumed run reads no config folder, so {group} can be {listed(choices(group))}, but not {name}. "
            f"For your own, give its keys, such as _target_, under {group}."
        )
    return defaults(group, name)


def _require_same(recipe: Recipe, key: str, value: Any, folder: RunFolder) -> None:
    stored = _stored(recipe.settings, key)
    same_paths = key.endswith("path") and absolute_paths(value, Path.cwd()) == stored
    if value == stored or same_paths or f"{key}={value}" in recipe.overrides:
        return
    raise InputError(
        f"{key}={value} differs from the run in {folder}, which has {key}={stored}. "
        f"A resumed run may change only {listed(CHANGEABLE + LOGGING_GROUPS)}; start a new run to change more."
    )


def _stored(config: dict[str, Any], key: str) -> Any:
    if key in GROUPS:
        return config[key].get("name")
    if "." not in key:
        return setting_in_force(config, key)
    node: Any = config
    for name in key.split("."):
        node = node.get(name) if isinstance(node, dict) else None
    return node


def is_assistant() -> bool:
    """Whether this is a process other than the first, started by DDP or by torchrun."""
    rank = int(os.environ.get("RANK") or os.environ.get("LOCAL_RANK") or 0)
    return rank > 0 and "MASTER_PORT" in os.environ


def _with_ranks(config: dict[str, Any]) -> dict[str, Any]:
    """Under torchrun, the numbers of processes and nodes are its to say."""
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        return config
    devices = int(os.environ["LOCAL_WORLD_SIZE"])
    nodes = int(os.environ["WORLD_SIZE"]) // devices
    trainer = config["trainer"] | {"devices": devices, "num_nodes": nodes}
    return config | {"trainer": trainer}


class _Stop:
    """SIGINT and SIGTERM ask for a stop, which training makes at its next step."""

    status = 0  # 130 or 143, once a signal has come
    since = 0.0

    def listen(self) -> None:
        """Take each signal that has no handler. A launcher's own stays: submitit requeues a job that SLURM ends."""
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) in (signal.SIG_DFL, signal.SIG_IGN, signal.default_int_handler):
                signal.signal(number, self._receive)

    def __call__(self) -> bool:
        return bool(self.status)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if self.status and number == signal.SIGINT and time.monotonic() > self.since + 1:
            os._exit(self.status)  # a second Ctrl-C does not wait; the last checkpoint is whole
        if not self.status:
            self.status, self.since = 128 + number, time.monotonic()
            for worker in multiprocessing.active_children():  # the jobs of a parallel sweep
                with suppress(ProcessLookupError):
                    if worker.pid:
                        os.kill(worker.pid, number)


stop = _Stop()
