"""The network term: the last hidden layer of a perceptron, which is trained on what a linear step leaves."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar, Self

import numpy as np
import torch
from numpy.random import Generator
from torch import nn

from koopower.dynamics.regression import Array, Examples, namespace
from koopower.networks.features import torch_threads
from koopower.networks.soap import Soap

WIDTH = 64  # of each layer, or twice that for a state too wide for it
BATCH, LEARNING_RATE, BETAS = 256, 0.01, (0.95, 0.99)  # of SOAP; the rate falls to 0 in each round
ROUNDS = (400, 2400)  # steps of the optimiser; the first show whether the others will pay


@dataclass(frozen=True, eq=False)
class Network:
    """Three layers of SiLU units. The first row of each matrix is its bias."""

    reach: ClassVar[float] = 5e-3
    first: Array
    second: Array
    third: Array

    def __call__(self, points: Array) -> Array:
        hidden = points[:, 1:]
        for layer in (self.first, self.second, self.third):
            hidden = _silu(hidden @ layer[1:] + layer[0])
        return hidden

    @classmethod
    def proposals(cls, train: Examples, rng: Generator) -> Iterator[list[Self]]:
        """The loss is the norm of a miss, and not its square, so that a few hard pairs do not take all the effort."""
        rest = train.targets - train.points @ train.moments().solved(0.0)
        points, targets = (torch.tensor(values, dtype=torch.float32) for values in (train.points, rest / rest.std()))
        width = WIDTH if 4 * targets.shape[1] <= WIDTH else 2 * WIDTH
        sizes = [points.shape[1] - 1, width, width, width]
        drawn = [rng.normal(0, rows**-0.5, (rows + 1, columns)) for rows, columns in pairwise(sizes)]
        drawn.append(np.zeros((points.shape[1] + width, targets.shape[1])))
        *layers, head = weights = [torch.tensor(one, dtype=torch.float32, requires_grad=True) for one in drawn]
        optimizer = Soap(weights, LEARNING_RATE, BETAS)
        for steps in ROUNDS:
            with torch.enable_grad(), torch_threads(1):  # more threads would only wait for each other
                for step, batch in enumerate(torch.from_numpy(rng.integers(len(points), size=(steps, BATCH)))):
                    optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - step / steps)
                    optimizer.zero_grad()
                    predicted = torch.cat([points[batch], cls(*layers)(points[batch])], dim=1) @ head
                    (predicted - targets[batch]).norm(dim=1).mean().backward()
                    optimizer.step()
            yield [cls(*(layer.detach().double().numpy() for layer in layers))]


def _silu(sums: Array) -> Array:
    return nn.functional.silu(sums) if namespace(sums) is torch else sums / (1 + np.exp(-sums))
