"""A network that sees each state several steps on, as a learned flow carries it there.

If h is an eigenfunction, so is h∘Fᵏ, and if h only nearly is, h∘Fᵏ is k power steps nearer. No network could draw
the windings of a basin's edge as finely as the flow does.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

from koopower.networks.features import Architecture, Features
from koopower.networks.flow import SUBSTEPS, Flow

CHUNK_STATES = 2048  # half as many as in NumPy stay in the cache, since torch does not work in place
STATES_PER_THREAD = 2000  # with fewer, threads mostly wait for each other in Python


class Advance(nn.Module):
    """Takes (n, d) encoded states so many ``steps`` along a Flow, and standardises them again."""

    inner: Tensor
    outer: Tensor
    center: Tensor
    scale: Tensor

    def __init__(self, dimension: int, units: int, steps: int) -> None:
        super().__init__()
        self.units, self.steps = units, steps
        self.register_buffer("inner", torch.zeros(units, dimension + 1, dtype=torch.float64))
        self.register_buffer("outer", torch.zeros(dimension, units + dimension + 1, dtype=torch.float64))
        self.register_buffer("center", torch.zeros(dimension, dtype=torch.float64))
        self.register_buffer("scale", torch.ones((), dtype=torch.float64))

    @classmethod
    def of(cls, flow: Flow, steps: int, center: ndarray, scale: float) -> Self:
        advance = cls(len(flow.outer), len(flow.inner), steps)
        for name, values in {**vars(flow), "center": center, "scale": scale}.items():
            advance.get_buffer(name).copy_(torch.as_tensor(values))
        return advance

    @property
    def flow(self) -> Flow:
        return Flow(self.inner.numpy(), self.outer.numpy())

    def forward(self, inputs: Tensor) -> Tensor:
        if torch.jit.is_tracing():  # a trace would fix the number of chunks
            return self._integrated(inputs)
        if not torch.is_grad_enabled():
            with suppress(RuntimeError, TypeError):  # a tensor under vmap, or on another device, has no array
                return (torch.from_numpy(self._shared_out(inputs.detach().numpy())) - self.center) / self.scale
        return torch.cat([self._integrated(chunk) for chunk in inputs.split(CHUNK_STATES)])

    def _shared_out(self, states: ndarray) -> ndarray:
        """Give each of torch's threads its own states. One operation is too small to share."""
        threads = min(torch.get_num_threads(), len(states) // STATES_PER_THREAD)
        if threads < 2:
            return self._followed(states)
        with ThreadPoolExecutor(threads) as pool:
            return np.concatenate([*pool.map(self._followed, np.array_split(states, threads))])

    def _followed(self, states: ndarray) -> ndarray:
        """Where no derivative is needed, NumPy is quicker, since it works in place."""
        flow = self.flow
        with np.errstate(all="ignore"):  # as in torch, a state that overflows just gives NaN
            for _ in range(self.steps):
                states = flow(states)
        return states

    def _integrated(self, inputs: Tensor) -> Tensor:
        """This is ``Flow`` in torch's own operations, so that it can be differentiated and exported."""
        outer = nn.functional.pad(self.outer / SUBSTEPS, (0, 0, 0, 1))  # the last row of the states is 1, and stays so
        of_units, of_state = (part.contiguous() for part in outer.tensor_split([self.units], dim=1))
        states = torch.cat([inputs, torch.ones_like(inputs[:, :1])], dim=1).T.contiguous()
        ends = _runge_kutta(states, self.inner, of_units, of_state, self.steps * SUBSTEPS)
        return (ends[:-1].T - self.center) / self.scale


@torch.jit.script_if_tracing
def _runge_kutta(states: Tensor, inner: Tensor, of_units: Tensor, of_state: Tensor, substeps: int) -> Tensor:
    """Advance (d + 1, n) states. An export compiles this loop, which a trace would write out hundreds of times."""
    one = torch.ones_like(inner[0, 0])
    for _ in range(substeps):
        start, move = states, torch.zeros_like(states)
        for node, share in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
            position = start.add(move, alpha=node)
            sums = inner @ position
            move = torch.addmm(of_state @ position, of_units, torch.addcmul(one, sums, sums).reciprocal())
            states = states.add(move, alpha=share)
    return states


class Ahead(Features):
    """The hidden features of a ``trunk`` at the advanced state, and then the state itself."""

    def __init__(self, trunk: Features, advance: Advance) -> None:
        super().__init__(replace(trunk.architecture, flow_units=advance.units, ahead=advance.steps))
        self.trunk, self.advance = trunk, advance
        self.linear_count = trunk.architecture.inputs

    @classmethod
    def around(cls, trunk: Features, architecture: Architecture) -> Self:
        """Return the network whose weights are still to be loaded."""
        return cls(trunk, Advance(architecture.inputs, architecture.flow_units, architecture.ahead))

    def count_features(self, architecture: Architecture) -> int:  # type: ignore[override]
        return self.trunk.count_features(architecture)

    @property
    def flow(self) -> Flow:
        return self.advance.flow

    def costly_part(self) -> tuple[nn.Module, int]:
        return self.advance, self.architecture.inputs

    def hidden(self, inputs: Tensor) -> Tensor:
        return self.trunk.hidden(self.advance(inputs))

    def frozen_hidden(self) -> Callable[[ndarray], ndarray]:
        """The far future says little about the next state, and the flow says all."""
        return self.flow

    def linear(self, inputs: Tensor) -> Tensor:
        return inputs

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.cat([self.hidden(inputs), inputs], dim=1)
