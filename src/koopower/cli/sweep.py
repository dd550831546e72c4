"""Sweeps: jobs that fail alone, a folder that can be run again, and the summary at the end."""

import sys
import traceback
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from koopower.analysis.failures import Failures
from koopower.cli.composition import composed_job, hydra_files, job_folder, job_overrides
from koopower.cli.explaining import explained
from koopower.cli.folder import RunFolder
from koopower.cli.job import Job
from koopower.cli.overrides import quoted, shell
from koopower.cli.reporting import TERMINATED, print_failures, print_how_to_continue
from koopower.cli.running import run_job, score_of
from koopower.cli.signals import stop
from koopower.defaults import defaults
from koopower.errors import InputError
from koopower.files import read_json, write_json
from koopower.report.result import FailedJob, Result
from koopower.sorting import natural
from koopower.status import Status
from koopower.systems.sampling import system_kind

SWEEP_VERSION = 1
PROCESS_KEYS = ("devices", "num_nodes")
ONE_PROCESS = ("1", "auto")


class SweepCallback(Callback):
    """Hydra turns a callback's exceptions into warnings, so this one ends the process itself."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        self.folder = Path(config.hydra.sweep.dir)
        overrides: Any = OmegaConf.to_container(config.hydra.overrides.task)
        try:
            _require_one_process(_trainer_overrides(overrides))
            _claim(self.folder, overrides)
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        results = _results(self.folder)
        if results:
            _print_summary(self.folder, results)
        if stop() or any(result.status == Status.INTERRUPTED for result in results.values()):
            again = shell([quoted("hydra.sweep.dir", str(self.folder))])
            print(f"To continue, run the same command with {again}", file=sys.stderr)
            sys.exit(stop.status or TERMINATED)
        sys.exit(_exit_status(list(results.values())))


def run_sweep_job(composed: DictConfig, config_words: list[str]) -> float:
    """Start, continue or skip one job, and return its score. A failure goes into its result, and no further."""
    stop.listen()  # a launcher's worker is a new process
    folder, overrides = job_folder(), job_overrides()
    result = None
    if stop():
        folder.abandon()
        return score_of(result)
    print(f"Job {folder.path.name}: {shell(overrides)}", file=sys.stderr)
    try:
        result = _continue_job(composed, config_words)
    except (InputError, OmegaConfBaseException) as error:
        refusal = error if isinstance(error, InputError) else explained(error)
        print(f"Error: {refusal}", file=sys.stderr)
        folder.write_failure(refusal, overrides)
    except Exception as error:
        traceback.print_exc()
        folder.write_failure(error, overrides)
    return score_of(result)


def summarize(folder: Path) -> int:
    """``koopower summarize``."""
    results = _results(folder)
    if not results:
        raise InputError(f"There is no result.json in or under {folder}. Give the folder of a sweep.")
    _print_summary(folder, results)
    return 0


def _continue_job(composed: DictConfig, config_words: list[str]) -> Result:
    job = composed_job(composed, config_words)
    folder = job.folder
    _require_one_process(job.config["trainer"])  # a user's config file may ask for more
    if folder.checkpoint.exists() and not _holds(job):
        raise InputError(f"{folder} holds a run with other settings, which will not be overwritten.")
    if folder.finished_result() is None:
        folder.begin(job.recipe, hydra_files(composed))
    result = run_job(job)
    print_how_to_continue(result, folder)
    return result


def _holds(job: Job) -> bool:
    """Whether the job's folder holds this very job. The defaults of a solver may differ between releases."""
    stored = job.folder.recipe()
    system = defaults("system", system_kind(stored.settings["system"])) | stored.settings["system"]  # keys added since
    if job.folder.has_earlier_settings():
        return stored.overrides == job.recipe.overrides and system == job.config["system"]
    return stored.settings | {"system": system} == job.config


def _trainer_overrides(overrides: list[str]) -> dict[str, str]:
    parts = (override.lstrip("+").partition("=") for override in overrides)
    return {key.removeprefix("trainer."): value for key, _, value in parts if key.startswith("trainer.")}


def _require_one_process(trainer: dict[str, Any]) -> None:
    if any(str(trainer.get(key, 1)) not in ONE_PROCESS for key in PROCESS_KEYS):
        raise InputError(
            "A sweep cannot use several processes for one job, since each would start the sweep again. "
            "Leave out trainer.devices, and run jobs side by side with hydra/launcher=joblib."
        )


def _claim(folder: Path, overrides: list[str]) -> None:
    """Record which sweep a folder holds. One that was refused before its first job leaves the folder free."""
    record = folder / "sweep.json"
    if record.exists() and any(path.is_dir() for path in folder.iterdir()):
        before = read_json(record, SWEEP_VERSION).get("overrides", [])
        if before != overrides:
            raise InputError(
                f"{folder} holds another sweep ({shell(before)}), which will not be overwritten. "
                "Repeat those settings to continue it, or choose another hydra.sweep.dir."
            )
    write_json(record, {"format_version": SWEEP_VERSION, "overrides": overrides})


def _exit_status(results: list[Result | FailedJob]) -> int:
    failed = [result for result in results if result.status == Status.FAILED]
    if not failed:
        return 0
    all_refused = all(isinstance(result, FailedJob) and result.bad_input for result in failed)
    return 2 if all_refused else 1


def _print_summary(folder: Path, results: dict[str, Result | FailedJob]) -> None:
    from koopower.report import summary  # it imports matplotlib, which takes a second

    failures = Failures()
    print(summary.summarize(folder, results, failures))
    print_failures(failures)
    print(f"Summary: {folder / 'summary.csv'} and summary.png")


def _results(folder: Path) -> dict[str, Result | FailedJob]:
    """Return each readable result in or under ``folder``, by the name of its run."""
    results = {}
    for path in sorted(folder.rglob("result.json"), key=lambda path: natural(str(path))):
        try:
            results[str(path.parent.relative_to(folder))] = RunFolder(path.parent).result()
        except InputError as error:
            print(f"Warning: {error}", file=sys.stderr)
    return results
