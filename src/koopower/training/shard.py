"""One process's share of some pairs, as tensors on its device, in chunks."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from koopower.data.pairs import CHUNK_VALUES, Pairs
from koopower.linalg.moments import Moments
from koopower.networks.encoder import Encoder

CACHE_BYTES = 2**27
CHUNK_ROWS = 2500  # for each of up to two threads: few enough that the activations stay in a core's own cache

Reduce = Callable[[Tensor], Tensor]


class Shard:
    """Encoded pairs. They are kept if they take less than CACHE_BYTES, and are otherwise read anew on every pass.

    ``total`` counts the pairs of all processes, and ``reduce`` sums a tensor over the processes.
    """

    def __init__(self, pairs: Pairs, total: int, encoder: Encoder, like: Tensor, reduce: Reduce) -> None:
        self.pairs, self.total, self.encoder, self.like, self.reduce = pairs, total, encoder, like, reduce
        most = min(CHUNK_ROWS * min(torch.get_num_threads(), 2), CHUNK_VALUES // pairs.dimension)
        count = math.ceil(len(pairs) / max(1, most))
        self.rows = math.ceil(len(pairs) / count)
        self._cache: list[Tensor] | None = None
        copies = 4 if pairs.delays > 1 else 1  # delays repeat the data, so less of them is kept
        if 2 * len(pairs) * encoder.outputs * like.element_size() * copies <= CACHE_BYTES:
            cache = [like.new_empty(len(pairs), encoder.outputs) for _ in range(2)]
            for start, chunk in zip(range(0, len(pairs), self.rows), self.chunks(), strict=True):
                for side, values in zip(cache, chunk, strict=True):
                    side[start : start + self.rows] = values
            self._cache = cache

    def __len__(self) -> int:
        return len(self.pairs)

    def encode(self, states: ndarray) -> Tensor:
        return self.encoder(torch.from_numpy(states)).to(self.like)

    def take(self, indices: ndarray | slice) -> tuple[Tensor, Tensor]:
        if self._cache is not None:
            rows = indices if isinstance(indices, slice) else torch.from_numpy(indices)
            return self._cache[0][rows], self._cache[1][rows]
        states, successors = self.pairs.take(
            np.arange(*indices.indices(len(self))) if isinstance(indices, slice) else indices
        )
        return self.encode(states), self.encode(successors)

    @property
    def cached(self) -> bool:
        return self._cache is not None

    def chunks(self, most: int | None = None) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield all pairs, or this process's part of ``most`` pairs spread over all of them."""
        chosen = None if most is None or self.total <= most else self.pairs.spread(most * len(self) // self.total)
        for start in range(0, len(self) if chosen is None else len(chosen), self.rows):
            rows = slice(start, start + self.rows)
            yield self.take(rows if chosen is None else chosen[rows])

    @torch.no_grad()
    def moments(self, features: Callable[[Tensor], Tensor], most: int | None = None) -> Moments:
        """Return the moments of the constant and the ``features`` over the pairs of all processes, in float64."""
        sums: Tensor | float = 0.0
        for chunk in self.chunks(most):
            ones = self.like.new_ones(len(chunk[0]), 1)
            both = torch.cat([ones, features(chunk[0]), ones, features(chunk[1])], dim=1).double()
            sums = sums + both.T @ both  # one wide product is quicker than three narrow ones
        total = self.reduce(torch.as_tensor(sums)).cpu().numpy()
        count, size = total[0, 0], len(total) // 2
        return Moments(
            total[:size, :size] / count, total[:size, size:] / count, total[size:, size:] / count, int(count)
        )
