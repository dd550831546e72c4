"""The LightningModule: one ``fit`` regresses the network onto frozen targets."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from koopower.networks.features import Network
from koopower.networks.perceptron import Workspace
from koopower.training.settings import Solver
from koopower.training.shard import Shard
from koopower.training.soap import Soap

Targets = Callable[[Tensor, Tensor], Tensor]
Step = list[tuple[Tensor | slice, Tensor]]
WARM_UP_STEPS = 20
STEPS_PER_CALL = 25
WIDE = 128


class Halted(Exception):
    """A fit was given up, because a stop was asked for or the loss is not finite."""

    def __init__(self, status: str) -> None:
        self.status = status


@dataclass(frozen=True)
class Lesson:
    """The sized iterable that one Lightning epoch runs over. Each item is a list of optimiser steps.

    A step is a list of chunks of (inputs, targets) whose gradients add up. Inputs that are streamed are given by
    their slice of the shard.
    """

    items: Callable[[], Iterator[list[Step]]]
    length: int
    epochs: int
    steps: int
    rows: int  # of one step, over all processes

    def __iter__(self) -> Iterator[list[Step]]:
        return self.items()

    def __len__(self) -> int:
        return self.length


@torch.no_grad()
def full_batch(shard: Shard, targets: Targets, epochs: int) -> Lesson:
    """Each epoch is one step on all pairs."""
    step: Step = [
        (states if shard.cached else slice(i * shard.rows, (i + 1) * shard.rows), targets(states, successors))
        for i, (states, successors) in enumerate(shard.chunks())
    ]
    return Lesson(lambda: iter([[step]]), 1, epochs, epochs, shard.total)


@torch.no_grad()
def minibatches(shard: Shard, targets: Targets, steps: int, size: int, rng: np.random.Generator) -> Lesson:
    """One epoch of ``steps`` random batches, handed over in groups because each call through Lightning has a cost."""
    local = max(1, size * len(shard) // shard.total)
    known = torch.cat([targets(*chunk) for chunk in shard.chunks()]) if len(shard) < steps * local else None

    @torch.no_grad()
    def batch() -> Step:
        indices = rng.integers(len(shard), size=local)
        states, successors = shard.take(indices)
        return [(states, targets(states, successors) if known is None else known[torch.from_numpy(indices)])]

    starts = range(0, steps, STEPS_PER_CALL)
    return Lesson(
        lambda: ([batch() for _ in range(min(STEPS_PER_CALL, steps - i))] for i in starts), len(starts), 1, steps, size
    )


class Regression(pl.LightningModule):
    """Least squares by manual optimisation: the network gives its own gradient, which is summed over processes."""

    shard: Shard
    lesson: Lesson

    def __init__(self, network: Network, solver: Solver, stop_requested: Callable[[], bool]) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.network, self.solver, self.stop_requested = network, solver, stop_requested
        self.weights: list[Tensor] = list(network.parameters())
        self.loss, self.peak_rate, self.steps_done = math.nan, 0.0, 0
        # One optimiser serves every fit, so that its running moments carry over from one iteration to the next.
        self.optimizer: torch.optim.Optimizer | None = None
        # Each weight moves by about the learning rate, so a layer with very many inputs needs a smaller one.
        fan_in = len(self.weights[0]) - 1 if self.weights else 0
        slowed = solver.network == "trunk" and fan_in > WIDE
        groups = [{"params": self.weights[:1], "share": WIDE / 4 / fan_in}] if slowed else []
        groups.append({"params": self.weights[len(groups) :], "share": 1.0})
        if solver.optimizer == "soap":
            self.optimizer = Soap(groups, solver.learning_rate, solver.betas)
        elif solver.optimizer == "adamw":
            self.optimizer = torch.optim.AdamW(groups, solver.learning_rate, solver.betas, weight_decay=0, fused=True)

    def configure_optimizers(self) -> torch.optim.Optimizer | None:
        return self.optimizer

    def transfer_batch_to_device(self, batch: list[Step], device: torch.device, dataloader_idx: int) -> list[Step]:
        return batch  # a shard makes its tensors on the device

    def prepare(self, shard: Shard, lesson: Lesson, peak_rate: float, warm_up: bool) -> None:
        self.warm_up = warm_up
        self.shard, self.lesson, self.peak_rate, self.steps_done = shard, lesson, peak_rate, 0

    def on_train_start(self) -> None:
        self.work = Workspace(self.weights)
        for weights in self.weights:
            weights.grad = self.work.gradients[weights]

    def training_step(self, batch: list[Step], batch_idx: int) -> None:
        assert self.optimizer is not None
        for step in batch:
            message = self.work.message.zero_()
            for inputs, targets in step:
                states = self.shard.take(inputs)[0] if isinstance(inputs, slice) else inputs
                message[-2].add_(self.network.accumulate(states, targets, 1 / self.lesson.rows, self.work))
            # The gradients, the loss and the stop flag cross between processes in one message.
            if self.stop_requested():
                message[-1] = 1
            self.loss, stop = self.shard.reduce(message)[-2:].tolist()
            if stop or not math.isfinite(self.loss):
                raise Halted("interrupted" if stop else "failed")
            for group in self.optimizer.param_groups:
                group["lr"] = group["share"] * self._rate()
            self.optimizer.step()
            self.steps_done += 1

    def _rate(self) -> float:
        """The rate falls along half a cosine by the share ``anneal``, and a fit that starts afresh warms up."""
        done, steps, anneal = self.steps_done, self.lesson.steps, self.solver.anneal
        warm = min(1, (done + 1) / min(WARM_UP_STEPS, steps / 4)) if self.warm_up else 1
        return self.peak_rate * warm * (1 - anneal * (1 - math.cos(math.pi * done / steps)) / 2)
