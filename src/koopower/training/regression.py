"""The LightningModule: one ``fit`` regresses the network onto frozen targets, by one optimiser for all fits."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from koopower.checks import one_of
from koopower.errors import InputError, Status
from koopower.networks.features import Features, Workspace
from koopower.networks.soap import Soap
from koopower.training.datamodule import Step
from koopower.training.settings import Solver, TrainerSettings
from koopower.training.trainer import sum_over_processes

WARM_UP_STEPS = 20
LEAST_DECAY = 0.01

OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "adamw": partial(torch.optim.AdamW, weight_decay=0, fused=True),
    "soap": Soap,
}


def build_optimizer(
    groups: list[dict[str, Any]], solver: Solver, own: Callable[..., torch.optim.Optimizer] | None
) -> torch.optim.Optimizer:
    """Return the solver's optimiser, or the user's ``own``. Arguments bound to that one stay as they are."""
    factory = own or OPTIMIZERS[one_of("solver.optimizer", solver.optimizer, OPTIMIZERS)]
    try:
        unbound = set(inspect.signature(factory).parameters) - set(getattr(factory, "keywords", ()))
        offered = {"lr": solver.learning_rate, "betas": solver.betas}
        optimizer = factory(groups, **{name: value for name, value in offered.items() if name in unbound})
    except (TypeError, ValueError) as error:
        raise InputError(f"The optimiser cannot be built: {error}. Check the keys under optimizer.") from error
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise InputError(f"optimizer._target_ gave a {type(optimizer).__name__}. Name a torch.optim.Optimizer.")
    return optimizer


@dataclass(frozen=True)
class Schedule:
    """The learning rate in one fit of ``steps`` steps, as a share of the optimiser's own."""

    solver: Solver
    iteration: int
    steps: int
    warm_up: bool

    def __call__(self, done: int) -> float:
        """The peak decays from fit to fit, and within a fit the rate falls along half a cosine."""
        peak = max(self.solver.decay ** (self.iteration - 1), LEAST_DECAY)
        warmth = min(1, (done + 1) / min(WARM_UP_STEPS, self.steps / 4)) if self.warm_up else 1
        fall = (1 - math.cos(math.pi * done / self.steps)) / 2
        return peak * warmth * (1 - self.solver.anneal * fall)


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
        settings: TrainerSettings,
        stop_requested: Callable[[], bool],
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.network = network
        self.optimizer = optimizer
        self.settings = settings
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
        if self.settings.clip:
            self.clip_gradients(self.trainer.optimizers[0], self.settings.clip, self.settings.clip_by)
        return self.loss
