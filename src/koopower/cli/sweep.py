"""Sweeps: jobs that fail alone, a folder that can be run again, and the summary at the end.

An earlier job is known by its settings and its data, not by its number: a sweeper may draw other settings each time.
"""

import hashlib
import os
import shutil
import sys
import traceback
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from itertools import chain, count
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

import koopower
from koopower.cli import exit_on_error
from koopower.cli.folder import (
    RUN_FILES,
    SUMMARY_FILES,
    SWEEP_FILES,
    SWEEP_RECORD,
    FolderInUse,
    RunFolder,
    existing,
    locked,
    provisional,
    require_own,
    require_own_table,
)
from koopower.cli.job import (
    TERMINATED,
    Job,
    load_source,
    print_failures,
    print_how_to_continue,
    run_job,
    score_of,
    stop,
)
from koopower.cli.overrides import explaining, key_of, quoted, shell
from koopower.cli.recipe import FUNCTION_KEYS, PATH_KEYS, Recipe, data_files, dotted
from koopower.defaults import choices, defaults, with_optional_groups
from koopower.errors import Failures, InputError, Status
from koopower.files import damaged, decoded, read_json, write_atomically, write_json
from koopower.phrases import listed, natural
from koopower.report.result import FailedJob, Result, typed_values
from koopower.report.summary import Summary, View
from koopower.systems.sampling import system_kind

SWEEP_VERSION = 2

# What the callback takes, until the command ends. Hydra pickles callbacks for workers, and skips their ends on errors.
until_the_end = ExitStack()

FILE_SETTINGS = tuple(f"system.{key}" for key in PATH_KEYS)  # which count by their content, wherever they lie
KEPT = "Its results will be neither overwritten nor passed off as new. Choose another hydra.sweep.dir, or restore them."


@dataclass(frozen=True)
class SweepRecord:
    """``earlier_jobs`` are the folders of the jobs that the sweep had when it was last started. Version 1 has none."""

    overrides: list[str]
    earlier_jobs: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, folder: Path) -> "SweepRecord":
        stored = read_json(folder / SWEEP_RECORD, SWEEP_VERSION)
        try:
            return decoded(cls, stored)
        except (TypeError, ValueError):
            raise damaged(folder / SWEEP_RECORD, "it has no overrides") from None


class SweepCallback(Callback):
    """Acts before Hydra touches a folder. Hydra turns its exceptions into warnings, so it ends the process itself."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        """Only now can a folder that Hydra makes be told from an empty one of the user's."""
        until_the_end.enter_context(provisional(Path(config.hydra.run.dir)))

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        overrides: Any = OmegaConf.to_container(config.hydra.overrides.task)
        try:
            with exit_on_error(), explaining():
                self.folder = Path(config.hydra.sweep.dir)
                _require_one_process(typed_values(overrides))
                until_the_end.enter_context(locked(self.folder))
                _claim(self.folder, overrides)
                self.began = (self.folder / SWEEP_RECORD).stat().st_mtime_ns  # by the clock of its file system
        except Exception as error:  # whatever it is, the sweep must not go on in a folder that it has not claimed
            sys.exit(f"Error: {error}")
        until_the_end.push(self._end_if_stopped)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        with exit_on_error():
            if (results := _results(self.folder)) and _print_summary(self.folder, results, View()):
                sys.exit(1)
        if failed := [result for result in self._written() if result.status == Status.FAILED]:
            sys.exit(2 if all(isinstance(result, FailedJob) and result.bad_input for result in failed) else 1)

    def _end_if_stopped(self, kind: object, error: BaseException | None, trace: object) -> None:
        """This comes last, even if a launcher has raised an error of its own for a job that was stopped."""
        interrupted = any(result.status == Status.INTERRUPTED for result in self._written())
        if (stop() or interrupted) and not isinstance(error, InputError):
            again = shell([quoted("hydra.sweep.dir", str(self.folder))])
            print(f"To continue, run the same command with {again}", file=sys.stderr)
            sys.exit(stop.status or TERMINATED)

    def _written(self) -> list[Result | FailedJob]:
        """An earlier trial that failed or was interrupted is not this command's, unless it was drawn again."""
        return [
            job.result()
            for job in _jobs(self.folder)
            if job.result_file.exists() and job.result_file.stat().st_mtime_ns >= self.began
        ]


def run_sweep_job(compose: Callable[[RunFolder], Job], overrides: list[str], numbered: RunFolder) -> float:
    """Start, continue or skip the job to which Hydra gave the folder ``numbered``, and return its score."""
    stop.listen()  # a launcher's worker is a new process
    context, result = HydraConfig.get(), None
    if not stop():
        with _folder_for(overrides, numbered.origin) as folder:
            displaced = None if folder.has_trained() else numbered.stored_recipe()
            if displaced and displaced.digests is not None and numbered.has_trained():
                _require_same_search(compose(numbered), displaced)
            if context.job.chdir:  # or what the user's code writes would land among another job's files
                os.chdir(folder.path)
            print(f"Job {folder.path.name}: {shell(overrides)}", file=sys.stderr)
            try:
                result = _continue_job(compose(folder))
            except Exception as error:
                if not folder.write_failure(error, overrides):  # an earlier result must stay, so the sweep ends
                    raise
                print(f"Error: {error}" if isinstance(error, InputError) else traceback.format_exc(), file=sys.stderr)
    with suppress(OSError):
        numbered.path.rmdir()  # Hydra makes it even for a job that is skipped, or lies elsewhere
    was_stopped = result.status == Status.INTERRUPTED if result else stop()
    if was_stopped and "submitit" in context.launcher._target_:  # it takes every job that returns for a success
        sys.exit(stop.status)
    return score_of(result)


