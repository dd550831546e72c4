"""Hydra's command-line grammar: quoting, parsing, and its errors in our words."""

import re
import shlex
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from koopower.defaults import choices, defaults
from koopower.errors import InputError, listed, suggestion


def quoted(key: str, value: object) -> str:
    """Return ``key=value`` for Hydra, with inner quotes if the value needs them."""
    text = str(value)
    if isinstance(value, list):
        return f"{key}=[{','.join(quoted('', item)[1:] for item in value)}]"
    if re.fullmatch(r"[\w./*+-]+", text, re.ASCII) and not (
        isinstance(value, str) and re.fullmatch(r"[-+\d._e]+|null|true|false", text, re.I)
    ):
        return f"{key}={text}"
    escaped = re.sub(r"(\\*)(\$\{)", r"\1\1\\\2", text)  # or OmegaConf would take it for an interpolation
    return f"{key}='" + re.sub(r"(\\*)('|$)", lambda found: found[1] * 2 + ("\\'" if found[2] else ""), escaped) + "'"


def shell(words: list[str]) -> str:
    """Join words for a POSIX shell, in double quotes where those are as safe and easier to read."""
    return " ".join(
        f'"{word}"' if "'" in word and not re.search(r'["$`\\!]', word) else shlex.quote(word) for word in words
    )


def forgiving(argument: str) -> str:
    """Quote a value that Hydra would stumble over, such as the name of the file ``données (1).csv``."""
    key, equals, value = argument.partition("=")
    if not equals or argument.startswith("-") or not value or value[0] in "'\"" or "${" in value:
        return argument
    if re.search(r"[,()\[\]=~]", value) and len(value) < 1000 and Path(value).expanduser().exists():
        return quoted(key, value)
    if (
        value[0] not in "[{"
        and not re.match(r"(range|choice|glob)\(", value)
        and re.search(r"[^\x00-\x7f]|[()=~;&#<>'\"]", value)
    ):
        return quoted(key, value)
    return argument


def parsed(arguments: list[str]) -> dict[str, Any]:
    try:
        overrides = OverridesParser.create().parse_overrides([forgiving(argument) for argument in arguments])
    except HydraException as error:
        raise explained(error) from None
    if swept := [override.input_line for override in overrides if override.is_sweep_override()]:
        raise InputError(f"{swept[0]} gives several values, but this command takes one. Write a list as [a,b].")
    return {override.key_or_group: _unquoted(override.value()) for override in overrides}


def _unquoted(value: Any) -> Any:
    return [_unquoted(item) for item in value] if isinstance(value, list) else getattr(value, "text", value)


def explained(error: Exception) -> InputError:
    text = str(error).strip()
    if found := re.search(r"Could not find '(system|solver|experiment)/(.*)'", text):
        group, options = found[1], choices(found[1])
        return InputError(
            f"There is no {group} {found[2]!r}.{suggestion(found[2], options)} Choose from: {listed(options)}."
        )
    if found := re.search(r"Could not override '([^']*)'", text):
        group, _, name = found[1].rpartition(".")
        owners = (
            [one for one in choices(group) if name in defaults(group, one)] if group in ("system", "solver") else []
        )
        if owners:
            return InputError(f"The chosen {group} has no key {found[1]}. It belongs to {group}={listed(owners)}.")
        keys = [*defaults(), "system", "solver", "experiment", *(f"trainer.{key}" for key in defaults()["trainer"])]
        keys += [
            f"{group}.{key}" for group in ("system", "solver") for one in choices(group) for key in defaults(group, one)
        ]
        return InputError(
            f"There is no setting {found[1]!r}.{suggestion(found[1], keys)} Add --help to list the settings."
        )
    if "Ambiguous value" in text:
        return InputError(f"{text.splitlines()[0]}. Add -m to sweep over the values, or write a list as 'key=[a,b]'.")
    return InputError(
        f"The settings cannot be read: {text.splitlines()[0] if text else repr(error)}. Write each as key=value, "
        "with inner quotes around unusual text, as in \"system.columns=['speed (m/s)']\"."
    )


def absolute_paths(value: object) -> list[str]:
    """Return one path, or a list of them, as a list that means the same from any folder."""
    return [str(Path(str(path)).expanduser().absolute()) for path in (value if isinstance(value, list) else [value])]
