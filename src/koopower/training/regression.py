"""The LightningModule: one ``fit`` regresses the network onto frozen targets."""

import math
from collections.abc import Callable
from functools import partial

import pytorch_lightning as pl
import torch
from torch import Tensor

from koopower.errors import Status
from koopower.networks.features import Features, Workspace
from koopower.training.datamodule import Step
from koopower.training.optimizers import Schedule
from koopower.training.runtime import sum_over_processes
from koopower.training.trainer import Clip


class Halted(Exception):
    """A fit was given up, because a signal or a callback asked for a stop, or the loss is not finite."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Regression(pl.LightningModule):
    """Least squares by manual optimisation: the network gives its own gradient, which is summed over processes.

    One optimiser serves every fit, so that its running moments carry over from one iteration to the next.
    """

    schedule: Schedule
    rows: int

    def __init__(
        self,
        network: Features,
        optimizer: torch.optim.Optimizer | None,
        clip: Clip | None,
        stop_requested: Callable[[], bool],
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.network = network
        self.optimizer = optimizer
        self.clip = clip
        self.stop_requested = stop_requested
        self.loss = math.nan
        self.steps_done = 0

    def configure_optimizers(self) -> torch.optim.Optimizer | None:
        return self.optimizer

    def prepare(self, schedule: Schedule, rows: int) -> None:
        """Set the learning rate of the next fit, and the number of pairs in each of its steps."""
        self.schedule, self.rows, self.steps_done = schedule, rows, 0

    @property
    def fit_is_whole(self) -> bool:
        """False if a callback has cut the fit short."""
        return self.steps_done == self.schedule.steps

    def on_train_start(self) -> None:
        self.network.train()
        self.work = Workspace([weights for weights in self.network.parameters() if weights.requires_grad])

    def training_step(self, batch: list[Step], batch_idx: int) -> Tensor:
        optimizer = self.optimizers()
        assert not isinstance(optimizer, list)
        for step in batch:
            rate = optimizer.defaults["lr"] * self.schedule(self.steps_done)
            for group in optimizer.param_groups:
                group["lr"] = group["share"] * rate
            optimizer.step(closure=partial(self._differentiate, step))
            self.steps_done += 1
        return self.work.message[-2].clone()

    def validation_step(self, batch: object, batch_idx: int) -> None:
        """The QR callback validates. Lightning's loop runs so that other callbacks see each iteration's end."""

    def _differentiate(self, step: Step) -> float:
        """Set the gradients of one step, and return its loss."""
        # The gradients, the loss and the request to stop cross between processes in one message.
        message = self.work.message.zero_()
        for inputs, targets in step():
            message[-2].add_(self.network.accumulate(inputs, targets, 1 / self.rows, self.work))
        if self.stop_requested():
            message[-1] = 1
        self.loss, stop = sum_over_processes(message, self.trainer)[-2:].tolist()
        if stop:
            raise Halted(Status.INTERRUPTED)
        if not math.isfinite(self.loss):
            raise Halted(Status.FAILED)

        for weights, gradient in self.work.gradients.items():
            weights.grad = gradient
        if self.clip is not None:
            self.clip(list(self.work.gradients))
        return self.loss
