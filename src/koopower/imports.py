"""Import the function or class that a user names in a setting. No stored file may ever lead here."""

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from koopower.errors import InputError
from koopower.phrases import listed


def split_target(target: str) -> tuple[str, str]:
    """Return the file or module of file.py:name, package.module:name or package.module.name, and the name in it."""
    home, _, name = target.rpartition(":" if ":" in target else ".")
    return home, name


def import_callable(key: str, target: object) -> Callable[..., Any]:
    """Return what ``target``, the value of the setting ``key``, names as file.py:name or package.module:name."""
    home, name = split_target(str(target))
    if not home:
        raise InputError(f"{key}={target} names no function. Give file.py:function or package.module:function.")
    try:
        module = _import_file(Path(home)) if home.endswith(".py") else _import_module(home)
    except Exception as error:
        raise InputError(f"{key}: {home} cannot be imported ({error!r}). Check its path and its code.") from error
    found = getattr(module, name, None)
    if not callable(found):
        others = [label for label, value in vars(module).items() if inspect.isfunction(value) or inspect.isclass(value)]
        raise InputError(f"{home} has no function {name!r}. Set {key} to one of: {listed(others)}.")
    return found


def _import_file(path: Path) -> ModuleType:
    path = path.expanduser().resolve()
    search_also(path.parent)
    spec = importlib.util.spec_from_file_location(f"_custom_{path.stem}", path)
    assert spec is not None and spec.loader is not None  # as for every name that ends in .py
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _import_module(name: str) -> ModuleType:
    search_also(Path.cwd())
    return importlib.import_module(name)


def search_also(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
