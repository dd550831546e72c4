"""The Hydra entry point: from a command line to jobs."""

import logging
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from koopower.cli.arguments import Arguments
from koopower.cli.composition import composed_job, hydra_files, job_folder
from koopower.cli.explaining import explained
from koopower.cli.overrides import parsed, quoted
from koopower.cli.ownership import locked
from koopower.cli.processes import is_assistant
from koopower.cli.reporting import print_result
from koopower.cli.resume import resumed
from koopower.cli.running import assist, run_job, score_of
from koopower.cli.signals import stop
from koopower.cli.sweep import run_sweep_job, until_the_end
from koopower.defaults import CONF
from koopower.errors import InputError
from koopower.report.result import Result

Task = Callable[[DictConfig], float | None]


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
        result = _run_single_job(composed, arguments.config_words)
        statuses.append(print_result(result, job_folder()))
        return score_of(result)

    _call_hydra(task, arguments.for_hydra())
    return max(statuses, default=stop.status)


def _run_single_job(composed: DictConfig, config_words: list[str]) -> Result:
    folder = job_folder()
    with locked(folder.path), folder.taken_back_if_refused():
        job = composed_job(composed, config_words)
        folder.begin(job.recipe, hydra_files(composed))
        return run_job(job)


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
