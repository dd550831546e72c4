"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of Shampoo's preconditioner."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam

FIRST_STEPS = 5  # until which the eigenbases are taken anew at every step
TRACK_STEPS = 4
REFRESH_STEPS = 40
MAX_SIDE = 256


class Soap(torch.optim.Optimizer):
    """A side longer than MAX_SIDE is not rotated, so the cost is linear in the state's dimension.

    On layers this small a step is bound by the number of torch calls, so this makes as few as it can: both of Adam's
    moments are kept in the eigenbasis and updated for all layers at once, and the covariances see only some steps.
    """

    def __init__(self, parameters: Iterable[Any], lr: float, betas: tuple[float, float]) -> None:
        super().__init__(parameters, {"lr": lr, "betas": betas})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> None:  # type: ignore[override]
        if closure is not None:
            closure()
        for group in self.param_groups:
            layers = group["params"]
            states = [self.state[layer] for layer in layers]
            gradients = [_as_matrix(layer.grad) for layer in layers]
            rotated = [_observe(*one, group["betas"][1]) for one in zip(states, gradients, strict=True)]
            for layer, state, update in zip(layers, states, _adam(states, rotated, *group["betas"]), strict=True):
                # Just after a change of basis the second moments belong to other directions, and the ratio can be huge.
                layer.add_(_from_eigenbasis(state, update.clamp_(-1, 1)).view_as(layer), alpha=group["lr"])


def _adam(states: list[dict[str, Any]], gradients: list[Tensor], first: float, second: float) -> list[Tensor]:
    """Update Adam's moments, and return its steps at a rate of 1. Its fused kernel does all layers in one call."""
    updates = [torch.zeros_like(gradient) for gradient in gradients]
    means, squares = ([state[key] for state in states] for key in ("rotated_mean", "square"))
    steps_before = torch.full([len(states)], states[0]["steps"] - 1.0, device=updates[0].device).unbind()
    options: dict[str, Any] = {"lr": 1.0, "beta1": first, "beta2": second, "eps": 1e-10, "weight_decay": 0.0}
    adam(updates, gradients, means, squares, [], [*steps_before], fused=True, amsgrad=False, maximize=False, **options)
    return updates


def _as_matrix(gradient: Tensor) -> Tensor:
    """A bias becomes one column, and a convolution's kernel one row for each output channel."""
    return gradient if gradient.ndim == 2 else torch.atleast_1d(gradient).unsqueeze(-1).flatten(1)


def _observe(state: dict[str, Any], gradient: Tensor, beta: float) -> Tensor:
    """Update the covariances of both sides of the gradient and their eigenbases, as due, and return it in those."""
    if not state:
        state.update(steps=0, rotated_mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    steps = state["steps"] = state["steps"] + 1
    if steps < FIRST_STEPS or steps % TRACK_STEPS == 0:
        both = {"left": gradient, "right": gradient.T}
        sides = {side: factor for side, factor in both.items() if len(factor) <= MAX_SIDE}
        kept = beta**TRACK_STEPS
        for side, factor in sides.items():
            if side not in state:
                state[side] = factor.new_zeros(len(factor), len(factor))
            state[side].addmm_(factor, factor.T, beta=kept, alpha=1 - kept)
        if (steps < FIRST_STEPS or steps % REFRESH_STEPS == 0) and all(state[side].isfinite().all() for side in sides):
            mean = _from_eigenbasis(state, state["rotated_mean"])
            for side in sides:
                state[f"{side}_basis"] = torch.linalg.eigh(state[side].double())[1].to(gradient.dtype).contiguous()
            state["rotated_mean"] = _to_eigenbasis(state, mean)
    return _to_eigenbasis(state, gradient)


def _to_eigenbasis(state: dict[str, Any], matrix: Tensor) -> Tensor:
    matrix = state["left_basis"].T.mm(matrix) if "left_basis" in state else matrix
    return matrix.mm(state["right_basis"]) if "right_basis" in state else matrix


def _from_eigenbasis(state: dict[str, Any], matrix: Tensor) -> Tensor:
    matrix = state["left_basis"].mm(matrix) if "left_basis" in state else matrix
    return matrix.mm(state["right_basis"].T) if "right_basis" in state else matrix
