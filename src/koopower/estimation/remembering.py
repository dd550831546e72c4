"""Evaluate a network once for each state, though every step of an analysis asks for its features anew."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import repeat

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from koopower.networks.features import Features

MOST_VALUES = 2**23  # 64 MB
KEY_VALUES = 16  # what Python spends on a key beyond its bytes, counted in values


class FeatureTable:
    """The features of the inputs that have been seen, as far as there is room. Rows are found by their bytes.

    Samples of the same pairs overlap, and along a trajectory each successor is the next state.
    """

    def __init__(self, evaluate: Callable[[Tensor], Tensor], inputs: int, features: int) -> None:
        self.evaluate = evaluate
        self.places: dict[bytes, int] = {}
        self.table = np.empty((MOST_VALUES // (inputs + features + KEY_VALUES), features))
        self.filled = 0

    def __call__(self, inputs: Tensor) -> Tensor:
        """Take (n, inputs) to (n, features), as ``evaluate`` does."""
        if inputs.requires_grad or not inputs.numel():
            return self.evaluate(inputs)
        keys = _row_bytes(inputs.numpy())
        places = np.fromiter(map(self.places.get, keys.tolist(), repeat(-1)), dtype=int, count=len(keys))
        new = np.flatnonzero(places < 0)
        if len(new) == len(keys):
            return self._learn(inputs, keys)
        features = torch.from_numpy(self.table[places.clip(min=0)])
        if len(new):
            features[new] = self._learn(inputs[new], keys[new])
        return features

    def _learn(self, inputs: Tensor, keys: ndarray) -> Tensor:
        features = self.evaluate(inputs)
        start, stop = self.filled, min(self.filled + len(keys), len(self.table))
        self.table[start:stop] = features[: stop - start].numpy()
        self.places.update(zip(keys[: stop - start].tolist(), range(start, stop), strict=True))
        self.filled = stop
        return features


@contextmanager
def remembering(network: Features) -> Iterator[None]:
    """Give the costly part of a frozen float64 ``network`` a FeatureTable for the while, unless it has one."""
    part, width = network.costly_part() or (None, 0)
    if part is None or isinstance(part.forward, FeatureTable):
        yield
        return
    vars(part)["forward"] = FeatureTable(part.forward, network.architecture.inputs, width)
    try:
        yield
    finally:
        del vars(part)["forward"]


def _row_bytes(rows: ndarray) -> ndarray:
    return np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}")[:, 0]
