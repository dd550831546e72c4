"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of Shampoo's preconditioner."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

REFRESH_STEPS = 40
MAX_SIDE = 256


class Soap(torch.optim.Optimizer):
    """SOAP for matrices. A side longer than MAX_SIDE is not rotated, so the cost is linear in the state's dimension.

    On layers this small a step is bound by the number of torch calls, so this makes as few as it can.
    """

    def __init__(self, parameters: Iterable[Any], lr: float, betas: tuple[float, float]) -> None:
        super().__init__(parameters, {"lr": lr, "betas": betas})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> None:  # type: ignore[override]
        if closure is not None:
            closure()
        for group, weights in ((one, layer) for one in self.param_groups for layer in one["params"]):
            first, second = group["betas"]
            gradient, state = weights.grad, self.state[weights]
            if not state:
                state.update(steps=0, mean=torch.zeros_like(weights), square=torch.zeros_like(weights))
            steps = state["steps"] = state["steps"] + 1
            for side, factor in (("left", gradient), ("right", gradient.T)):
                if len(factor) <= MAX_SIDE:
                    _track(state, side, factor, second, refresh=steps < 5 or steps % REFRESH_STEPS == 0)
            left, right = state.get("left_basis"), state.get("right_basis")
            both = torch.stack([gradient, state["mean"].lerp_(gradient, 1 - first)])
            both = both if left is None else left.T @ both
            rotated, update = both if right is None else both @ right
            update.div_(state["square"].lerp_(rotated.square_(), 1 - second).sqrt().add_(1e-10))
            # Just after a change of basis the second moments belong to other directions, and the ratio can be huge.
            correction = math.sqrt(1 - second**steps) / (1 - first**steps)
            update.clamp_(-1 / correction, 1 / correction)
            update = update if right is None else update @ right.T
            weights.add_(update if left is None else left @ update, alpha=-group["lr"] * correction)


def _track(state: dict[str, Any], side: str, factor: Tensor, beta: float, refresh: bool) -> None:
    """Update the running covariance of one side of the gradient and, if ``refresh``, its eigenbasis."""
    if side not in state:
        state[side] = factor.new_zeros(len(factor), len(factor))
    covariance = state[side].addmm_(factor, factor.T, beta=beta, alpha=1 - beta)
    if refresh and torch.isfinite(covariance).all():
        state[f"{side}_basis"] = torch.linalg.eigh(covariance.double())[1].to(factor.dtype).contiguous()
