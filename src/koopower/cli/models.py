"""A stored model in a command: loading it, and telling its doubts."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from koopower.cli.overrides import parsed
from koopower.cli.user_code import FACTORY_KEY
from koopower.imports import import_callable
from koopower.model.koopman import KoopmanModel, load


def load_named(run: Path, words: list[str]) -> tuple[KoopmanModel, list[str]]:
    """Return the model, with the user's network if the words name one, and the other words."""
    own = [word for word in words if word.lstrip("+").startswith(("network=", "network."))]
    factory = parsed(own).get(FACTORY_KEY)
    model = load(run, network=import_callable(FACTORY_KEY, factory) if factory else None)
    return model, [word for word in words if word not in own]


@contextmanager
def printed_warnings() -> Iterator[None]:
    """Print each warning once, in the manner of the command line."""
    with warnings.catch_warnings(record=True, action="always") as doubts:
        yield
    for message in dict.fromkeys(str(doubt.message) for doubt in doubts or []):
        print(f"Warning: {message}", file=sys.stderr)
