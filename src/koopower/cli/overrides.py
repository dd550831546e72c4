"""Hydra's command-line grammar: quoting, parsing, and its errors as a cause and a remedy."""

import os
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser, create_functions
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from koopower.defaults import choices, defaults
from koopower.errors import InputError
from koopower.phrases import listed, suggestion

BARE_TEXT = re.compile(r"[\w./*+-]+", re.ASCII)
OTHER_TYPE = re.compile(r"[-+\d._e]+|null|true|false", re.IGNORECASE)  # Hydra would not read these as text
GRAMMAR = re.compile(r"[,()\[\]=~]")
UNUSUAL = re.compile(r"[^\x00-\x7f]|[()=~;&#<>'\"]")
CALL = re.compile(r"(\w+)\(")

GROUPS = ("system", "solver", "network")
LOGGING_GROUPS = ("logger", "callbacks")
OPEN_GROUPS = ("trainer", "optimizer", *LOGGING_GROUPS)  # which take keys that conf/ does not list


def quoted(key: str, value: object) -> str:
    """Return ``key=value`` for Hydra, with inner quotes if the value needs them."""
    return f"{key}={_literal(value)}"


def key_of(word: str) -> str:
    """Return the key of ``key=value`` or ``+key=value``."""
    return word.partition("=")[0].lstrip("+")


def without_interpolations(text: str) -> str:
    """Escape each ``${``, so that OmegaConf takes it for text."""
    return re.sub(r"(\\*)(\$\{)", r"\1\1\\\2", text)


def _literal(value: object) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_literal, value))}]"
    if value is None:
        return "null"
    text = str(value)
    mistakable = isinstance(value, str) and OTHER_TYPE.fullmatch(text)
    if BARE_TEXT.fullmatch(text) and not mistakable:
        return text
    # Backslashes count as escapes only before an interpolation, a quote or the end, and are doubled only there.
    text = without_interpolations(text)
    text = re.sub(r"(\\*)'", r"\1\1\\'", text)
    text = re.sub(r"(\\+)\Z", r"\1\1", text)
    return f"'{text}'"


def shell(words: list[str]) -> str:
    """Join words for a POSIX shell, in double quotes where those are as safe and easier to read."""
    return " ".join(map(_shell_word, words))


def _shell_word(word: str) -> str:
    expands = re.search(r'["$`\\!]', word)
    return f'"{word}"' if "'" in word and not expands else shlex.quote(word)


def forgiving(argument: str) -> str:
    """Quote a value that Hydra would stumble over, such as the name of the file ``données (1).csv``."""
    if re.match(r"\w[\w.]*\._target_=", argument):  # it is meant whether or not the key is there already
        argument = f"++{argument}"
    key, _, value = argument.partition("=")
    if argument.startswith("-") or not value or value[0] in "'\"" or "${" in value:
        return argument
    if GRAMMAR.search(value) and os.path.exists(os.path.expanduser(value)):
        return quoted(key, value)
    if UNUSUAL.search(value) and not _is_grammar(value):
        return quoted(key, value)
    return argument


def _is_grammar(value: str) -> bool:
    """Whether Hydra reads a value, or it starts as a list, a dict or a call such as sort(...) and is just mistyped."""
    call = CALL.match(value)
    if value[0] in "[{" or (call and call[1] in create_functions().definitions):
        return True
    try:
        OverridesParser.create().parse_overrides([f"key={value}"])
    except HydraException:
        return False
    return True


def parsed(arguments: list[str]) -> dict[str, Any]:
    """Return the value of each key, for a command that takes no sweeps."""
    with explaining():
        overrides = OverridesParser.create().parse_overrides([forgiving(argument) for argument in arguments])
    if swept := [override.input_line for override in overrides if override.is_sweep_override()]:
        raise InputError(f"{swept[0]} gives several values, but this command takes one. Write a list as [a,b].")
    return {override.key_or_group: override.value() for override in overrides}


@contextmanager
def explaining() -> Iterator[None]:
    """Raise an error of Hydra or OmegaConf as an ``InputError``, with its cause and a remedy."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise _explained(str(error).strip() or repr(error)) from None


def _explained(text: str) -> InputError:
    first_line = text.splitlines()[0]
    if found := re.search(r"Could not find '([\w/]+)/(.*)'", text):
        return _unknown_option(found[1], found[2], text)
    if found := re.search(r"Could not override '([^']*)'", text):
        return _unknown_key(found[1])
    if "Ambiguous value" in text or "requires --multirun" in text:
        return InputError(f"{first_line}. Add -m to sweep over the values, or write a list as 'key=[a,b]'.")
    if "does not support sweep type" in text:
        return InputError(
            "interval(...) needs a sweeper that picks values from it, such as hydra/sweeper=optuna. "
            "Install and choose one, or list the values with range(...)."
        )
    if "Additional config directory" in text:
        return InputError(f"{first_line}. Give -cd the folder that holds your system/ or solver/ files.")
    return InputError(
        f"The settings cannot be read: {first_line}. Write each as key=value, "
        "with inner quotes around unusual text, as in \"system.columns=['speed (m/s)']\"."
    )


def _unknown_option(group: str, name: str, text: str) -> InputError:
    # Hydra lists the options one to a line, and knows those in a user's own folder too.
    listing = re.search(r"Available options in .*\n((?:\t.*\n?)+)", text)
    options = listing[1].split() if listing else choices(group)
    remedy = f"Choose from: {listed(options, most=len(options))}." if options else "Check its name."
    return InputError(f"There is no {group} {name!r}.{suggestion(name, options)} {remedy}")


def _unknown_key(key: str) -> InputError:
    group, _, name = key.rpartition(".")
    options = choices(group) if group in GROUPS else []
    if owners := [option for option in options if name in defaults(group, option)]:
        return InputError(
            f"The chosen {group} has no key {key}. It belongs to {group}={listed(owners)}. "
            f"If the {group} is a file of your own, add the key with +{key}."
        )
    if key.partition(".")[0] in OPEN_GROUPS and not suggestion(name, defaults()["trainer"]):
        return InputError(f"There is no setting {key!r} yet. Add it with a plus, as in +{key}=...")
    return InputError(f"There is no setting {key!r}.{suggestion(key, _all_keys())} Add --help to list the settings.")


def _all_keys() -> list[str]:
    keys = [*defaults(), *GROUPS, *LOGGING_GROUPS, "experiment", "variant"]
    keys += [f"trainer.{key}" for key in defaults()["trainer"]]
    for group in GROUPS:
        for option in choices(group):
            keys += [f"{group}.{key}" for key in defaults(group, option)]
    return keys
