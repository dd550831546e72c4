"""The guard on a file that the user names as a command's output."""

import os
from pathlib import Path

from koopower.cli.folder import CONTROL_FILES, RUN_FILES, SUMMARY_FILES, SWEEP_FILES, SWEEP_RECORD, RunFolder
from koopower.cli.inputs import input_files, moved_names
from koopower.cli.ownership import LOCK_FILE, existing
from koopower.errors import InputError

# Loggers and callbacks choose their own names in these folders.
OF_A_RUN = (*RUN_FILES, *CONTROL_FILES, LOCK_FILE, "checkpoints/*", "csv/version_*/*")
OF_A_SWEEP = (*SWEEP_FILES, *SUMMARY_FILES, LOCK_FILE)


def require_harmless(output: Path | None, run: Path, read: list[Path]) -> None:
    """Refuse an output that is, by any name or link, an input of this command or of its run, or a file of any run.

    ``run`` is the folder or the model file that the user named, and ``read`` are the files that the command reads.
    """
    if output is None:
        return
    folders = [RunFolder(path) for path in ([run] if run.is_dir() else [run.parent, run.resolve().parent])]
    recipes = [recipe for folder in folders if (recipe := folder.stored_recipe())]
    protected = {
        "an input of this command": [run, *read],
        "an input of the run": [file for recipe in recipes for file in input_files(recipe.settings)],
        "a file of the run": [file for one in folders if one.holds_run() for file in existing(one.path, OF_A_RUN)],
    }
    for role, files in protected.items():
        if output.exists() and any(file.exists() and output.samefile(file) for file in files):
            raise _refusal(output, role)
    if output.exists() and any(Path(output.name).match(name) for one in recipes for name in moved_names(one.settings)):
        raise _refusal(output, "named like an input of the run that has since been moved")
    for path in (Path(os.path.abspath(output)), Path(os.path.realpath(output))):
        if stored := _stored_role(path):
            raise _refusal(output, stored)


def _stored_role(path: Path) -> str | None:
    """A name that a run or a sweep keeps for itself counts even before the file is there."""
    for folder in path.parents:
        name = path.relative_to(folder)
        if _is_among(name, OF_A_RUN) and RunFolder(folder).holds_run():
            return f"a file of the run in {folder}"
        if _is_among(name, OF_A_SWEEP) and (folder / SWEEP_RECORD).exists():
            return f"a file of the sweep in {folder}"
    return "a model" if path.suffix == ".safetensors" and path.exists() else None


def _is_among(name: Path, patterns: tuple[str, ...]) -> bool:
    return any(Path("/", name).match(f"/{pattern}") for pattern in patterns)


def _refusal(output: Path, role: str) -> InputError:
    return InputError(f"{output} is {role}, and will not be overwritten. Choose another --output.")