def summarize(folder: Path, x: str | None, y: list[str], by: str | None) -> int:
    """``koopower summarize``."""
    with locked(folder):
        results = _results(folder)
        if not results:
            raise InputError(f"There is no result.json in or under {folder}. Give the folder of a sweep.")
        return _print_summary(folder, results, View(x, y, by))


def _continue_job(job: Job) -> Result:
    folder = job.folder
    _require_one_process(dotted(job.config))  # a user's config file may ask for more
    if folder.has_trained():
        job = _continued(job)
    else:
        digests = {key: [*map(_digest, files)] for key, files in data_files(job.config).items()}
        job = replace(job, recipe=replace(job.recipe, digests=digests, release=koopower.__version__))
        require_own(folder.path, RUN_FILES, claimed=True)
        if folder.stored_recipe() != job.recipe:
            folder.pairs_file.unlink(missing_ok=True)  # they are another simulator's
        job.begin()
    result = run_job(replace(job, of_sweep=True))
    print_how_to_continue(result, folder)
    return result


def _require_one_process(settings: dict[str, Any]) -> None:
    if any(str(settings.get(key, 1)) not in ("1", "auto") for key in ("trainer.devices", "trainer.num_nodes")):
        raise InputError(
            "A sweep cannot use several processes for one job, since each would start the sweep again. "
            "Leave out trainer.devices, and run jobs side by side with hydra/launcher=joblib."
        )


def _claim(folder: Path, overrides: list[str]) -> None:
    """Record which sweep a folder holds. One that was refused before its first job leaves the folder free."""
    before = SweepRecord.of(folder) if (folder / SWEEP_RECORD).exists() else None
    require_own(folder, SWEEP_FILES, claimed=before is not None, other="hydra.sweep.dir")
    require_own_table(folder, SUMMARY_FILES, other="hydra.sweep.dir")
    jobs = _jobs(folder) if before else []
    if before and jobs and before.overrides != overrides:
        raise InputError(
            f"{folder} holds another sweep ({shell(before.overrides)}), which will not be overwritten. "
            "Repeat those settings to continue it, or choose another hydra.sweep.dir."
        )
    _require_unchanged_jobs(jobs)
    record = SweepRecord(overrides, [job.path.relative_to(folder).as_posix() for job in jobs])
    write_json(folder / SWEEP_RECORD, {"format_version": SWEEP_VERSION, **asdict(record)})
    _set_optimum_aside(folder)


def _jobs(folder: Path) -> list[RunFolder]:
    paths = {path.parent for path in folder.rglob("result.json")}
    paths |= {path.parents[1] for path in folder.rglob("checkpoints/settings.json")}
    jobs = map(RunFolder, sorted(paths - {folder}, key=lambda path: natural(str(path))))
    return [job for job in jobs if job.holds_run()]


def _set_optimum_aside(folder: Path) -> None:
    """An optimising sweeper writes the best of its latest search over that of the one before."""
    optimum = folder / "optimization_results.yaml"
    copies = existing(folder, ["optimization_results_*.yaml"])
    if optimum.exists() and optimum.read_bytes() not in [copy.read_bytes() for copy in copies]:
        names = (optimum.with_stem(f"{optimum.stem}_{number}") for number in count(1))
        shutil.copy2(optimum, next(name for name in names if name not in copies))


def _print_summary(folder: Path, results: dict[str, Result | FailedJob], view: View) -> int:
    from koopower.report.drawing import pdf, png  # matplotlib takes a second

    summary, failures = Summary.of(results), Failures()
    summary.require_drawable(view)
    require_own_table(folder, SUMMARY_FILES)
    table, picture, document = (folder / name for name in SUMMARY_FILES)
    write_atomically(table, summary.csv())

    def draw() -> None:
        chart = summary.chart(view)
        write_atomically(picture, png(chart))
        write_atomically(document, pdf(chart))

    failures.attempt("Drawing the summary", draw)
    print(summary.text())
    print(f"Summary: {table}, {picture.name} and {document.name}. For a job's page, run: koopower report FOLDER")
    return print_failures(failures.messages)


def _results(folder: Path) -> dict[str, Result | FailedJob]:
    """Return each readable result in or under ``folder``, by the name of its run."""
    results = {}
    for path in sorted(folder.rglob("result.json"), key=lambda path: natural(str(path))):
        try:
            results[str(path.parent.relative_to(folder))] = RunFolder(path.parent).result()
        except InputError as error:
            print(f"Warning: {error}", file=sys.stderr)
    return results


