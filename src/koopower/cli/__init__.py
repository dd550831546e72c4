"""The commands. Each imports what it needs only when it runs, so that ``--help`` and ``inspect`` start at once."""

import argparse
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import NoReturn

import koopower
from koopower.errors import InputError

# Each command is the function of its name in this module.
MODULES = {
    "analyze": "analyzing",
    "inspect": "inspection",
    "forecast": "forecasting",
    "report": "reporting",
    "summarize": "sweep",
}


def train(arguments: list[str] | None = None) -> NoReturn:
    """``python train.py`` and ``koopower train``."""
    from koopower.cli.launch import launch

    _exit(lambda: launch(sys.argv[1:] if arguments is None else arguments))


def main() -> NoReturn:
    if sys.argv[1:2] == ["train"]:
        train(sys.argv[2:])
    parser = argparse.ArgumentParser(prog="koopower", description=koopower.__doc__)
    parser.add_argument("--version", action="version", version=koopower.__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    analyze = commands.add_parser("analyze", help="find the periods and timescales of a recording, with nothing to set")
    analyze.add_argument("words", nargs="+", metavar="FILE [KEY=VALUE]", help="files, and keys such as dt=0.01 or m=5")

    commands.add_parser("train", help="learn modes, as in: koopower train system=duffing solver=fast")

    inspect = commands.add_parser("inspect", help="show how a recording is read, and suggest a training command")
    inspect.add_argument("words", nargs="+", metavar="FILE [KEY=VALUE]", help="files, and keys such as system.lag=5")

    forecast = commands.add_parser("forecast", help="continue a recording with a trained model, as CSV")
    forecast.add_argument("run", type=Path, help="a run folder or a model file")
    forecast.add_argument(
        "words", nargs="*", metavar="FILE [KEY=VALUE]", help="the history; by default the run's recording"
    )
    forecast.add_argument("--steps", type=int, default=20, help="how many steps of the model (default: 20)")
    forecast.add_argument("--output", "-o", type=Path, help="the file to write (default: standard output)")

    commands.add_parser("report", help="write a run's report.html again").add_argument("folder", type=Path)
    commands.add_parser("summarize", help="tabulate and plot the runs of a sweep").add_argument("folder", type=Path)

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
