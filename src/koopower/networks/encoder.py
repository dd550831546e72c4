"""From states in the user's units to a network's standardised inputs."""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

from koopower.data.pairs import Pairs
from koopower.data.schema import Basis, Schema

PROBE_STATES = 2000


class Encoder(nn.Module):
    """Drop redundant columns, turn each angle into its cosine and sine, and give the rest zero mean and unit spread.

    It works in float64, so that a large offset costs no digits.
    """

    plain: Tensor
    angles: Tensor
    frequencies: Tensor
    center: Tensor
    scale: Tensor

    def __init__(self, schema: Schema) -> None:
        super().__init__()
        self.delays, self.columns = schema.delays, len(schema.columns)
        plain = [j for j in schema.kept if not schema.periods[j]]
        angles = [j for j in schema.kept if schema.periods[j]]
        frequencies = [2 * math.pi / schema.periods[j] for j in angles]
        self.register_buffer("plain", torch.tensor(plain, dtype=torch.long), persistent=False)
        self.register_buffer("angles", torch.tensor(angles, dtype=torch.long), persistent=False)
        self.register_buffer("frequencies", torch.tensor(frequencies, dtype=torch.float64), persistent=False)
        self.register_buffer("center", torch.zeros(len(plain), dtype=torch.float64))
        self.register_buffer("scale", torch.ones(len(plain), dtype=torch.float64))
        self.outputs = self.delays * (len(plain) + 2 * len(angles))

    def calibrate(self, pairs: Pairs, units: Callable[[ndarray], ndarray] = np.asarray) -> "Encoder":
        """Take the centre and the scale of each column from the states of ``pairs``."""
        plain = self.plain.numpy()
        origin = pairs.take(np.arange(1))[0][0, -self.columns :][plain]
        sums = np.zeros((2, len(plain)))
        for states, _ in pairs.chunks():
            shifted = states[:, -self.columns :][:, plain] - origin
            sums += shifted.sum(axis=0), np.einsum("ij,ij->j", shifted, shifted)
        mean, square = sums / len(pairs)
        spread = units(np.sqrt(np.maximum(square - mean**2, 0)))
        self.center = torch.from_numpy(origin + mean)
        # A column that varies only outside the training states cannot be learned from: it is switched off.
        self.scale = torch.from_numpy(np.where(spread > 0, spread, np.inf))
        return self

    def forward(self, states: Tensor) -> Tensor:
        """(n, delays × columns) to (n, outputs)."""
        # len(states) would fix the batch size in an exported trace.
        rows = states.to(self.center.dtype).reshape(states.shape[0], self.delays, self.columns)
        encoded = ((rows if len(self.plain) == self.columns else rows[..., self.plain]) - self.center) / self.scale
        if len(self.angles):
            phases = rows[..., self.angles] * self.frequencies
            encoded = torch.cat([encoded, math.sqrt(2) * phases.cos(), math.sqrt(2) * phases.sin()], dim=2)
        return encoded.flatten(1)

    def probe(self, pairs: Pairs) -> Tensor:
        """Return a sample of the encoded states."""
        return self(torch.from_numpy(pairs.sample(PROBE_STATES)[0]))


class Projection(nn.Module):
    """From (n, delays × d) states to their coordinates in a basis."""

    mean: Tensor
    weights: Tensor

    def __init__(self, basis: Basis) -> None:
        super().__init__()
        self.register_buffer("mean", torch.tensor(basis.mean))
        self.register_buffer("weights", torch.from_numpy(basis.directions / basis.scale[:, None]))

    def forward(self, states: Tensor) -> Tensor:
        rows = states.to(self.mean.dtype).flatten(1).unflatten(1, (-1, self.mean.shape[0]))
        return ((rows - self.mean) @ self.weights).flatten(1)
