"""The run folder, and the guard that keeps one run from overwriting another."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from koopower.cli.overrides import quoted, shell
from koopower.errors import InputError
from koopower.files import damaged, read_json, write_atomically, write_json

RESULT_VERSION = 1
SETTINGS_VERSION = 1
FINISHED = ("converged", "not_converged")


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.result_file = path / "result.json"
        self.model_file = path / "model.safetensors"
        self.checkpoint = path / "checkpoints" / "last.ckpt"
        self.settings_file = path / "checkpoints" / "settings.json"
        self.pairs_file = path / "checkpoints" / "pairs.npz"
        self._begun: list[Path] = []

    def __str__(self) -> str:
        return str(self.path.relative_to(Path.cwd()) if self.path.is_relative_to(Path.cwd()) else self.path)

    def resume_command(self) -> str:
        return f"koopower train {shell([quoted('resume', str(self))])}"

    def require_unused(self) -> None:
        if any(path.exists() for path in (self.result_file, self.model_file, self.settings_file)):
            raise InputError(
                f"{self} already holds a run, which will not be overwritten. "
                f"Choose another hydra.run.dir, or continue that run with: {self.resume_command()}"
            )

    def begin(self, config: dict[str, Any], overrides: list[str], hydra_files: dict[str, str]) -> None:
        """Record the settings, from which moment the run can be resumed."""
        self.store_settings(config, overrides)
        self._begun = [self.settings_file, self.pairs_file]
        for name, text in hydra_files.items():
            self._begun.append(self.path / ".hydra" / f"{name}.yaml")
            write_atomically(self._begun[-1], text)

    def abandon(self) -> None:
        """Take back what ``begin`` wrote, after a refusal, so that the corrected command can use the folder."""
        if self.checkpoint.exists():
            return
        for path in self._begun + list(self.path.glob("tensorboard/events.*")) * bool(self._begun):
            path.unlink(missing_ok=True)
        for folder in (self.path / ".hydra", self.path / "tensorboard", self.checkpoint.parent, self.path):
            with suppress(OSError):
                folder.rmdir()

    def store_settings(self, config: dict[str, Any], overrides: list[str]) -> None:
        write_json(self.settings_file, {"format_version": SETTINGS_VERSION, "settings": config, "overrides": overrides})

    def settings(self) -> tuple[dict[str, Any], list[str]]:
        stored = read_json(self.settings_file, SETTINGS_VERSION)
        if not isinstance(stored.get("settings"), dict) or not {"system", "solver", "trainer"} <= set(
            stored["settings"]
        ):
            raise damaged(self.settings_file, "it has no settings")
        return stored["settings"], stored.get("overrides", [])

    def result(self) -> dict[str, Any]:
        result = read_json(self.result_file, RESULT_VERSION)
        if missing := {"status", "modes", "overrides", "iterations", "seconds"} - set(result):
            raise damaged(self.result_file, f"it has no {min(missing)}")
        return result

    def finished(self) -> bool:
        return self.result_file.exists() and self.result()["status"] in FINISHED

    def write_result(self, result: dict[str, Any]) -> None:
        write_json(self.result_file, {"format_version": RESULT_VERSION, **result})

    def write_failure(self, error: BaseException, overrides: list[str]) -> None:
        """Record a job that gave no model, unless that would replace a result that has one."""
        with suppress(OSError):
            if not self.model_file.exists():
                empty = {
                    "status": "failed",
                    "iterations": 0,
                    "seconds": 0.0,
                    "pairs": 0,
                    "modes": [],
                    "warnings": [str(error)],
                }
                self.write_result(
                    empty | {"error": str(error), "bad_input": isinstance(error, InputError), "overrides": overrides}
                )


def report(folder: Path) -> int:
    """``koopower report``."""
    from koopower.report.page import write_report

    result = RunFolder(folder).result()
    if not result["modes"]:
        raise InputError(f"The run in {folder} failed before it had modes: {result.get('error')}")
    print(write_report(folder, result, redraw=False))
    return 0
