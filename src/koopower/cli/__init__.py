"""The commands. Each imports what it needs only when it runs, so that ``--help`` and ``inspect`` start at once."""

import sys
from collections.abc import Callable
from importlib import import_module
from typing import NoReturn

from koopower.cli.parser import build_parser
from koopower.errors import InputError

# Each command is the function of its name in this module.
MODULES = {
    "analyze": "analyzing",
    "inspect": "inspection",
    "forecast": "forecasting",
    "control": "controlling",
    "report": "redrawing",
    "summarize": "sweep",
}


def train(arguments: list[str] | None = None) -> NoReturn:
    """``python train.py`` and ``koopower train``."""
    from koopower.cli.launch import launch

    _exit(lambda: launch(sys.argv[1:] if arguments is None else arguments))


def main() -> NoReturn:
    if sys.argv[1:2] == ["train"]:
        train(sys.argv[2:])
    parser = build_parser()
    known, later_words = parser.parse_known_args()
    values = vars(known)
    if later_words:  # argparse gives up on the words once an option has come between them
        if "words" not in values or any(word.startswith("-") for word in later_words):
            parser.error(f"unrecognized arguments: {' '.join(later_words)}")
        values["words"] = [*values["words"], *later_words]
    command = values.pop("command")
    _exit(lambda: getattr(import_module(f"koopower.cli.{MODULES[command]}"), command)(**values))


def _exit(command: Callable[[], int]) -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a terminal may lack λ
    try:
        sys.exit(command())
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        print(f"Error: {error}. Free some space or check the folder, then run again or resume.", file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
