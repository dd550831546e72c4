"""The errors of Hydra and OmegaConf, each as its cause and a remedy."""

import re

from koopower.defaults import choices, defaults
from koopower.errors import InputError
from koopower.phrases import listed, suggestion

GROUPS = ("system", "solver", "network")
OPEN_GROUPS = ("trainer", "optimizer", "logger", "callbacks")  # which take keys that conf/ does not list


def explained(error: Exception) -> InputError:
    """Return an error of Hydra or OmegaConf as its cause and a remedy."""
    text = str(error).strip() or repr(error)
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
    keys = [*defaults(), *GROUPS, "logger", "callbacks", "experiment"]
    keys += [f"trainer.{key}" for key in defaults()["trainer"]]
    for group in GROUPS:
        for option in choices(group):
            keys += [f"{group}.{key}" for key in defaults(group, option)]
    return keys
