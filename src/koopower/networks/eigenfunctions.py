"""Eigenfunctions as one differentiable module, from states in the user's units to complex values."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

from koopower.data.schema import Basis
from koopower.networks.features import Encoder, Features

CHUNK = 4096  # states at a time, whose activations stay in the cache
SLOPE_CHUNK = 256  # for a gradient, which keeps those of every step ahead


class Ahead(nn.Module):
    """Takes states so many ``steps`` along a learned ``step`` G, at which a network's hidden layers then see them.

    If h is an eigenfunction, so is h∘Gᵏ, and if h only nearly is, h∘Gᵏ is k power steps nearer. No network could draw
    the windings of a basin's edge as finely as G does. ``center`` and ``scale`` standardise the encoded states there.
    """

    center: Tensor
    scale: Tensor

    def __init__(self, step: nn.Module, steps: int, inputs: int) -> None:
        super().__init__()
        self.step, self.steps = step, steps
        self.register_buffer("center", torch.zeros(inputs, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(1, dtype=torch.float64))

    def forward(self, states: Tensor) -> Tensor:
        for _ in range(self.steps):
            states = self.step(states)
        return states

    def inputs(self, later: Tensor, now: Tensor) -> Tensor:
        """Return the rows that the network is given, from the encoded states after the steps and before them."""
        return torch.cat([(later - self.center) / self.scale, now], dim=-1)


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


class Eigenfunctions(nn.Module):
    """g(x) = [1, network(encoder(x))] @ coefficients, in double precision. The network may look ``ahead``.

    A ``projection`` can be set, so that the module takes the whole rows of a compressed state.
    """

    weights: Tensor

    def __init__(self, encoder: Encoder, network: Features, coefficients: ndarray, ahead: Ahead | None = None) -> None:
        super().__init__()
        self.encoder, self.network, self.ahead = encoder, network, ahead
        self.projection: nn.Module = nn.Identity()
        # Real and imaginary parts lie side by side, so that the module can be cast and moved like any other.
        self.register_buffer("weights", torch.from_numpy(np.array(coefficients, dtype=complex, order="C").view(float)))
        self.requires_grad_(False)

    @property
    def coefficients(self) -> ndarray:
        return self.weights.numpy().view(complex)

    def recombined(self, coefficients: ndarray) -> "Eigenfunctions":
        return Eigenfunctions(self.encoder, self.network, coefficients, self.ahead)

    def forward(self, states: Tensor) -> Tensor:
        """(n, delays × columns) to (n, m), complex."""
        return torch.view_as_complex(self.real_parts(states).unflatten(1, (-1, 2)))

    def real_parts(self, states: Tensor) -> Tensor:
        """The same as (n, 2m) reals: the real and the imaginary part of each function in turn."""
        return torch.addmm(self.weights[0], self._features(self.projection(states)), self.weights[1:])

    def _features(self, states: Tensor) -> Tensor:
        inputs = self.encoder(states)
        if self.ahead is not None:
            inputs = self.ahead.inputs(self.encoder(self.ahead(states)), inputs)
        return self.network(inputs)

    def _linear_features(self, states: Tensor) -> Tensor:
        return self.network.linear(self.encoder(states))

    def values(self, states: ndarray) -> ndarray:
        """``forward`` for arrays, in chunks. The hidden layers are skipped if no function uses them."""
        linear_count = self.network.linear_count
        is_linear = linear_count and not self.coefficients[1:-linear_count].any()
        features_of = self._linear_features if is_linear else self._features
        values = np.empty((len(states), self.coefficients.shape[1]), dtype=complex)
        for start in range(0, len(states), CHUNK):
            with torch.no_grad():
                features = features_of(torch.from_numpy(np.array(states[start : start + CHUNK], dtype=float)))
            parts = torch.addmm(self.weights[0], features, self.weights[-features.shape[1] :])
            values[start : start + CHUNK] = parts.numpy().view(complex)
        return values

    @torch.enable_grad()
    def phase_slopes(self, states: ndarray, mode: int) -> ndarray:
        """Return the (n, d) gradients of the argument of one function."""
        slopes = []
        for chunk in torch.tensor(states, dtype=torch.float64, requires_grad=True).split(SLOPE_CHUNK):
            slopes += torch.autograd.grad(self(chunk)[:, mode].angle().sum(), chunk)
        return torch.cat(slopes).numpy()

    @torch.no_grad()
    def feature_values(self, states: ndarray) -> ndarray:
        """Return the (n, features) real values of which, with the constant, the eigenfunctions are combinations."""
        return torch.cat([self._features(chunk) for chunk in torch.from_numpy(states).split(CHUNK)]).numpy()

    @torch.no_grad()
    def linear_values(self, states: ndarray) -> ndarray:
        """Return the last of those, which are linear in the encoded state, without computing the others."""
        return self._linear_features(torch.from_numpy(states)).numpy()


def encoded(functions: Eigenfunctions, states: ndarray) -> ndarray:
    """Return (n, ·) states as the network sees them: standardised, and with angles as cosine and sine."""
    return functions.encoder(torch.from_numpy(states)).numpy()


def newest_rows(functions: Eigenfunctions, states: ndarray) -> ndarray:
    """Return the last row of each state, encoded."""
    width = functions.encoder.outputs // functions.encoder.delays
    return encoded(functions, states)[:, -width:].copy()
