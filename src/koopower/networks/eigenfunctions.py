"""Eigenfunctions as one differentiable module, from states in the user's units to complex values."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

from koopower.networks.encoder import Encoder
from koopower.networks.features import Features

CHUNK = 4096  # states at a time
NARROW, NARROW_CHUNK = 16, 8192  # states of few coordinates leave room for more, which threads can share


class Eigenfunctions(nn.Module):
    """g(x) = [1, network(encoder(x))] @ coefficients, in double precision."""

    weights: Tensor

    def __init__(self, encoder: Encoder, network: Features, coefficients: ndarray) -> None:
        super().__init__()
        self.encoder, self.network = encoder, network
        # Real and imaginary parts lie side by side, so that the module can be cast and moved like any other.
        self.register_buffer("weights", torch.from_numpy(np.array(coefficients, dtype=complex, order="C").view(float)))
        self.requires_grad_(False)

    @property
    def coefficients(self) -> ndarray:
        return self.weights.numpy().view(complex)

    @property
    def is_linear(self) -> bool:
        """Whether the functions use no feature but those that are linear in the state."""
        return not self.coefficients[1 : len(self.weights) - self.network.linear_count].any()

    def recombined(self, coefficients: ndarray) -> "Eigenfunctions":
        return Eigenfunctions(self.encoder, self.network, coefficients)

    def forward(self, states: Tensor) -> Tensor:
        """(n, delays × columns) to (n, m), complex."""
        return torch.view_as_complex(self.real_parts(states).unflatten(1, (-1, 2)))

    def real_parts(self, states: Tensor) -> Tensor:
        """The same as (n, 2m) reals: the real and the imaginary part of each function in turn."""
        return torch.addmm(self.weights[0], self.network(self.encoder(states)), self.weights[1:])

    def _linear_forward(self, states: Tensor) -> Tensor:
        """The same without the hidden layers, for functions that do not use them."""
        linear = self.network.linear(self.encoder(states))
        parts = torch.addmm(self.weights[0], linear, self.weights[-self.network.linear_count :])
        return torch.view_as_complex(parts.unflatten(1, (-1, 2)))

    @torch.no_grad()
    def values(self, states: ndarray) -> ndarray:
        """``forward`` for arrays, in chunks."""
        rows = NARROW_CHUNK if states.shape[-1] <= NARROW else CHUNK
        evaluate = self._linear_forward if self.network.linear_count and self.is_linear else self
        parts = [
            evaluate(torch.from_numpy(np.array(states[i : i + rows], dtype=float))).numpy()
            for i in range(0, len(states), rows)
        ]
        return np.concatenate(parts) if parts else np.empty((0, self.coefficients.shape[1]), dtype=complex)

    @torch.no_grad()
    def feature_values(self, states: ndarray) -> ndarray:
        """Return the (n, features) real values of which, with the constant, the eigenfunctions are combinations."""
        return self.network(self.encoder(torch.from_numpy(states))).numpy()

    @torch.no_grad()
    def linear_values(self, states: ndarray) -> ndarray:
        """Return the last of those, which are linear in the encoded state, without computing the others."""
        return self.network.linear(self.encoder(torch.from_numpy(states))).numpy()


def encoded(functions: Eigenfunctions, states: ndarray) -> ndarray:
    """Return (n, ·) states as the network sees them: standardised, and with angles as cosine and sine."""
    return functions.encoder(torch.from_numpy(states)).numpy()


def newest_rows(functions: Eigenfunctions, states: ndarray, count: int = 1) -> ndarray:
    """Return the last ``count`` rows of each state, encoded and side by side."""
    width = functions.encoder.outputs // functions.encoder.delays
    return encoded(functions, states)[:, -count * width :].copy()
