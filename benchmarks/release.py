"""``python -m benchmarks.release``: the same commands in this checkout and in another, turn by turn."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import koopower
from benchmarks.problems import PROBLEMS, Estimate
from koopower.report.tables import aligned

HERE = Path(__file__).parents[1]
HEADINGS = ["case", "checkout", "error", "worst error", "residual", "training s", "command s", "peak MiB", "warned"]


@dataclass(frozen=True)
class Case:
    """The words of a command, and any more that only this checkout is given. ``problem`` scores the model."""

    problem: str
    words: str
    own_words: str = ""


CASES = {
    "adamw": Case("duffing", "system=duffing"),
    "fast": Case("duffing", "system=duffing solver=fast"),
    "adaptive": Case("duffing", "system=duffing solver=fast", "system.sampling=adaptive"),
    "precise": Case("duffing", "experiment=duffing_precise"),
    "tanh": Case("tanh", "system=tanh solver=fast"),
    "slow_manifold": Case("slow_manifold", "system=slow_manifold solver=fast"),
    "prinz": Case("prinz", "system=prinz solver=fast"),
    "duffing_100k": Case("duffing", "system=duffing solver=fast N=100000"),
    "sines_100": Case("sines_100", "system=duffing_sines solver=fast"),
    "sines_1000": Case("sines_1000", "system=duffing_sines solver=fast system.features=1000"),
}


@dataclass(frozen=True)
class Run:
    error: float
    residual: float
    training: float
    command: float
    mebibytes: float
    warned_of_growth: bool


def run(checkout: Path, words: str, problem_name: str, seed: int) -> Run:
    """Train in a process of its own, and score the stored model, which this checkout reads whichever wrote it."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "train.py", *words.split(), f"seed={seed}", f"hydra.run.dir={folder}/run"]
        environment = os.environ | {"PYTHONPATH": str(checkout / "src")}
        started = time.perf_counter()
        process = subprocess.Popen(
            command, cwd=checkout, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        if status:
            raise SystemExit(f"{' '.join(command)} failed in {checkout}. Run it there to see why.")
        result, model = json.loads(Path(folder, "run/result.json").read_text()), koopower.load(Path(folder, "run"))
    problem = PROBLEMS[problem_name]
    estimate = Estimate(model.eigenvalues, model.eigenfunctions, result["seconds"])
    return Run(
        error=problem.score(problem, estimate, problem.dataset(seed))["error"],
        residual=max(mode.residual for mode in model.modes),
        training=result["seconds"],
        command=seconds,
        mebibytes=usage.ru_maxrss / 1024,
        warned_of_growth=any("grows" in warning for warning in result["warnings"]),
    )


def row(name: str, checkout: str, runs: list[Run]) -> list[str]:
    """The figures are medians over the seeds."""
    error, residual, training, command, memory, _ = np.median([[*vars(one).values()] for one in runs], axis=0)
    figures = error, max(one.error for one in runs), residual, training, command, memory
    warned = f"{sum(one.warned_of_growth for one in runs)}/{len(runs)}"
    return [name, checkout, *(f"{figure:.3g}" for figure in figures), warned]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.release", description=__doc__)
    parser.add_argument("--other", type=Path, help="the checkout to compare with; without it, only this one is run")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(5)))
    options = parser.parse_args()
    lines = [HEADINGS]
    for name in options.cases:
        case = CASES[name]
        commands = {"this": (HERE, f"{case.words} {case.own_words}")}
        commands |= {"other": (options.other.absolute(), case.words)} if options.other else {}
        turns = [[run(*command, case.problem, seed) for command in commands.values()] for seed in options.seeds]
        lines += [row(name, checkout, [*runs]) for checkout, *runs in zip(commands, *turns, strict=True)]
        print(*lines[-len(commands) :], sep="\n", file=sys.stderr)
    print(aligned(lines))


if __name__ == "__main__":
    main()
