"""The commands, their arguments and their help.

Each imports what it needs only when it runs, so that ``--help`` and ``inspect`` start at once.
"""

import argparse
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import NoReturn

import koopower
from koopower.errors import InputError

# Each command is the function of its name in this module.
MODULES = {
    "analyze": "inspection",
    "inspect": "inspection",
    "forecast": "forecasting",
    "control": "controlling",
    "report": "reporting",
    "summarize": "sweep",
}


def train(arguments: list[str] | None = None) -> NoReturn:
    """``python train.py`` and ``koopower train``."""
    from koopower.cli.launch import launch

    with exit_on_error():
        sys.exit(launch(sys.argv[1:] if arguments is None else arguments))


def main() -> NoReturn:
    if sys.argv[1:2] == ["train"]:
        train(sys.argv[2:])
    parser = _parser()
    known, later_words = parser.parse_known_args()
    values = vars(known)
    if later_words:  # argparse gives up on the words once an option has come between them
        if "words" not in values or any(word.startswith("-") for word in later_words):
            parser.error(f"unrecognized arguments: {' '.join(later_words)}")
        values["words"] = [*values["words"], *later_words]
    command = values.pop("command")
    with exit_on_error():
        sys.exit(getattr(import_module(f"koopower.cli.{MODULES[command]}"), command)(**values))


@contextmanager
def exit_on_error() -> Iterator[None]:
    """End the process with a message and a status, for an error that is the user's to mend."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a terminal may lack λ
    try:
        yield
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        print(f"Error: {error}. Free some space or check the folder, then run again or resume.", file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="koopower", description=koopower.__doc__)
    parser.add_argument("--version", action="version", version=koopower.__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    analyze = commands.add_parser("analyze", help="find the periods and timescales of a recording, with nothing to set")
    analyze.add_argument(
        "words", nargs="+", metavar="FILE [KEY=VALUE]", help="files, and keys such as dt=0.01, m=5 or inputs=force"
    )

    commands.add_parser("train", help="learn modes, as in: koopower train system=duffing solver=fast")

    inspect = commands.add_parser("inspect", help="show how a recording is read, and suggest a training command")
    inspect.add_argument("words", nargs="+", metavar="FILE [KEY=VALUE]", help="files, and keys such as system.lag=5")

    _add_forecast(commands.add_parser("forecast", help="continue a recording with a trained model, as CSV"))
    _add_control(commands.add_parser("control", help="steer a run's simulator to a target with its model"))
    commands.add_parser("report", help="redraw a run's figures and report.html").add_argument("folder", type=Path)
    _add_summarize(commands.add_parser("summarize", help="tabulate and plot the runs of a sweep"))
    return parser


def _add_summarize(summarize: argparse.ArgumentParser) -> None:
    summarize.add_argument("folder", type=Path)
    summarize.add_argument("--x", metavar="KEY", help="the swept key along the axis (default: that with most values)")
    summarize.add_argument(
        "--y", action="append", default=[], metavar="COLUMN", help="what to plot; repeat for more (default: the errors)"
    )
    summarize.add_argument("--by", metavar="KEY", help="the swept key that has a line for each value")


def _add_forecast(forecast: argparse.ArgumentParser) -> None:
    forecast.add_argument("run", type=Path, help="a run folder or a model file")
    forecast.add_argument(
        "words", nargs="*", metavar="FILE [KEY=VALUE]", help="the history; by default the run's recording"
    )
    forecast.add_argument("--steps", type=int, help="how many steps of the model (default: 20, or as the inputs last)")
    forecast.add_argument("--inputs", type=Path, metavar="FILE", help="the inputs, from the history's last row on")
    forecast.add_argument(
        "--interval", type=float, nargs="?", const=0.9, metavar="LEVEL", help="add columns for a band (default: 0.9)"
    )
    forecast.add_argument("--output", "-o", type=Path, help="a CSV or .nc file (default: standard output)")


def _add_control(control: argparse.ArgumentParser) -> None:
    control.add_argument("run", type=Path, help="the folder of a run on a simulator with inputs")
    control.add_argument("words", nargs="*", metavar="KEY=VALUE", help="the names of your own simulator and network")
    control.add_argument("--start", type=_numbers, required=True, help="the first state, as in 3.1,0")
    control.add_argument("--target", type=_numbers, required=True, help="the state to reach and hold")
    control.add_argument("--steps", type=int, default=120, help="how many steps to simulate (default: 120)")
    control.add_argument("--horizon", type=int, default=40, help="how many steps to plan (default: 40)")
    control.add_argument("--state-cost", type=_numbers, help="for each column (default: by its range in training)")
    control.add_argument("--input-cost", type=_numbers, help="for each input (default: small, by its range)")
    control._negative_number_matcher = re.compile(r"-\.?\d")  # or "--start -1,0" would be taken for two options


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.strip("[]()").split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not numbers with commas between them, as in 3.1,0") from None
