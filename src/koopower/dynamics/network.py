"""The network term: a perceptron that is trained on what a linear step leaves."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import torch
from numpy import ndarray
from numpy.random import Generator
from torch import nn

from koopower.dynamics.regression import Array, Examples, namespace
from koopower.networks.features import torch_threads
from koopower.networks.soap import Soap

WIDTH = 64  # of each layer, or twice that for a state too wide for it
SLOPE = 1.5  # of a first unit, along its one coordinate
BATCH, LEARNING_RATE, BETAS = 256, 0.01, (0.95, 0.99)  # of SOAP; the rate falls to 0 in each round
ROUNDS = (400, 2000, 4000)  # steps of the optimiser; each shows whether the next will pay
MOST_EPOCHS = 400  # of the last round; on fewer pairs it would only fit them more closely


@dataclass(frozen=True, eq=False)
class Network:
    """Three layers of SiLU units, and a ``head`` that sees them all. The first row of each layer is its bias.

    The features are the last layer and the head's outputs. An angle turns, so its two outputs multiply its cosine and
    sine as complex numbers do. The (2, angles) ``phasors`` are the columns of those in a point. A model file of
    version 4 has no head.
    """

    reach: ClassVar[float] = 5e-3
    first: Array
    second: Array
    third: Array
    head: Array = None
    phasors: Array = None

    def __call__(self, points: Array) -> Array:
        return namespace(points).concatenate(self._features(points), axis=1)

    def _features(self, points: Array) -> list[Array]:
        xp, layers = namespace(points), [points[:, 1:]]
        for layer in (self.first, self.second, self.third):
            layers.append(_silu(layers[-1] @ layer[1:] + layer[0]))
        if self.head is None:
            return layers[-1:]
        outputs = xp.concatenate([points, *layers[1:]], axis=1) @ self.head
        if self.phasors is None:
            return [layers[-1], outputs]
        angles, cosines, sines = self.phasors.shape[1], points[:, self.phasors[0]], points[:, self.phasors[1]]
        along, across = outputs[:, -2 * angles : -angles], outputs[:, -angles:]
        turned = [cosines * along - sines * across, sines * along + cosines * across]
        return [layers[-1], xp.concatenate([outputs[:, : -2 * angles], *turned], axis=1)]

    @classmethod
    def proposals(cls, train: Examples, rng: Generator) -> Iterator[list[Self]]:
        """The loss is the norm of a miss, and not its square, so that a few hard pairs do not take all the effort."""
        columns = 1 + train.state_size + np.arange(-2 * train.angles, 0)
        phasors = columns.reshape(2, -1) if train.angles else None
        rest = train.targets - train.points @ train.moments().solved(0.0)
        of_angles = slice(rest.shape[1] - len(columns), None)
        rest[:, of_angles] = train.targets[:, of_angles] - train.points[:, columns]
        points, targets = (torch.tensor(values, dtype=torch.float32) for values in (train.points, rest / rest.std()))

        drawn = _initial_weights(points.shape[1] - 1, targets.shape[1], rng)
        weights = [torch.tensor(one, dtype=torch.float32, requires_grad=True) for one in drawn]
        network, optimizer = cls(*[*weights, phasors]), Soap(weights, LEARNING_RATE, BETAS)
        for steps in ROUNDS[: 2 + (ROUNDS[-1] * BATCH < MOST_EPOCHS * len(train))]:
            with torch.enable_grad(), torch_threads(1):  # more threads would only wait for each other
                for step, batch in enumerate(torch.from_numpy(rng.integers(len(points), size=(steps, BATCH)))):
                    optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - step / steps)
                    optimizer.zero_grad()
                    _, predicted = network._features(points[batch])
                    (predicted - targets[batch]).norm(dim=1).mean().backward()
                    optimizer.step()
            yield [cls(*[*(layer.detach().double().numpy() for layer in weights), phasors])]


def _initial_weights(inputs: int, outputs: int, rng: Generator) -> list[ndarray]:
    """Each first unit starts along one coordinate, since most laws bend few at a time. In 30, that gains tenfold."""
    width = WIDTH if 4 * outputs <= WIDTH else 2 * WIDTH
    first, units = np.zeros((1 + inputs, width)), np.arange(width)
    first[0] = rng.standard_normal(width)
    first[1 + rng.permutation(inputs)[units % inputs], units] = SLOPE * rng.choice([-1, 1], width)
    later = rng.normal(0, width**-0.5, (2, 1 + width, width))
    return [first, *later, np.zeros((1 + inputs + 3 * width, outputs))]


def _silu(sums: Array) -> Array:
    return nn.functional.silu(sums) if namespace(sums) is torch else sums / (1 + np.exp(-sums))
