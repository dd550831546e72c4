"""``koopower train``: from a command line to jobs, whose settings Hydra composes or an earlier run has stored."""

import logging
import os
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from koopower.checks import whole_number
from koopower.cli import exit_on_error
from koopower.cli.folder import RunFolder, locked
from koopower.cli.job import Job, assist, print_result, run_job, score_of, stop
from koopower.cli.overrides import GROUPS, LOGGING_GROUPS, explaining, forgiving, key_of, parsed, quoted
from koopower.cli.recipe import PATH_KEYS, Recipe, code_names, dotted, simulator_names, with_value
from koopower.cli.sweep import run_sweep_job, until_the_end
from koopower.defaults import CONF, choices, defaults, setting_in_force, with_optional_groups
from koopower.errors import InputError
from koopower.imports import search_also, split_target
from koopower.phrases import listed, suggestion
from koopower.report.result import typed_values
from koopower.systems.sampling import system_kind

SWEEP_FLAGS = ("-m", "--multirun")
CONFIG_FLAGS = ("-cd", "--config-dir", "-cn", "--config-name", "-cp", "--config-path")
HYDRA_RECORDS = "hydra.output_subdir=.hydra"  # koopower writes them there anyway, but only once the folder is its own
# What a resumed run may change, beside its logger and callbacks.
CHANGEABLE = ("iterations", "trainer.accelerator", "trainer.devices", "trainer.num_nodes", "trainer.threads")


def launch(words: list[str]) -> int:
    """Run the jobs of a command line, and return its exit status."""
    stop.listen()
    logging.getLogger("torch.distributed").setLevel(logging.ERROR)
    sweep_flags, config_flags, others = [], [], []
    for word in (remaining := iter(words)):
        if word in SWEEP_FLAGS:
            sweep_flags.append(word)
        elif word.partition("=")[0] in CONFIG_FLAGS:
            config_flags += [word] if "=" in word else [word, next(remaining, "")]
        elif word != HYDRA_RECORDS:
            others.append(forgiving(word))

    if any(word.startswith("resume=") and word != "resume=null" for word in others):
        if sweep_flags:
            raise InputError(
                "resume continues one run. To continue a sweep, run it again with the same hydra.sweep.dir."
            )
        return _resume({key: value for key, value in parsed(others).items() if not key.startswith("hydra.")})
    search_path = [word for word in others if key_of(word) == "hydra.searchpath"]
    # The flags come first, since Hydra takes overrides only in one unbroken run.
    return _start([*sweep_flags, *config_flags, *others], config_flags + search_path)


def _start(words: list[str], config_words: list[str]) -> int:
    """Have Hydra run each job of ``words``. The ``config_words`` among them say where the config files are."""
    command_line, statuses = sys.argv, []

    def task(composed: DictConfig) -> float | None:
        """Return the held-out score, for a sweeper to minimise."""
        sys.argv = command_line  # DDP starts the other processes from it
        context = HydraConfig.get()
        folder = RunFolder(Path(context.runtime.output_dir), origin=Path(context.runtime.cwd))
        # Reading the overrides one by one would resolve interpolations, and drop the escape of \${…}.
        overrides: Any = OmegaConf.to_container(context.overrides.task)
        compose = partial(_composed_job, composed, Recipe({}, overrides, config_words))
        if context.mode == RunMode.MULTIRUN and not _is_assistant():
            return run_sweep_job(compose, overrides, folder)
        with exit_on_error():  # or Hydra would print a line of its own
            if _is_assistant():
                assist(compose(folder))
                return None
            with locked(folder.path), folder.taken_back_if_refused():
                job = compose(folder)
                job.begin()
                result = run_job(job)
            statuses.append(print_result(result, folder))
        return score_of(result)

    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises its errors
    sys.argv = [command_line[0], *words]
    try:
        with explaining(), until_the_end:
            if _is_assistant():  # the first process alone has the run folder
                sys.argv.append(quoted("hydra.run.dir", until_the_end.enter_context(TemporaryDirectory())))
            hydra.main(str(CONF), "train", version_base="1.3")(task)()
    except Exception as error:
        if isinstance(error, InputError) or not stop():  # a worker of a sweep that was starting dies of the signal
            raise
    finally:
        sys.argv = command_line
    return max(statuses, default=stop.status)


