"""One method on one problem, in a process of its own so that peak memory is its own."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import psutil

from benchmarks.methods import METHODS, reference_budget
from benchmarks.problems import PROBLEMS
from koopower import InputError

TUNING_SEED = 100


@contextmanager
def peak_memory(found: dict[str, Any]) -> Iterator[None]:
    """Record the largest resident size of the process, sampled every 20 ms."""
    done, process = threading.Event(), psutil.Process()
    found["MiB"] = process.memory_info().rss / 2**20

    def watch() -> None:
        while not done.wait(0.02):
            found["MiB"] = max(found["MiB"], process.memory_info().rss / 2**20)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


def run(name: str, method: str, seeds: int, changes: dict[str, Any]) -> list[dict[str, Any]]:
    """Tune against the true answer on one seed, then return a row for each of ``seeds`` others."""
    problem = PROBLEMS[name]
    if method == "reference":
        return [{"seconds": reference_budget(problem)} for _ in range(3)]
    fit, grid = METHODS[method]
    warnings.simplefilter("ignore")

    def once(dataset: Any, seed: int, settings: dict[str, Any]) -> dict[str, Any]:
        row: dict[str, Any] = {"seed": seed, "settings": settings}
        try:
            with peak_memory(row):
                estimate = fit(problem, dataset, seed, **settings)
            row |= {"seconds": estimate.seconds} | {
                key: float(value) for key, value in problem.score(problem, estimate, dataset).items()
            }
        except (InputError, ValueError, RuntimeError, np.linalg.LinAlgError) as error:
            row |= {"seconds": np.nan, "error": np.inf, "failure": str(error)}
        return row

    chosen = grid[0]
    if len(grid) > 1:
        dataset = problem.dataset(TUNING_SEED)
        tried = [once(dataset, TUNING_SEED, settings) for settings in grid]
        # Of the settings within a tenth of the best error, the quickest is taken.
        least = min(row["error"] for row in tried)
        chosen = min((row for row in tried if row["error"] <= 1.1 * least), key=lambda row: row["seconds"])["settings"]
    return [once(problem.dataset(seed), seed, chosen | changes) for seed in range(seeds)]
