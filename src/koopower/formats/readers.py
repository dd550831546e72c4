"""From paths to tables: finds the files, and the format of each."""

import glob
import os
import re
from pathlib import Path
from typing import Any

from koopower.errors import InputError
from koopower.formats import (
    delimited,
    excel,
    foreign,
    hdf5,
    instruments,
    matlab,
    molecular,
    netcdf,
    npy,
    npz,
    parquet,
    simulators,
    wav,
)
from koopower.formats.base import DataFile, Format
from koopower.formats.options import Options
from koopower.formats.table import Table
from koopower.phrases import natural

# The first that recognises a file reads it. A new format is one more name here.
BINARY_FORMATS: list[Format] = [molecular, npy, npz, matlab, netcdf, hdf5, parquet, excel, wav, foreign]
TEXT_FORMATS: list[Format] = [*simulators.DIALECTS, *instruments.DIALECTS, delimited]


def find_files(patterns: Any, setting: str = "system.path") -> list[Path]:
    """Return the files that a path, a glob or a list of them names, with run2 before run10."""
    if not patterns:
        raise InputError(f"No file was given. Set {setting}, as in {setting}=recording.csv.")
    files: list[Path] = []
    for pattern in patterns if isinstance(patterns, list | tuple) else [patterns]:
        path = Path(str(pattern)).expanduser()
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give its files as a glob, as in \"{setting}='{path}/*.csv'\".")
        found = [str(match) for match in _matches(Path(), path.parts) if not match.is_dir()]
        if not found:
            raise InputError(
                f"{path} does not exist, and matches no file. Check {setting}; it is read from {Path.cwd()}."
            )
        files += map(Path, sorted(set(found), key=natural))
    return files


def _matches(folder: Path, parts: tuple[str, ...]) -> list[Path]:
    """Expand a glob part by part. A name that exists stands for itself, and so do brackets that match nothing else."""
    if not parts:
        return [folder]
    part, *rest = parts
    if os.path.exists(folder / part):
        names = [part]
    elif part == "**":
        names = [".", *glob.glob(part, root_dir=folder, recursive=True)]
    else:
        names = glob.glob(part, root_dir=folder) or glob.glob(part.replace("[", "[[]"), root_dir=folder)
    return [match for name in names for match in _matches(folder / name, tuple(rest))]


def read_tables(patterns: Any, options: Options, setting: str = "system.path") -> list[Table]:
    return [table for path in find_files(patterns, setting) for table in read_file(DataFile(path, options))]


def read_file(file: DataFile) -> list[Table]:
    try:
        return next(kind for kind in (*BINARY_FORMATS, *TEXT_FORMATS) if kind.recognizes(file)).read(file)
    except InputError:
        raise
    except ImportError:
        raise InputError(
            f"Reading {file.name} needs the formats extra. In koopower's folder, run: pip install '.[formats]'"
        ) from None
    except Exception as error:  # each library has errors of its own for a damaged file
        pickled = re.search("pickle|Python obj", str(error))
        cause = "it holds pickled objects, which are never read" if pickled else str(error).rstrip(". ")
        raise InputError(f"{file.path} cannot be read: {cause}. Save it again, as plain numbers.") from error
