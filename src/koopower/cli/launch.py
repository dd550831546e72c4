"""The Hydra entry point: from a command line to jobs."""

import logging
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from koopower.cli.folder import RunFolder
from koopower.cli.job import assist, run_job
from koopower.cli.overrides import absolute_paths, explained, forgiving, parsed
from koopower.cli.resume import resumed
from koopower.cli.signals import stop
from koopower.cli.sweep import run_sweep_job
from koopower.defaults import CONF, choices, defaults
from koopower.errors import InputError, suggestion


class _Carried(BaseException):
    """Takes an error past Hydra, which would print a line of its own for any Exception."""


def launch(arguments: list[str]) -> int:
    stop.listen()
    logging.getLogger("torch.distributed").setLevel(logging.ERROR)
    arguments = [forgiving(argument) for argument in arguments]
    ours = [argument for argument in arguments if not argument.lstrip("+").startswith("hydra.")]
    assisting = int(os.environ.get("RANK") or os.environ.get("LOCAL_RANK") or 0) > 0 and "MASTER_PORT" in os.environ
    if any(argument.startswith("resume=") and argument != "resume=null" for argument in ours):
        if {"-m", "--multirun"} & set(ours):
            raise InputError(
                "resume continues one run. To continue a sweep, run it again with the same hydra.sweep.dir."
            )
        folder, config, overrides = resumed(parsed(ours))
        return assist(_with_ranks(config), folder) if assisting else run_job(_with_ranks(config), folder, overrides)

    command_line = sys.argv
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises its errors, for us to word

    def task(config: DictConfig) -> None:
        sys.argv = command_line  # DDP starts the other processes from it
        try:
            _task(config)
        except (InputError, OmegaConfBaseException, OSError) as error:
            raise _Carried(error) from None

    try:
        if assisting:  # only the first process has a run folder
            with hydra.initialize_config_dir(str(CONF), version_base="1.3"), tempfile.TemporaryDirectory() as nowhere:
                return assist(_plain(hydra.compose("train", ours)), RunFolder(Path(nowhere)))
        sys.argv = [command_line[0], *sorted(arguments, key=lambda argument: argument not in ("-m", "--multirun"))]
        hydra.main(str(CONF), "train", version_base="1.3")(task)()
    except _Carried as carried:
        cause = carried.args[0]
        raise explained(cause) if isinstance(cause, OmegaConfBaseException) else cause from None
    except (HydraException, OmegaConfBaseException) as error:
        raise explained(error) from None
    except Exception:
        if not stop():  # a worker of a sweep that was still starting dies of the signal
            raise
    finally:
        sys.argv = command_line
    return stop.status


def _task(composed: DictConfig) -> None:
    context = HydraConfig.get()
    folder, overrides = RunFolder(Path(context.runtime.output_dir)), list(context.overrides.task)
    records = {
        "config": composed,
        "hydra": OmegaConf.create({"hydra": OmegaConf.to_container(context)}),
        "overrides": OmegaConf.create(overrides),
    }
    texts = {name: OmegaConf.to_yaml(record) for name, record in records.items()}
    if context.mode == RunMode.MULTIRUN:
        stop.listen()
        run_sweep_job(lambda: _plain(composed), folder, overrides, texts)
        return
    folder.require_unused()
    try:
        config = _plain(composed)
        folder.begin(config, overrides, texts)
        sys.exit(run_job(config, folder, overrides))
    except (InputError, OmegaConfBaseException):
        folder.abandon()
        raise


def _plain(composed: DictConfig) -> dict[str, Any]:
    """Return the settings as plain values, with absolute paths so that a run can be resumed from anywhere."""
    config: Any = OmegaConf.to_container(composed, resolve=True)
    for group in ("system", "solver"):
        if not isinstance(config.get(group), dict):
            raise InputError(f"No {group} was chosen. Give one, as in {group}={choices(group)[0]}.")
    system, top = config["system"], defaults()
    known = {
        "": [*top, "system", "solver"],
        "trainer": list(top["trainer"]),
        "system": list(defaults("system", system["name"])),
    }
    for group, keys in known.items():
        for key in set(config[group] if group else config) - set(keys):
            raise InputError(
                f"There is no setting {f'{group}.{key}'.lstrip('.')!r}.{suggestion(key, keys)} Leave it out."
            )
    for key in ("path", "successors_path"):
        if system.get(key):
            system[key] = absolute_paths(system[key])
    return _with_ranks(config)


def _with_ranks(config: dict[str, Any]) -> dict[str, Any]:
    """Under torchrun, the numbers of processes and nodes are its to say."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        devices = int(os.environ["LOCAL_WORLD_SIZE"])
        config["trainer"] |= {"devices": devices, "num_nodes": int(os.environ["WORLD_SIZE"]) // devices}
    return config
