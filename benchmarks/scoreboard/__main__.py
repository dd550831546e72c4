"""``make score``: fit fresh problems with default settings, and print how each family fares beside a plain rival."""

import argparse
import json
import multiprocessing
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from functools import partial
from pathlib import Path

import yaml
from tqdm import tqdm

from benchmarks.scoreboard.public import RECORDINGS
from benchmarks.scoreboard.tables import comparison, summary
from benchmarks.scoreboard.trials import CHOICES, GROUPS, Setup, Trial, run_trials, warm_up


def problems(words: Sequence[str], each: int, first_seed: int, data: Path | None) -> list[tuple[str, int]]:
    """Return (family, seed) for words such as "sink", "plants" or "exact=400", which shares 400 among a group.

    A family belongs to the first word that names it. A recording is one problem, and none if its file is absent.
    """
    counts: dict[str, int] = {}
    for word in words:
        name, _, total = word.partition("=")
        if name not in CHOICES:
            raise ValueError(f"There is no family or group {name!r}. Choose from: {', '.join(CHOICES)}.")
        members = [family for family in CHOICES[name] if family not in counts]
        for place, family in enumerate(members):
            counts[family] = len(range(place, int(total), len(members))) if total else each
        if name in RECORDINGS and not (data and (data / name).exists()):
            raise ValueError(f"{name} was not found. Give the folder that holds it as --data.")
    for file in RECORDINGS.keys() & counts.keys():
        counts[file] = min(counts[file], 1) if data and (data / file).exists() else 0
    return [(family, first_seed + offset) for family, count in counts.items() for offset in range(count)]


def write(trials: Sequence[Trial], path: Path) -> None:
    """Write a JSON list, with a trial on each line."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("[\n" + ",\n".join(json.dumps(asdict(trial)) for trial in trials) + "\n]\n")


def read(path: Path) -> list[Trial]:
    return [Trial(**trial) for trial in json.loads(path.read_text())]


def main(arguments: Sequence[str] | None = None) -> int:
    """Return the exit status: 1 if koopower crashed on a problem, or if a compared row is worse."""
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.compare:
        rows = comparison(*map(read, options.compare))
        if rows.empty:
            parser.error("The two files have no family in common. Run the scoreboard with the same --families.")
        worse = (rows.change == "WORSE").sum()
        print(f"{rows.to_string(index=False)}\n{worse} of {len(rows)} rows are worse beyond their spread.")
        return int(worse > 0)

    trials = read(options.show) if options.show else _run(parser, options)
    print(summary(trials))
    return int(any(trial.failure for trial in trials if trial.method == "koopower"))


def _run(parser: argparse.ArgumentParser, options: argparse.Namespace) -> list[Trial]:
    """The file is written after each problem, so that a run that is stopped keeps what it has."""
    if options.data and not options.data.is_dir():
        parser.error(f"--data {options.data} is no folder. Give the one that holds the recordings.")
    try:
        chosen = problems(options.families, options.problems, options.seed, options.data)
    except ValueError as error:
        parser.error(str(error))
    if not chosen:
        parser.error("No problem was chosen. Give --problems of at least 1, or --data for the recordings.")
    settings = {key: yaml.safe_load(value) for key, _, value in (word.partition("=") for word in options.set)}
    setup = Setup(settings, options.data, options.rivals)
    trials: list[Trial] = []
    for more in tqdm(_results(chosen, setup, options.workers), total=len(chosen), disable=None, leave=False):
        trials += more
        write(trials, options.output)
    print(f"Each trial: {options.output}\n")
    return trials


def _results(chosen: list[tuple[str, int]], setup: Setup, workers: int) -> Iterator[list[Trial]]:
    work = partial(run_trials, setup=setup), *zip(*chosen, strict=True)
    if workers == 1:
        warm_up()
        yield from map(*work)
    else:
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), warm_up) as pool:
            yield from pool.map(*work)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scoreboard", description=__doc__)
    add = parser.add_argument
    groups = f"families, or the groups {', '.join(GROUPS)} and exact; NAME=N draws N problems from it in all"
    add("--families", nargs="+", default=list(GROUPS), metavar="NAME", help=groups)
    add("--problems", type=int, default=4, help="in each family")
    add("--seed", type=int, default=0, help="the first seed; develop below 1000, and report from there")
    add("--data", type=Path, metavar="FOLDER", help="also score the public recordings in this folder")
    add("--set", nargs="+", default=[], metavar="KEY=VALUE", help="parameters of the estimator, for every problem")
    add("--no-rivals", dest="rivals", action="store_false")
    add("--workers", type=int, default=2, help="processes, of one thread each")
    add("--output", type=Path, default=Path("outputs/scoreboard.json"))
    add("--show", type=Path, metavar="JSON", help="print the tables of an earlier run")
    add("--compare", type=Path, nargs=2, metavar=("BEFORE", "AFTER"), help="print two earlier runs side by side")
    return parser


if __name__ == "__main__":
    sys.exit(main())
