"""Who may write into a folder: one command at a time, and only over what koopower itself wrote.

A run or a sweep takes a folder only if nothing stands at any name that it may write. Once it has stored its settings
there, those names are its own. Other files in the folder are never touched.
"""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from koopower.errors import InputError
from koopower.phrases import listed

LOCK_FILE = ".koopower.lock"
# Later commands add these to a folder, so they are known by their content, which every release has given this form.
SIGNATURES = {
    "report.html": rb"(?s)\s*<!DOCTYPE html>.*?Content-Security-Policy.*?<title>Koopman modes of ",
    "summary.csv": rb"run,(.*,)?status,iterations,seconds,residual,",
    "control.csv": rb"(?s)time,[^\n]*,cost\n.*,,\n\Z",
}


class FolderInUse(InputError):
    """Another command has the folder's lock."""


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Have the folder to oneself. The operating system holds the lock, so it ends with its process."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder: that of a run or a sweep, or a new one.")
    lock = FileLock(folder.absolute() / LOCK_FILE, blocking=False)
    with provisional(folder), ExitStack() as held:
        try:
            held.enter_context(lock)
        except Timeout:
            raise FolderInUse(
                f"{folder} is in use by another koopower command. Wait until that has ended, or choose another folder."
            ) from None
        try:
            yield
        finally:
            with suppress(OSError):  # Windows cannot remove an open file, and one that stays locks nothing
                os.unlink(lock.lock_file)


@contextmanager
def provisional(folder: Path) -> Iterator[None]:
    """Afterwards, remove this folder and those above it, as far as they are new and empty."""
    new = [path.absolute() for path in (folder, *folder.parents) if not path.exists()]
    try:
        yield
    finally:
        for path in new:
            with suppress(OSError):
                path.rmdir()


def existing(folder: Path, names: Iterable[str]) -> list[Path]:
    """Return what stands at these names or globs in a folder, a link that leads nowhere included."""
    paths = (path for name in names for path in (sorted(folder.glob(name)) if "*" in name else [folder / name]))
    return [path for path in paths if os.path.lexists(path)]


def foreign(folder: Path, names: Iterable[str], claimed: bool) -> list[Path]:
    """Return what koopower did not write of the files at these names. ``claimed`` says that the names are its own."""
    return [path for path in existing(folder, names) if not (claimed and _could_be_own(path))]


def foreign_of_pair(folder: Path, table: str, picture: str) -> list[Path]:
    """The same for a table and its picture, which is koopower's if the table beside it is."""
    return foreign(folder, [table, picture], claimed=_could_be_own(folder / table))


def require_none(obstacles: list[Path], remedy: str = "") -> None:
    if obstacles:
        raise InputError(
            f"This command would overwrite what koopower did not write: {listed(obstacles)}. "
            f"Move or rename that{f', or {remedy}' if remedy else ''}."
        )


def _could_be_own(path: Path) -> bool:
    """koopower makes no links, and writing through one would change a file elsewhere."""
    if path.is_symlink() or not path.is_file():
        return False
    return path.name not in SIGNATURES or re.match(SIGNATURES[path.name], path.read_bytes()) is not None
