"""From what Hydra composed to a job with plain, checked settings. Call these within a Hydra task."""

import sys
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from koopower.cli.explaining import GROUPS
from koopower.cli.folder import Recipe, RunFolder
from koopower.cli.inputs import PATH_KEYS
from koopower.cli.job import Job
from koopower.cli.overrides import absolute_paths
from koopower.cli.processes import with_ranks
from koopower.cli.user_code import FUNCTION_KEYS, code_names, with_value
from koopower.defaults import choices, defaults, with_optional_groups
from koopower.errors import InputError
from koopower.phrases import suggestion
from koopower.systems.sampling import system_kind


def job_folder() -> RunFolder:
    return RunFolder(Path(HydraConfig.get().runtime.output_dir), origin=_origin())


def job_overrides() -> list[str]:
    """As they were typed. Reading them one by one would resolve interpolations, and drop the escape of ``\\${…}``."""
    overrides: Any = OmegaConf.to_container(HydraConfig.get().overrides.task)
    return list(overrides)


def composed_job(composed: DictConfig, config_words: list[str]) -> Job:
    config: Any = OmegaConf.to_container(composed, resolve=True)
    config = with_optional_groups(config)
    for group in (*GROUPS, "logger", "callbacks"):
        if not isinstance(config.get(group), dict):
            raise InputError(f"No {group} was chosen. Give one, as in {group}={choices(group)[0]}.")
    for key, name in code_names(config).items():
        config = with_value(config, key, anchored_function(name))
    config["system"] = _anchored(_completed(config["system"]))
    _refuse_unknown_keys(config)
    return Job(Recipe(with_ranks(config), job_overrides(), config_words), job_folder())


def hydra_files(composed: DictConfig) -> dict[str, str]:
    """Return the text of each file that Hydra itself would write into ``.hydra/``."""
    records = {
        "config": composed,
        "hydra": OmegaConf.create({"hydra": OmegaConf.to_container(HydraConfig.get())}),
        "overrides": OmegaConf.create(job_overrides()),
    }
    return {name: OmegaConf.to_yaml(record) for name, record in records.items()}


def anchored_function(target: str) -> str:
    """Return file.py:function or module:function so that it is found as it would be where the command was given."""
    origin = _origin()
    if origin == Path.cwd():
        return target
    home, _, name = target.rpartition(":" if ":" in target else ".")
    if home.endswith(".py"):
        return f"{origin / Path(home).expanduser()}:{name}"
    if str(origin) not in sys.path:
        sys.path.append(str(origin))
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


def _anchored(system: dict[str, Any]) -> dict[str, Any]:
    """Make paths absolute, so that a run can change its directory and be resumed from anywhere."""
    paths = {key: absolute_paths(system[key], _origin()) for key in PATH_KEYS if system.get(key)}
    functions = {key: anchored_function(system[key]) for key in FUNCTION_KEYS if isinstance(system.get(key), str)}
    return system | paths | functions


def _refuse_unknown_keys(config: dict[str, Any]) -> None:
    top, system = defaults(), config["system"]
    _require_known("", config, [*top, *GROUPS, "logger", "callbacks", "optimizer"])
    _require_known("network.", config["network"], list(defaults("network", "custom")))
    _require_known("system.", system, [*defaults("system", system_kind(system)), "kind"])


def _require_known(prefix: str, given: dict[str, Any], known: list[str]) -> None:
    for key in given:
        if key not in known:
            raise InputError(f"There is no setting '{prefix}{key}'.{suggestion(key, known)} Leave it out.")
