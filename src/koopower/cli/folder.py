"""The folder of a run or a sweep: its files, and who may write them.

One command at a time has a folder. A run or a sweep takes one only if nothing stands at any name that it may write.
Once it has stored its settings there, those names are its own. Other files in the folder are never touched.
"""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from itertools import chain
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from koopower.cli.overrides import quoted, shell
from koopower.cli.recipe import Recipe, code_names, matching, migrated, named_files, simulator_names
from koopower.errors import InputError
from koopower.files import damaged, decoded, read_json, write_json
from koopower.phrases import listed
from koopower.report.figures import FIGURE_FILES
from koopower.report.result import FailedJob, Result, read_result, write_result

SETTINGS_VERSION = 3

REPORT_FILES = ("report.html", *FIGURE_FILES)
START_FILES = (  # which a run may write before it has anything to lose
    *(".hydra/config.yaml", ".hydra/hydra.yaml", ".hydra/overrides.yaml"),
    *("checkpoints/settings.json", "checkpoints/pairs.npz", "tensorboard/events.*"),
)
TRAINED_FILES = ("model.safetensors", "checkpoints/last.ckpt", "checkpoints/calls.npz")
RUN_FILES = ("result.json", "charts.npz", "modes.nc", *TRAINED_FILES, *START_FILES, *REPORT_FILES)
CONTROL_FILES = ("control.csv", "figures/control.png")
SWEEP_RECORD = "sweep.json"
SWEEP_FILES = (SWEEP_RECORD, "multirun.yaml", "optimization_results.yaml", "optimization_results_*.yaml")
SUMMARY_FILES = ("summary.csv", "summary.png", "summary.pdf")
LOCK_FILE = ".koopower.lock"
# Later commands add these to a folder, so they are known by their content, which every release has given this form.
SIGNATURES = {
    "report.html": rb"(?s)\s*<!DOCTYPE html>.*?Content-Security-Policy.*?<title>Koopman modes of ",
    "summary.csv": rb"run,(.*,)?status,iterations(_run)?,seconds,residual,",
    "summary.pdf": rb"(?s)%PDF.*/Creator \(koopower\)",
    "control.csv": rb"(?s)time,[^\n]*,cost\n.*,,\n\Z",
}
# Loggers and callbacks choose their own names in these folders.
OF_A_RUN = (*RUN_FILES, *CONTROL_FILES, LOCK_FILE, "checkpoints/*", "csv/version_*/*")
OF_A_SWEEP = (*SWEEP_FILES, *SUMMARY_FILES, LOCK_FILE)


class RunFolder:
    """``origin`` is where the command was given: messages name the folder from there."""

    def __init__(self, path: Path, origin: Path | None = None) -> None:
        self.path = path
        self.origin = origin or Path.cwd()
        self.result_file = path / "result.json"
        self.model_file = path / "model.safetensors"
        self.charts_file = path / "charts.npz"
        self.checkpoint = path / "checkpoints" / "last.ckpt"
        self.settings_file = path / "checkpoints" / "settings.json"
        self.pairs_file = path / "checkpoints" / "pairs.npz"
        self.calls_file = path / "checkpoints" / "calls.npz"

    def __str__(self) -> str:
        inside = self.path.is_relative_to(self.origin)
        return str(self.path.relative_to(self.origin) if inside else self.path)

    def code_names(self, settings: dict[str, Any]) -> dict[str, str]:
        """Return the settings that name code which a resumed run needs. One that broke off also needs its simulator."""
        return code_names(settings) | (simulator_names(settings) if self.calls_file.exists() else {})

    def resume_command(self) -> str:
        """Return the command that continues the run, with the names of any code of the user's that it needs."""
        names: dict[str, str] = {}
        with suppress(InputError):
            names = self.code_names(self.recipe().settings)
        words = [quoted(key, value) for key, value in {"resume": str(self), **names}.items()]
        return f"koopower train {shell(words)}"

    def holds_run(self) -> bool:
        """Whether koopower has stored the settings or the result of a job here."""
        return self.stored_overrides() is not None

    def has_trained(self) -> bool:
        return bool(existing(self.path, TRAINED_FILES)) or self.finished_result() is not None

    def require_own(self, names: Iterable[str]) -> None:
        """Refuse to go on with the run that is here, if something else has come to stand at one of these names."""
        require_own(self.path, names, claimed=self.settings_file.exists() or (self.path / "report.html").exists())

    @contextmanager
    def taken_back_if_refused(self) -> Iterator[None]:
        """Leave an unused folder as it was found after a refusal, so that the corrected command can use it."""
        if self.holds_run():
            raise InputError(
                f"{self} already holds a run, which will not be overwritten. "
                f"Choose another hydra.run.dir, or continue that run with: {self.resume_command()}"
            )
        require_own(self.path, RUN_FILES, claimed=False, other="hydra.run.dir")
        with provisional(*((self.path / name).parent for name in START_FILES)):
            try:
                yield
            except InputError:
                if not self.has_trained():
                    for path in existing(self.path, START_FILES):
                        path.unlink()
                raise

    def store_recipe(self, recipe: Recipe) -> None:
        write_json(self.settings_file, {"format_version": SETTINGS_VERSION, **asdict(recipe)})

    def recipe(self) -> Recipe:
        stored = read_json(self.settings_file, SETTINGS_VERSION)
        try:
            recipe = decoded(Recipe, stored)
        except (TypeError, ValueError):
            raise damaged(self.settings_file, "it has no settings") from None
        return replace(recipe, settings=migrated(recipe.settings, self.settings_file))

    def stored_recipe(self) -> Recipe | None:
        """Return the settings of the run that is here, if any. Its result has them too, should checkpoints/ be gone."""
        with suppress(InputError):
            return self.recipe()
        with suppress(InputError):
            if isinstance(result := self.result(), Result):
                return Recipe(result.settings, result.overrides)
        return None

    def stored_overrides(self) -> list[str] | None:
        """Return the words of the job that is here, even if it was refused before it had settings."""
        for read in (self.recipe, self.result):
            with suppress(InputError):
                return read().overrides
        return None

    def result(self) -> Result | FailedJob:
        result = read_result(self.result_file)
        if isinstance(result, Result):
            return replace(result, settings=migrated(result.settings, self.result_file))
        return result

    def finished_result(self) -> Result | None:
        """Return the result of a run that came to its end, converged or not."""
        result = self.result() if self.result_file.exists() else None
        return result if isinstance(result, Result) and result.finished else None

    def write_failure(self, error: BaseException, overrides: list[str]) -> bool:
        """Record a job that gave no model, unless that would replace a result that has one. Return whether it did."""
        with suppress(OSError, InputError):
            earlier = self.result() if self.result_file.exists() else None
            if not (self.model_file.exists() or isinstance(earlier, Result) or self.result_file.is_symlink()):
                write_result(self.result_file, FailedJob(str(error), isinstance(error, InputError), overrides))
                return True
        return False


