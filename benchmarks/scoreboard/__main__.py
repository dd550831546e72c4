"""``make score``: fit fresh problems of every family, and print how each family fares."""

import argparse
import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from itertools import product, repeat
from pathlib import Path

import numpy as np

from benchmarks.scoreboard.families import FAMILIES
from benchmarks.scoreboard.scoring import Trial, run_trial
from koopower.report.tables import aligned

HEADINGS = [
    "family",
    "problems solved",
    "modes found",
    "resolved",
    "median error",
    "false resolved",
    "coverage",
    "CPU seconds",
]


def row(title: str, trials: list[Trial]) -> list[str]:
    scores = [trial.score for trial in trials]
    errors = [error for score in scores for error in score.errors]
    return [
        title,
        f"{sum(score.solved for score in scores)}/{len(scores)}",
        _share([found for score in scores for found in score.found]),
        _share([resolved for score in scores for resolved in score.resolved]),
        f"{np.median(errors):.2g}" if errors else "-",
        str(sum(score.false_resolved for score in scores)),
        _share([covered for score in scores for covered in score.covered]),
        f"{np.mean([trial.cpu_seconds for trial in trials]):.1f}",
    ]


def table(trials: list[Trial]) -> str:
    """Return a row for each family, and then the totals without sensor noise, with it, and of all."""
    groups: dict[str, list[Trial]] = {}
    for trial in trials:
        groups.setdefault(trial.family, []).append(trial)
    for trial in trials:
        total = "all with sensor noise" if FAMILIES[trial.family].has_sensor_noise else "all without sensor noise"
        groups.setdefault(total, []).append(trial)
    groups["all"] = trials
    return aligned([HEADINGS, *(row(title, group) for title, group in groups.items())])


def _share(flags: list[bool]) -> str:
    return f"{np.mean(flags):.0%}" if flags else "-"


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scoreboard", description=__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES), metavar="FAMILY")
    parser.add_argument("--seed", type=int, default=0, help="the first seed; develop below 1000, and report from there")
    parser.add_argument("--problems", type=int, default=5, help="in each family")
    parser.add_argument("--solver", default="fast")
    parser.add_argument("--workers", type=int, default=2, help="processes, of one thread each")
    parser.add_argument("--output", type=Path, default=Path("outputs/scoreboard.json"))
    return parser.parse_args()


def main() -> None:
    options = _options()
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    families, seeds = zip(*product(options.families, range(options.seed, options.seed + options.problems)), strict=True)
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        trials = list(pool.map(run_trial, families, seeds, repeat(options.solver)))
    options.output.parent.mkdir(parents=True, exist_ok=True)
    options.output.write_text(json.dumps([asdict(trial) for trial in trials], indent=1))
    print(f"{table(trials)}\nEach trial: {options.output}")


if __name__ == "__main__":
    main()
