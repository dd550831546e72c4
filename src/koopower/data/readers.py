"""From paths to tables: finds the files, and picks a reader by each one's ending."""

import bz2
import glob
import gzip
import lzma
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from koopower.data.containers import read_hdf5, read_matlab, read_npz
from koopower.data.layout import find_header
from koopower.data.options import Options
from koopower.data.table import Table, as_table
from koopower.data.text import read_text
from koopower.errors import InputError, listed
from koopower.files import natural
from koopower.limits import MAX_FILE_BYTES, require_memory

Format = Callable[[Path, Options], list[Table]]  # the seam of the formats
MAPPED = (".npy",)  # which are never read whole, and so have no limit of size
_OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_STREAM = "Save it as .npy, which is read in chunks."


def find_files(patterns: Any, setting: str = "system.path") -> list[Path]:
    """Return the files that a path, a glob or a list of them names, with run2 before run10."""
    if not patterns:
        raise InputError(f"No file was given. Set {setting}, as in {setting}=recording.csv.")
    files: list[Path] = []
    for pattern in patterns if isinstance(patterns, list | tuple) else [patterns]:
        path = Path(str(pattern)).expanduser()
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give its files as a glob, as in \"{setting}='{path}/*.csv'\".")
        found = [str(path)] if path.exists() else glob.glob(str(path), recursive=True)
        if not found:
            raise InputError(
                f"{path} does not exist, and matches no file. Check {setting}; it is read from {Path.cwd()}."
            )
        files += map(Path, sorted(found, key=natural))
    return files


def read_tables(patterns: Any, options: Options, setting: str = "system.path") -> list[Table]:
    return [table for path in find_files(patterns, setting) for table in _read(path, options)]


def _read(path: Path, options: Options) -> list[Table]:
    ending = path.suffix.lower()
    if ending in (".pkl", ".pickle", ".pt", ".pth", ".joblib"):
        raise InputError(f"{path.name} is a pickle, which can run code and is never read. Save it as .npy or .csv.")
    try:
        if ending not in MAPPED:
            _check_size(path, path.stat().st_size)
        return FORMATS.get(ending, _read_text)(path, options)
    except InputError:
        raise
    except ImportError:
        raise InputError(
            f"Reading {path.name} needs the formats extra. In koopower's folder, run: pip install '.[formats]'"
        ) from None
    except Exception as error:  # each library has errors of its own for a damaged file
        cause = (
            "it holds pickled objects, which are never read" if re.search("pickle|Python obj", str(error)) else error
        )
        raise InputError(f"{path} cannot be read: {cause}. Save it again, as plain numbers.") from error


def _check_size(path: Path, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"{path.name} is over the limit of {MAX_FILE_BYTES // 2**30} GiB for its format. {_STREAM}")
    require_memory(5 * size, f"Reading {path.name}", _STREAM)


def _content(path: Path) -> bytes:
    if path.suffix.lower() not in _OPENERS:
        return path.read_bytes()
    parts: list[bytes] = []
    with _OPENERS[path.suffix.lower()](path, "rb") as file:
        while part := file.read(2**26):
            parts.append(part)
            _check_size(path, sum(map(len, parts)))
    return b"".join(parts)


def _read_excel(path: Path, key: str | None) -> list[Table]:
    sheets = pd.read_excel(path, sheet_name=None, header=None)
    filled = [name for name, sheet in sheets.items() if len(sheet.dropna(how="all")) > 2]
    if key is None and len(filled) == 1:
        (key,) = filled
    if key not in sheets:
        raise InputError(f"{path.name} needs a sheet to be chosen. Set system.key to one of: {listed(sheets)}.")
    sheet = sheets[key].dropna(how="all", axis=1)
    used = sheet.dropna(how="all").iloc[:200]
    rows = [["" if pd.isna(cell) else str(cell).strip() for cell in row] for row in used.itertuples(index=False)]
    start, names = find_header(path.name, rows)
    first = int(used.index[start])
    body = sheet.iloc[first:].reset_index(drop=True).infer_objects().set_axis(range(sheet.shape[1]), axis=1)
    return [Table(path.name, body, names, lambda row: f"row {first + row + 1}")]


def _read_npy(path: Path, options: Options) -> list[Table]:
    return [as_table(np.lib.format.open_memmap(path, mode="r"), path.name)]


def _read_parquet(path: Path, options: Options) -> list[Table]:
    return [as_table(pd.read_parquet(path), path.name)]


def _read_text(path: Path, options: Options) -> list[Table]:
    rereadable = path.is_file() and path.suffix.lower() not in _OPENERS
    dialect = options.separator, options.decimal, options.encoding
    return [read_text(path.name, _content(path), *dialect, path if rereadable else None)]


def _by_key(read: Callable[[Path, str | None], list[Table]]) -> Format:
    """Return the format of a container, from which ``system.key`` picks."""
    return lambda path, options: read(path, None if options.key is None else str(options.key))


# By ending; any other file is read as text. A new format is one more line here.
FORMATS: dict[str, Format] = {
    ".npy": _read_npy,
    ".npz": _by_key(read_npz),
    ".mat": _by_key(read_matlab),
    **dict.fromkeys([".h5", ".hdf5", ".hdf"], _by_key(read_hdf5)),
    **dict.fromkeys([".parquet", ".pq"], _read_parquet),
    **dict.fromkeys([".xlsx", ".xlsm", ".xls"], _by_key(_read_excel)),
}
