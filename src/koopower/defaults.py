"""Where ``conf/`` is. It states every default once, for the command line and the estimator alike."""

from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from koopower.checks import one_of

_PACKAGE = Path(__file__).resolve().parent
# A wheel carries a copy inside the package; a checkout has it at the top level.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"


def choices(group: str) -> list[str]:
    """Return the options of a config group, such as ``solver``."""
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def defaults(group: str | None = None, name: str = "train") -> dict[str, Any]:
    """Return one config file as plain values: ``train.yaml``, or the option ``name`` of ``group``."""
    folder = CONF
    if group is not None:
        folder, name = CONF / group, one_of(group, name, choices(group))
    return deepcopy(_parsed((folder / f"{name}.yaml").read_text(encoding="utf-8")))


@cache
def _parsed(text: str) -> dict[str, Any]:
    """Parsing takes as long as a step of a small fit, and a command asks for the same file many times."""
    return dict(yaml.safe_load(text))


def with_optional_groups(config: dict[str, Any]) -> dict[str, Any]:
    """Give settings that name no network, logger or callbacks the options that ``train.yaml`` chooses."""
    chosen = {group: name for entry in defaults()["defaults"][1:] for group, name in entry.items()}
    missing = [group for group in ("network", "logger", "callbacks") if group not in config]
    return config | {group: defaults(group, chosen[group]) for group in missing}


def setting_in_force(config: dict[str, Any], key: str) -> Any:
    """Return a top-level setting. Where it is null, the solver's value stands, or else the system's."""
    return next((part[key] for part in (config, config["solver"], config["system"]) if part.get(key) is not None), None)
