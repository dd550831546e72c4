"""The run folder, and the guard that keeps one run from overwriting another."""

from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from koopower.cli.overrides import quoted, shell
from koopower.cli.user_code import code_names
from koopower.defaults import defaults, with_optional_groups
from koopower.errors import InputError
from koopower.files import damaged, read_json, write_atomically, write_json
from koopower.model.decoding import decoded
from koopower.report.result import FailedJob, Result, read_result, write_result
from koopower.systems.sampling import system_kind

SETTINGS_VERSION = 2
FIRST_KEYS = {  # which every release has stored
    "": ("system", "solver", "trainer", "m", "N", "widths", "seed", "iterations", "epochs", "which", "resume"),
    "system": ("name",),
    "solver": ("name", "network"),
    "trainer": ("accelerator", "devices", "num_nodes", "precision", "threads"),
}
LATER_SYSTEM_KEYS = (
    *("stride", "trend", "time_axis", "missing", "inputs", "input_box", "reference_input", "periodic"),
    *("topology", "features", "rank", "sampling"),
)


@dataclass(frozen=True)
class Recipe:
    """A run's settings, and the words that gave them. ``config_words`` name a user's config folder, if any."""

    settings: dict[str, Any]
    overrides: list[str] = field(default_factory=list)
    config_words: list[str] = field(default_factory=list)

    @property
    def command(self) -> str:
        return f"koopower train {shell([*self.config_words, *self.overrides])}"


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
        self._begun: list[Path] = []

    def __str__(self) -> str:
        inside = self.path.is_relative_to(self.origin)
        return str(self.path.relative_to(self.origin) if inside else self.path)

    def round_checkpoint(self, number: int) -> Path:
        """Return the checkpoint of a round of adaptive sampling that is not the last."""
        return self.checkpoint.with_name(f"round_{number}.ckpt")

    def resume_command(self) -> str:
        """Return the command that continues the run, with the names of any code of the user's that it needs."""
        names: dict[str, str] = {}
        with suppress(InputError):
            names = code_names(self.recipe().settings)
        words = [quoted(key, value) for key, value in {"resume": str(self), **names}.items()]
        return f"koopower train {shell(words)}"

    def require_unused(self) -> None:
        if any(path.exists() for path in (self.result_file, self.model_file, self.settings_file)):
            raise InputError(
                f"{self} already holds a run, which will not be overwritten. "
                f"Choose another hydra.run.dir, or continue that run with: {self.resume_command()}"
            )

    def begin(self, recipe: Recipe, hydra_files: dict[str, str]) -> None:
        """Record the settings, from which moment the run can be resumed."""
        self.store_recipe(recipe)
        self._begun = [self.settings_file, self.pairs_file]
        for name, text in hydra_files.items():
            path = self.path / ".hydra" / f"{name}.yaml"
            self._begun.append(path)
            write_atomically(path, text)

    def abandon(self) -> None:
        """Take back what ``begin`` wrote, after a refusal, so that the corrected command can use the folder."""
        if self.checkpoint.exists() or self.round_checkpoint(1).exists():
            return
        if self._begun:
            for path in [*self._begun, *self.path.glob("tensorboard/events.*")]:
                path.unlink(missing_ok=True)
        for folder in (self.path / ".hydra", self.path / "tensorboard", self.checkpoint.parent, self.path):
            with suppress(OSError):  # it has other files, which stay
                folder.rmdir()

    def store_recipe(self, recipe: Recipe) -> None:
        write_json(self.settings_file, {"format_version": SETTINGS_VERSION, **asdict(recipe)})

    def recipe(self) -> Recipe:
        stored = read_json(self.settings_file, SETTINGS_VERSION)
        try:
            recipe = decoded(Recipe, stored)
        except (TypeError, ValueError):
            raise damaged(self.settings_file, "it has no settings") from None
        _require_keys(self.settings_file, recipe.settings)
        return replace(recipe, settings=with_optional_groups(recipe.settings))  # version 1 has none

    def has_earlier_settings(self) -> bool:
        """Whether an earlier release, with other defaults, began this run."""
        return read_json(self.settings_file, SETTINGS_VERSION)["format_version"] < SETTINGS_VERSION

    def result(self) -> Result | FailedJob:
        result = read_result(self.result_file)
        if isinstance(result, Result):
            _require_keys(self.result_file, result.settings)
        return result

    def finished_result(self) -> Result | None:
        """Return the result of a run that came to its end, converged or not."""
        result = self.result() if self.result_file.exists() else None
        return result if isinstance(result, Result) and result.finished else None

    def write_result(self, result: Result) -> None:
        write_result(self.result_file, result)

    def write_failure(self, error: BaseException, overrides: list[str]) -> None:
        """Record a job that gave no model, unless that would replace a result that has one."""
        with suppress(OSError):
            if not self.model_file.exists():
                write_result(self.result_file, FailedJob(str(error), isinstance(error, InputError), overrides))


def _require_keys(path: Path, settings: dict[str, Any]) -> None:
    for group, keys in FIRST_KEYS.items():
        stored = settings[group] if group else settings
        for key in keys:
            if not isinstance(stored, dict) or key not in stored:
                raise damaged(path, f"its settings have no {f'{group}.{key}'.lstrip('.')}")
    for key in defaults("system", system_kind(settings["system"])):
        if key not in settings["system"] and key not in LATER_SYSTEM_KEYS:
            raise damaged(path, f"its settings have no system.{key}")