@contextmanager
def _folder_for(overrides: list[str], origin: Path) -> Iterator[RunFolder]:
    """Lock the folder that holds this job, or else the first free one of SUBDIR, SUBDIR_2, SUBDIR_3 and so on."""
    places = HydraConfig.get().sweep
    sweep, subdir = origin / places.dir, str(places.subdir)
    earlier = SweepRecord.of(sweep).earlier_jobs if (sweep / SWEEP_RECORD).exists() else []
    twins = (name for name in [subdir, *earlier] if RunFolder(sweep / name).stored_overrides() == overrides)
    further = (f"{subdir}_{number}" for number in count(2))
    for name in chain(twins, [subdir], further):
        folder = RunFolder(sweep / name, origin)
        with ExitStack() as held:
            try:
                held.enter_context(locked(folder.path))
            except FolderInUse:  # by another job of this sweep
                continue
            if folder.stored_overrides() == overrides or not existing(folder.path, RUN_FILES):
                yield folder
                return


def _require_unchanged_jobs(earlier: list[RunFolder]) -> None:
    """Refuse a sweep before its first job, if an earlier job is still running or its files have changed."""
    remembered = cache(_digest)  # most jobs have the same files
    for folder in earlier:
        with locked(folder.path):
            recipe = folder.stored_recipe()
            if recipe is None or not folder.has_trained() or not all(data_files(recipe.settings).values()):
                continue  # files that have moved are compared by the job that names them now
            can_tell = recipe.digests is not None or system_kind(recipe.settings["system"]) == "file"  # without code
            if can_tell:
                _require_same_data(Job(recipe, folder), recipe, remembered)


def _continued(job: Job) -> Job:
    """Return the job with which the training in its folder goes on, or refuse one with other settings or data."""
    stored = job.folder.stored_recipe() or job.folder.recipe()  # which says what is wrong with it
    _require_same_settings(job, stored)
    if stored.release != koopower.__version__:  # it goes on with the defaults that it began with
        system = {key: value for key, value in stored.settings["system"].items() if key not in PATH_KEYS}
        code = {key: job.config["system"].get(key) for key in FUNCTION_KEYS if isinstance(system.get(key), str)}
        settings = job.config | {"system": job.config["system"] | system | code, "solver": stored.settings["solver"]}
        job = replace(job, recipe=replace(job.recipe, settings=settings))
    _require_same_data(job, stored)
    return job


def _require_same_search(job: Job, stored: Recipe) -> None:
    """Refuse a new trial that differs from an earlier, ``stored`` one in its data, or in more than what was drawn."""
    drawn = {key_of(word) for word in set(job.recipe.overrides) ^ set(stored.overrides)}
    if any(isinstance(job.config.get(key, {}), dict) and "." not in key for key in drawn):  # a group sets many keys
        return
    _require_same_settings(job, stored, drawn)
    if not drawn & data_files(job.config).keys():
        _require_same_data(job, stored)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _require_same_data(job: Job, stored: Recipe, digest_of: Callable[[Path], str] = _digest) -> None:
    files = data_files(job.config)
    if stored.digests is not None:
        changed = [key for key in files if [*map(digest_of, files[key])] != stored.digests.get(key)]
    else:
        changed = [] if not files or _gives_the_same_pairs(job) else list(files)
    if changed:
        names = listed(listed(files[key]) or key for key in changed)
        raise InputError(f"The data have changed since the job in {job.folder} ran: {names}. {KEPT}")


def _gives_the_same_pairs(job: Job) -> bool:
    """Earlier releases stored no digests of files, but each checkpoint has one of its pairs."""
    from koopower.training.checkpoints import trained_on  # this imports torch

    if not job.folder.checkpoint.exists():
        return job.folder.finished_result() is None  # a round of adaptive sampling checks its own pairs
    return trained_on(job.folder.checkpoint, load_source(job, leading=False).dataset)


def _require_same_settings(job: Job, stored: Recipe, drawn: Collection[str] = ()) -> None:
    """An earlier release had other defaults, so for its jobs only what differs from today's defaults is compared."""
    now, before = dotted(job.config), dotted(stored.settings)
    keys = [key for key, value in (before | now).items() if not isinstance(value, dict)]
    if stored.release != koopower.__version__:
        solver, kind = now.get("solver.name"), system_kind(job.config["system"])
        of_solver = defaults("solver", solver) if solver in choices("solver") else {}
        usual = dotted(with_optional_groups(defaults() | {"system": defaults("system", kind), "solver": of_solver}))
        keys = [key for key in keys if key in now and key != "system.kind" and now[key] != usual.get(key)]
    if changed := [key for key in keys if key not in (*FILE_SETTINGS, *drawn) and now.get(key) != before.get(key)]:
        raise InputError(f"The job in {job.folder} had other values of {listed(changed)}. {KEPT}")