@explaining()
def _composed_job(composed: DictConfig, typed: Recipe, folder: RunFolder) -> Job:
    """Give what was ``typed`` its settings. Paths become absolute, so that a run can be resumed from anywhere."""
    config: Any = OmegaConf.to_container(composed, resolve=True)
    config = with_optional_groups(config)
    for group in (*GROUPS, *LOGGING_GROUPS):
        if not isinstance(config.get(group), dict):
            raise InputError(f"No {group} was chosen. Give one, as in {group}={choices(group)[0]}.")
    if "untrained" in typed_values(typed.overrides).get("variant", ""):  # a sweep's iterations are for its other jobs
        config["iterations"] = 0
    system = _completed(config["system"], typed.overrides)
    config["system"] = system | {key: _absolute(system[key], folder.origin) for key in PATH_KEYS if system.get(key)}
    if folder.origin != Path.cwd():  # with hydra.job.chdir=true, code is still found from where the command was given
        search_also(folder.origin)
        for key, target in (code_names(config) | simulator_names(config)).items():
            home, name = split_target(target)
            if home.endswith(".py"):
                config = with_value(config, key, f"{folder.origin / Path(home).expanduser()}:{name}")

    _require_known("", config, [*defaults(), *GROUPS, *LOGGING_GROUPS, "optimizer"])
    _require_known("network.", config["network"], list(defaults("network", "custom")))
    _require_known("system.", system, [*defaults("system", system_kind(system)), "kind"])
    records = {"config": composed, "hydra": {"hydra": OmegaConf.to_container(HydraConfig.get())}}
    files = {name: OmegaConf.to_yaml(record) for name, record in (records | {"overrides": typed.overrides}).items()}
    return Job(replace(typed, settings=_with_ranks(config)), folder, files)


def _completed(system: dict[str, Any], overrides: list[str]) -> dict[str, Any]:
    """Give a user's own system file a name, the keys that it leaves out, and the ``kind`` that it is one of.

    That is the built-in system that the file names among its ``defaults``, if it names one.
    """
    context, loader = HydraConfig.get(), GlobalHydra.instance().config_loader()
    system = system | {"name": str(system.get("name", context.runtime.choices.get("system")))}
    overrides = [*context.overrides.hydra, *overrides]  # Hydra's own may hold a hydra.searchpath
    files = loader.compute_defaults_list(context.job.config_name, overrides, RunMode.RUN).defaults
    built_in = {f"system/{name}": name for name in choices("system")}
    paths = [str(file.config_path).removesuffix(".yaml") for file in files]
    kind = next((built_in[path] for path in paths if path in built_in), None) or system_kind(system)
    return defaults("system", kind) | system | ({} if kind == system["name"] else {"kind": kind})


def _absolute(value: object, origin: Path) -> list[str]:
    """Return one path, or a list of them, given in the folder ``origin``, as a list that means the same anywhere."""
    paths = value if isinstance(value, list) else [value]
    return [str(origin / Path(str(path)).expanduser()) for path in paths]


def _require_known(prefix: str, given: dict[str, Any], known: list[str]) -> None:
    for key in given:
        if key not in known:
            raise InputError(f"There is no setting '{prefix}{key}'.{suggestion(key, known)} Leave it out.")


def _resume(given: dict[str, Any]) -> int:
    """A run has stored its settings, so it needs neither Hydra nor the config files."""
    job = _resumed_job(given)
    if _is_assistant():
        assist(job)
        return 0
    with locked(job.folder.path):
        result = run_job(job)
    return print_result(result, job.folder)


def _resumed_job(given: dict[str, Any]) -> Job:
    """Return the job that continues the run in ``given["resume"]``, or refuse a setting that differs from its own."""
    folder = RunFolder(Path(str(given.pop("resume"))).expanduser().absolute())
    recipe = folder.recipe()
    settings, overrides = recipe.settings, recipe.overrides
    replaced = [key for key in given if key.partition(".")[0] in LOGGING_GROUPS]
    for key, value in given.items():
        if key in (*CHANGEABLE, *replaced, *folder.code_names(settings)):
            settings = with_value(settings, key, _built_in(key, value) if key in LOGGING_GROUPS else value)
        else:
            _require_same(recipe, key, value, folder)
    if "iterations" in given:
        whole_number("iterations", given["iterations"], least=0)
        overrides = [old for old in overrides if not old.startswith("iterations=")]
        overrides.append(f"iterations={given['iterations']}")

    within_given = tuple(f"{key}." for key in replaced)  # as in callbacks.mine={...}
    if missing := [key for key in folder.code_names(settings) if key not in given and not key.startswith(within_given)]:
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
    if "." in key or key in GROUPS:
        stored = dotted(recipe.settings).get(f"{key}.name" if key in GROUPS else key)
    else:
        stored = setting_in_force(recipe.settings, key)
    same_paths = key.endswith("path") and _absolute(value, Path.cwd()) == stored
    if value == stored or same_paths or f"{key}={value}" in recipe.overrides:
        return
    stored = typed_values(recipe.overrides).get(key) if stored is None else stored  # a variant is no setting itself
    raise InputError(
        f"{key}={value} differs from the run in {folder}, which has {key}={stored}. "
        f"A resumed run may change only {listed(CHANGEABLE + LOGGING_GROUPS)}; start a new run to change more."
    )


def _is_assistant() -> bool:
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
