"""One process's share of some pairs, as tensors on its device, in chunks."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from koopower.data.pairs import CHUNK_VALUES, Pairs
from koopower.linalg.moments import Moments
from koopower.linalg.reversible import root_weights
from koopower.networks.encoder import Encoder

CACHE_BYTES = 2**27
DELAYED_CACHE_SHARE = 0.25  # delays repeat the data, so less of them is kept
CHUNK_ROWS = 2500  # for each of up to two threads: few enough that the activations stay in a core's own cache

Reduce = Callable[[Tensor], Tensor]


class Shard:
    """Encoded pairs. They are kept if they take less than CACHE_BYTES, and are otherwise read anew on every pass.

    ``total`` counts the pairs of all processes, and ``reduce`` sums a tensor over the processes.
    """

    def __init__(self, pairs: Pairs, total: int, encoder: Encoder, like: Tensor, reduce: Reduce) -> None:
        self.pairs = pairs
        self.total = total
        self.encoder = encoder
        self.like = like
        self.reduce = reduce
        self.rows = _chunk_rows(pairs)
        self._cache: tuple[Tensor, Tensor] | None = None
        size = 2 * len(pairs) * encoder.outputs * like.element_size()
        if size <= CACHE_BYTES * (DELAYED_CACHE_SHARE if pairs.delays > 1 else 1):
            self._cache = self._encode_all()

    def __len__(self) -> int:
        return len(self.pairs)

    def take(self, indices: ndarray | slice) -> tuple[Tensor, Tensor]:
        """Return the encoded states and successors of the given pairs."""
        if self._cache is not None:
            rows = indices if isinstance(indices, slice) else torch.from_numpy(indices)
            return self._cache[0][rows], self._cache[1][rows]
        if isinstance(indices, slice):
            indices = np.arange(*indices.indices(len(self)))
        states, successors = self.pairs.take(indices)
        return self._encode(states), self._encode(successors)

    def chunks(self, most: int | None = None) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield all pairs, or this process's part of ``most`` pairs spread over all of them."""
        if most is None or self.total <= most:
            return (self.take(rows) for rows in self._slices(len(self)))
        chosen = self.pairs.spread(most * len(self) // self.total)
        return (self.take(chosen[rows]) for rows in self._slices(len(chosen)))

    def states(self) -> Iterator[Tensor]:
        """Yield the states of all the chunks."""
        return (states for states, _ in self.chunks())

    @torch.no_grad()
    def moments(
        self, features: Callable[[Tensor], Tensor], most: int | None = None, weights: ndarray | None = None
    ) -> Moments:
        """Return the moments of the constant and the ``features`` over the pairs of all processes, in float64.

        With ``weights``, each pair counts by that combination of them at its state.
        """
        sums: ndarray | float = 0.0
        for states, successors in self.chunks(most):
            ones = self.like.new_ones(len(states), 1)
            both = torch.cat([ones, features(states), ones, features(successors)], dim=1).cpu().double().numpy()
            if weights is not None:
                both *= root_weights(both[:, : len(weights)], weights)
            with np.errstate(all="ignore"):  # the caller refuses moments that overflow
                sums = sums + both.T @ both  # NumPy uses the symmetry of this product, and torch does not
        return Moments.of_sums(self.reduce(torch.as_tensor(sums, device=self.like.device)).cpu().numpy())

    def _slices(self, count: int) -> Iterator[slice]:
        return (slice(start, start + self.rows) for start in range(0, count, self.rows))

    def _encode(self, states: ndarray) -> Tensor:
        return self.encoder(torch.from_numpy(states)).to(self.like)

    def _encode_all(self) -> tuple[Tensor, Tensor]:
        states = self.like.new_empty(len(self), self.encoder.outputs)
        successors = torch.empty_like(states)
        for rows in self._slices(len(self)):
            states[rows], successors[rows] = self.take(rows)
        return states, successors


def _chunk_rows(pairs: Pairs) -> int:
    """Return the rows of chunks that are of equal size, and small enough."""
    most = min(CHUNK_ROWS * min(torch.get_num_threads(), 2), CHUNK_VALUES // pairs.dimension)
    chunks = math.ceil(len(pairs) / max(1, most))
    return math.ceil(len(pairs) / chunks)
