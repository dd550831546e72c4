"""``python -m benchmarks.minibatch``: the time of a minibatch step of ``fast``, against that of its matrix products."""

import time
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch

from benchmarks.problems import PROBLEMS
from koopower.defaults import defaults
from koopower.networks.features import torch_threads
from koopower.pipeline import train
from koopower.training.settings import Extensions, Settings

STEPS, FITS = 200, 8


def bare_products(sizes: list[int], rows: int) -> Callable[[], None]:
    """Return the forward and backward products of a perceptron of these layer ``sizes``, into memory that is ready."""
    products = []
    for depth, (inputs, outputs) in enumerate(pairwise(sizes)):
        below, weights, above = torch.randn(rows, inputs), torch.randn(inputs, outputs), torch.randn(rows, outputs)
        products += [(below, weights), (below.T, above)]
        products += [(above, weights.T)] if depth else []
    results = [left @ right for left, right in products]

    def multiply() -> None:
        for (left, right), result in zip(products, results, strict=True):
            torch.mm(left, right, out=result)

    return multiply


class Stopwatch(pl.Callback):
    """Times each fit from its first batch to its last, with all that Lightning adds, and then the floor."""

    def __init__(self) -> None:
        self.steps: list[float] = []
        self.floors: list[float] = []

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        self.began = time.perf_counter()

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: Any, *_: Any) -> None:
        if not pl_module.fit_is_whole:
            return
        self.steps.append((time.perf_counter() - self.began) / STEPS)
        architecture = pl_module.network.architecture
        multiply = bare_products([architecture.inputs, *architecture.widths, architecture.outputs], pl_module.rows)
        with torch_threads(1):  # as in a step this small
            began = time.perf_counter()
            for _ in range(STEPS):
                multiply()
            self.floors.append((time.perf_counter() - began) / STEPS)


def main() -> None:
    problem, stopwatch = PROBLEMS["duffing"], Stopwatch()
    solver = defaults("solver", "fast") | {"ramp": 1, "patience": None, "lookahead": 0}
    keys = {"system": problem.config, "solver": solver, "epochs": STEPS, "iterations": FITS}
    settings = Settings.of(defaults() | keys)
    train(problem.dataset(0), settings, Extensions(callbacks=[stopwatch]))
    ratios = np.divide(stopwatch.steps, stopwatch.floors)
    step, floor = (1e3 * np.median(seconds) for seconds in (stopwatch.steps, stopwatch.floors))
    print(f"A step takes {step:.2f} ms, and its products {floor:.2f} ms.")
    print(f"That is {np.median(ratios):.2f} times the floor ({ratios.min():.2f} to {ratios.max():.2f} in {FITS} fits).")


if __name__ == "__main__":
    main()
