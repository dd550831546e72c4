"""The optimiser that serves every fit, and its learning rate."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from koopower.checks import one_of
from koopower.errors import InputError
from koopower.networks.soap import Soap
from koopower.training.settings import Solver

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