class FolderInUse(InputError):
    """Another command has the folder's lock."""


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Have the folder to oneself. The operating system holds the lock, so it ends with its process."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder: that of a run or a sweep, or a new one.")
    lock = FileLock(folder.absolute() / LOCK_FILE, blocking=False)
    with provisional(folder):
        try:
            lock.acquire()
        except Timeout:
            raise FolderInUse(
                f"{folder} is in use by another koopower command. Wait until that has ended, or choose another folder."
            ) from None
        try:
            yield
        finally:
            with suppress(OSError):  # Windows cannot remove an open file, and one that stays locks nothing
                os.unlink(lock.lock_file)
            lock.release()


@contextmanager
def provisional(*folders: Path) -> Iterator[None]:
    """Afterwards, remove these folders and those above them, as far as they are new and empty."""
    new = {path.absolute() for folder in folders for path in (folder, *folder.parents) if not path.exists()}
    try:
        yield
    finally:
        for path in sorted(new, reverse=True):
            with suppress(OSError):
                path.rmdir()


def existing(folder: Path, names: Iterable[str]) -> list[Path]:
    """Return what stands at these names or globs in a folder, a link that leads nowhere included."""
    paths = (path for name in names for path in (sorted(folder.glob(name)) if "*" in name else [folder / name]))
    return [path for path in paths if os.path.lexists(path)]


def require_own(folder: Path, names: Iterable[str], claimed: bool, other: str = "") -> None:
    """Refuse files at these names that koopower did not write. ``claimed`` says that the names are its own.

    ``other`` is the setting, if any, that chooses another folder.
    """
    if foreign := [path for path in existing(folder, names) if not (claimed and _could_be_own(path))]:
        raise InputError(
            f"This command would overwrite what koopower did not write: {listed(foreign)}. "
            f"Move or rename that{f', or choose another {other}' if other else ''}."
        )


def require_own_table(folder: Path, names: tuple[str, ...], other: str = "") -> None:
    """The same for a table and its pictures, which are koopower's if the table beside them is."""
    require_own(folder, names, _could_be_own(folder / names[0]), other)


def _could_be_own(path: Path) -> bool:
    """koopower makes no links, and writing through one would change a file elsewhere."""
    if path.is_symlink() or not path.is_file():
        return False
    return path.name not in SIGNATURES or re.match(SIGNATURES[path.name], path.read_bytes()) is not None


def require_harmless(output: Path, run: Path, read: list[Path]) -> None:
    """Refuse an output that is, by any name or link, an input of this command or of its run, or a file of any run.

    ``run`` is the folder or the model file that the user named, and ``read`` are the files that the command reads.
    """
    roles = chain(_present_roles(output, run, read) if output.exists() else [], _reserved_roles(output))
    if role := next(roles, None):
        raise InputError(f"{output} is {role}, and will not be overwritten. Choose another --output.")


def _present_roles(output: Path, run: Path, read: list[Path]) -> Iterator[str]:
    def is_among(files: Iterable[Path]) -> bool:
        return any(file.exists() and output.samefile(file) for file in files)

    if is_among([run, *read]):
        yield "an input of this command"
    for folder in [run] if run.is_dir() else [run.parent, run.resolve().parent]:
        if recipe := RunFolder(folder).stored_recipe():
            if is_among(existing(folder, OF_A_RUN)):
                yield "a file of the run"
            code = simulator_names(recipe.settings) | code_names(recipe.settings)
            for pattern in chain(*named_files(recipe.settings, code).values()):
                if is_among(files := matching(pattern)):
                    yield "an input of the run"
                if not files and output.match(Path(pattern).name):
                    yield "named like an input of the run that has since been moved"
    if ".safetensors" in (output.suffix, output.resolve().suffix):
        yield "a model"


def _reserved_roles(output: Path) -> Iterator[str]:
    """A name that a run or a sweep keeps for itself counts even before the file is there."""
    for path in (Path(os.path.abspath(output)), Path(os.path.realpath(output))):
        for folder in path.parents:
            name = Path("/", path.relative_to(folder))
            if any(name.match(f"/{one}") for one in OF_A_RUN) and RunFolder(folder).holds_run():
                yield f"a file of the run in {folder}"
            if any(name.match(f"/{one}") for one in OF_A_SWEEP) and (folder / SWEEP_RECORD).exists():
                yield f"a file of the sweep in {folder}"
