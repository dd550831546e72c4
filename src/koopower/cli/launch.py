"""The Hydra entry point: from a command line to jobs."""

import logging
import os
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from koopower.cli.job import composed_job, hydra_files, is_assistant, job_folder, resumed, stop
from koopower.cli.overrides import explained, forgiving, parsed, quoted
from koopower.cli.ownership import locked
from koopower.cli.running import assist, print_result, run_job, score_of
from koopower.cli.sweep import run_sweep_job, until_the_end
from koopower.defaults import CONF
from koopower.errors import InputError

Task = Callable[[DictConfig], float | None]

SWEEP_FLAGS = ("-m", "--multirun")
CONFIG_FLAGS = ("-cd", "--config-dir", "-cn", "--config-name", "-cp", "--config-path")
SEARCH_PATH = "hydra.searchpath="
HYDRA_RECORDS = "hydra.output_subdir=.hydra"  # koopower writes them there anyway, but only once the folder is its own


@dataclass(frozen=True)
class Arguments:
    """``config_flags`` say where the config files are, as in -cd my_conf. ``others`` are overrides, or --cfg job."""

    sweeps: bool
    config_flags: list[str]
    others: list[str]

    @classmethod
    def of(cls, words: list[str]) -> "Arguments":
        config_flags, others = [], []
        remaining = iter(word for word in words if word not in SWEEP_FLAGS)
        for word in remaining:
            if word in CONFIG_FLAGS:
                config_flags += [word, next(remaining, "")]
            elif word.partition("=")[0] in CONFIG_FLAGS:
                config_flags.append(word)
            elif word != HYDRA_RECORDS:
                others.append(forgiving(word))
        return cls(any(word in SWEEP_FLAGS for word in words), config_flags, others)

    def for_hydra(self, *added: str) -> list[str]:
        """Put the flags first, since Hydra takes overrides only in one unbroken run."""
        sweep_flag = ["--multirun"] if self.sweeps else []
        return [*sweep_flag, *self.config_flags, *self.others, *added]

    @property
    def config_words(self) -> list[str]:
        """What a command needs, beside a job's overrides, to find the same config files."""
        return self.config_flags + [word for word in self.others if word.lstrip("+").startswith(SEARCH_PATH)]

    @property
    def settings(self) -> list[str]:
        """The overrides of the job, without those of Hydra itself."""
        return [word for word in self.others if not word.lstrip("+").startswith("hydra.")]

    @property
    def resumes(self) -> bool:
        return any(word.startswith("resume=") and word != "resume=null" for word in self.others)


class _Carried(BaseException):
    """Takes an error past Hydra, which would print a line of its own for any Exception."""


def launch(words: list[str]) -> int:
    """Run the jobs of a command line, and return its exit status."""
    stop.listen()
    logging.getLogger("torch.distributed").setLevel(logging.ERROR)
    arguments = Arguments.of(words)
    if arguments.resumes:
        return _resume(arguments)
    if is_assistant():
        return _assist(arguments)
    return _start(arguments)


def _start(arguments: Arguments) -> int:
    statuses = []

    def task(composed: DictConfig) -> float:
        """Return the held-out score, for a sweeper to minimise."""
        if HydraConfig.get().mode == RunMode.MULTIRUN:
            return run_sweep_job(composed, arguments.config_words)
        folder = job_folder()
        with locked(folder.path), folder.taken_back_if_refused():
            job = composed_job(composed, arguments.config_words)
            folder.begin(job.recipe, hydra_files(composed))
            result = run_job(job)
        statuses.append(print_result(result, folder))
        return score_of(result)

    _call_hydra(task, arguments.for_hydra())
    return max(statuses, default=stop.status)


def _resume(arguments: Arguments) -> int:
    """A run has stored its settings, so it needs neither Hydra nor the config files."""
    if arguments.sweeps:
        raise InputError("resume continues one run. To continue a sweep, run it again with the same hydra.sweep.dir.")
    job = resumed(parsed(arguments.settings))
    if is_assistant():
        assist(job)
        return 0
    with locked(job.folder.path):
        result = run_job(job)
    return print_result(result, job.folder)


def _assist(arguments: Arguments) -> int:
    """Compose the same settings as the first process, which alone has the run folder."""

    def task(composed: DictConfig) -> None:
        assist(composed_job(composed, arguments.config_words))

    with tempfile.TemporaryDirectory() as nowhere:
        _call_hydra(task, arguments.for_hydra(quoted("hydra.run.dir", Path(nowhere))))
    return 0


def _call_hydra(task: Task, words: list[str]) -> None:
    """Have Hydra call ``task`` for each job of ``words``, and put its errors in our words."""
    command_line = sys.argv
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises its errors
    sys.argv = [command_line[0], *words]
    try:
        with until_the_end:
            hydra.main(str(CONF), "train", version_base="1.3")(_carrying(task, command_line))()
    except _Carried as carried:
        raise carried.args[0] from None
    except (HydraException, OmegaConfBaseException) as error:
        raise explained(error) from None
    except Exception:
        if not stop():  # a worker of a sweep that was still starting dies of the signal
            raise
    finally:
        sys.argv = command_line


def _carrying(task: Task, command_line: list[str]) -> Task:
    def carrying_task(composed: DictConfig) -> float | None:
        sys.argv = command_line  # DDP starts the other processes from it
        try:
            return task(composed)
        except OmegaConfBaseException as error:
            raise _Carried(explained(error)) from None
        except (InputError, OSError) as error:
            if HydraConfig.get().mode == RunMode.MULTIRUN:  # a launcher passes on only what Hydra has caught
                raise
            raise _Carried(error) from None

    return carrying_task
