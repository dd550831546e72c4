"""The run folder: its files, and the settings that it stores."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from omegaconf.errors import OmegaConfBaseException

from koopower.cli.overrides import quoted, shell
from koopower.cli.ownership import existing, foreign, provisional, require_none
from koopower.cli.user_code import code_names
from koopower.defaults import defaults, with_optional_groups
from koopower.errors import InputError
from koopower.files import damaged, decoded, read_json, write_atomically, write_json
from koopower.report.figures import FIGURE_FILES
from koopower.report.result import FailedJob, Result, read_result, write_result
from koopower.systems.sampling import system_kind

REPORT_FILES = ("report.html", *FIGURE_FILES)
START_FILES = (  # which a run may write before it has anything to lose
    *(".hydra/config.yaml", ".hydra/hydra.yaml", ".hydra/overrides.yaml"),
    *("checkpoints/settings.json", "checkpoints/pairs.npz", "tensorboard/events.*"),
)
TRAINED_FILES = ("model.safetensors", "checkpoints/last.ckpt", "checkpoints/round_*.ckpt")
RUN_FILES = ("result.json", "charts.npz", "modes.nc", *TRAINED_FILES, *START_FILES, *REPORT_FILES)
CONTROL_FILES = ("control.csv", "figures/control.png")
SWEEP_RECORD = "sweep.json"
SWEEP_FILES = (SWEEP_RECORD, "multirun.yaml", "optimization_results.yaml", "optimization_results_*.yaml")
SUMMARY_FILES = ("summary.csv", "summary.png")

SETTINGS_VERSION = 3
FIRST_KEYS = {  # which every release has stored
    "": ("system", "solver", "trainer", "m", "N", "widths", "seed", "iterations", "epochs", "which", "resume"),
    "system": ("name",),
    "solver": ("name", "network"),
    "trainer": ("accelerator", "devices", "num_nodes", "precision", "threads"),
}
LATER_SYSTEM_KEYS = (
    *("stride", "trend", "time_axis", "missing", "inputs", "input_box", "reference_input", "periodic"),
    *("topology", "features", "rank", "sampling", "trajectory_axis"),
)
REMOVED_SOLVER_KEYS = ("state_weight",)  # which earlier releases stored


@dataclass(frozen=True)
class Recipe:
    """A run's settings, and the words that gave them. ``config_words`` name a user's config folder, if any.

    A job of a sweep is known again by the ``digests`` of its data, and has the defaults of its ``release`` of koopower.
    Versions 1 and 2 have neither.
    """

    settings: dict[str, Any]
    overrides: list[str] = field(default_factory=list)
    config_words: list[str] = field(default_factory=list)
    digests: dict[str, list[str]] | None = None
    release: str | None = None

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

    def holds_run(self) -> bool:
        """Whether koopower has stored the settings or the result of a job here."""
        return self.stored_overrides() is not None

    def has_trained(self) -> bool:
        return bool(existing(self.path, TRAINED_FILES)) or self.finished_result() is not None

    def require_unused(self) -> None:
        if self.holds_run():
            raise InputError(
                f"{self} already holds a run, which will not be overwritten. "
                f"Choose another hydra.run.dir, or continue that run with: {self.resume_command()}"
            )
        require_none(existing(self.path, RUN_FILES), "choose another hydra.run.dir")

    def require_own(self, names: tuple[str, ...]) -> None:
        """Refuse to go on with the run that is here, if something else has come to stand at one of these names."""
        claimed = self.settings_file.exists() or (self.path / "report.html").exists()
        require_none(foreign(self.path, names, claimed))

    def begin(self, recipe: Recipe, hydra_files: dict[str, str]) -> None:
        """Record the settings, from which moment the run can be resumed."""
        self.store_recipe(recipe)
        for name, text in hydra_files.items():
            write_atomically(self.path / ".hydra" / f"{name}.yaml", text)

    @contextmanager
    def taken_back_if_refused(self) -> Iterator[None]:
        """Leave an unused folder as it was found after a refusal, so that the corrected command can use it."""
        self.require_unused()
        with ExitStack() as made:
            for name in {Path(name).parent for name in START_FILES}:
                made.enter_context(provisional(self.path / name))
            try:
                yield
            except (InputError, OmegaConfBaseException):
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
        _require_keys(self.settings_file, recipe.settings)
        return replace(recipe, settings=_migrated(recipe.settings))

    def stored_recipe(self) -> Recipe | None:
        """Return the settings of the run that is here, if any. Its result has them too, should checkpoints/ be gone."""
        with suppress(InputError):
            return self.recipe()
        with suppress(InputError):
            if isinstance(result := self.result(), Result):
                return Recipe(_migrated(result.settings), result.overrides)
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
            _require_keys(self.result_file, result.settings)
        return result

    def finished_result(self) -> Result | None:
        """Return the result of a run that came to its end, converged or not."""
        result = self.result() if self.result_file.exists() else None
        return result if isinstance(result, Result) and result.finished else None

    def write_result(self, result: Result) -> None:
        write_result(self.result_file, result)

    def write_failure(self, error: BaseException, overrides: list[str]) -> bool:
        """Record a job that gave no model, unless that would replace a result that has one. Return whether it did."""
        with suppress(OSError, InputError):
            earlier = self.result() if self.result_file.exists() else None
            if not (self.model_file.exists() or isinstance(earlier, Result) or self.result_file.is_symlink()):
                write_result(self.result_file, FailedJob(str(error), isinstance(error, InputError), overrides))
                return True
        return False


def _migrated(settings: dict[str, Any]) -> dict[str, Any]:
    """Return stored settings in today's keys. Version 1 names no network, logger or callbacks."""
    solver = {key: value for key, value in settings["solver"].items() if key not in REMOVED_SOLVER_KEYS}
    return with_optional_groups(settings | {"solver": solver})


def _require_keys(path: Path, settings: dict[str, Any]) -> None:
    for group, keys in FIRST_KEYS.items():
        stored = settings[group] if group else settings
        for key in keys:
            if not isinstance(stored, dict) or key not in stored:
                raise damaged(path, f"its settings have no {f'{group}.{key}'.lstrip('.')}")
    for key in defaults("system", system_kind(settings["system"])):
        if key not in settings["system"] and key not in LATER_SYSTEM_KEYS:
            raise damaged(path, f"its settings have no system.{key}")
