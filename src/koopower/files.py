"""Files that are written whole or not at all, and JSON with a format version, to and from typed records."""

import json
import math
import os
import shutil
import stat
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import cattrs
import numpy as np
from numpy import ndarray

from koopower.errors import InputError


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace ``path`` in one step: a crash or a full disk leaves the old file, never part of the new one.

    As when a file is written in place, it keeps its permissions, and a link to it stays a link.
    """
    data = content.encode("utf-8", "replace") if isinstance(content, str) else content
    if path.exists() and not path.is_file():  # a pipe or a device takes the bytes, and must not be replaced
        path.write_bytes(data)
        return
    path = Path(os.path.realpath(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    replaces = path.exists()
    try:
        with open(partial, "xb", opener=_open_privately if replaces else None) as file:
            if replaces:
                _copy_permissions(path, partial)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _open_privately(name: str, flags: int) -> int:
    return os.open(name, flags, stat.S_IRUSR | stat.S_IWUSR)


def _copy_permissions(old: Path, new: Path) -> None:
    """Where the group cannot be kept, its permissions would go to other people, so the file stays private."""
    wanted, found = old.stat(), new.stat()
    with suppress(OSError):  # some file systems have no permissions to set
        if found.st_gid != wanted.st_gid:
            os.chown(new, -1, wanted.st_gid)
        shutil.copystat(old, new)  # with any access control list
        if found.st_uid != wanted.st_uid:
            os.chown(new, wanted.st_uid, -1)


def discard_partial_files(folder: Path) -> None:
    """Remove what a killed process left of the files that it was writing."""
    name = f".{'[0-9a-f]' * 32}.partial"
    for partial in [*folder.glob(name), *folder.glob(f"checkpoints/{name}"), *folder.glob(f"figures/{name}")]:
        partial.unlink(missing_ok=True)


def plain(value: Any) -> Any:
    """Return ``value`` in JSON's types: complex numbers as [re, im], and non-finite ones as None."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, complex):
        return plain([value.real, value.imag])
    return None if isinstance(value, float) and not math.isfinite(value) else value


def untyped(value: Any) -> Any:
    """Return a NumPy scalar or array, a pandas index or a tuple of such as Python's own numbers and lists."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return [untyped(item) for item in value] if isinstance(value, list | tuple) else value


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_atomically(path, json.dumps(plain(content), indent=1, allow_nan=False) + "\n")


def read_json(path: Path, newest: int) -> dict[str, Any]:
    """Read a versioned JSON file, of a format version up to ``newest``."""
    try:
        content = json.loads(path.read_bytes())
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Give the folder of a koopower run.") from None
    except (OSError, ValueError) as error:
        raise damaged(path, error) from None
    check_version(path, content, newest)
    return dict(content)


def check_version(path: Path, content: object, newest: int) -> None:
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int) or version < 1:
        raise damaged(path, "it has no format version")
    if version > newest:
        raise InputError(f"{path} has format version {version}; this koopower reads up to {newest}. Upgrade koopower.")


def damaged(path: Path, cause: object) -> InputError:
    reason = str(cause).partition("\n")[0][:200]
    return InputError(
        f"{path} is damaged, or is not a koopower file ({reason}). Restore it from a copy, or train again."
    )


Record = TypeVar("Record")


def decoded(record: type[Record], stored: object) -> Record:
    """Return the dataclass that ``plain(asdict(...))`` turned into ``stored``, or raise a TypeError or ValueError.

    Unknown keys are skipped and a missing one takes its field's default, since releases add keys to a format.
    """
    try:
        return _DECODER.structure(stored, record)
    except KeyError as error:
        raise ValueError(f"it has no {error.args[0]}") from None
    except AttributeError as error:  # something else stands in the place of a dict
        raise TypeError(error) from None


def _real(stored: Any, _: object = None) -> float:
    return math.nan if stored is None else float(stored)  # strict JSON has no NaN


def _complex(stored: Any, _: object) -> complex:
    real, imag = stored
    return complex(_real(real), _real(imag))


def _array(stored: Any, _: object) -> ndarray:
    if not isinstance(stored, ndarray | list):
        raise TypeError(f"it has {stored!r} in place of an array")
    return np.asarray(stored)


_DECODER = cattrs.Converter(detailed_validation=False)
_DECODER.register_structure_hook(float, _real)
_DECODER.register_structure_hook(complex, _complex)
_DECODER.register_structure_hook(ndarray, _array)
