"""The values of functions along trajectories, so that each state is evaluated once for every lag."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from koopower.data.pairs import Pairs
from koopower.networks.eigenfunctions import Eigenfunctions

TRACK_VALUES = 2**22
LONGEST_TRACK = 2**16  # pairs


@dataclass(frozen=True)
class Track:
    """Pair i has its state at row ``starts[i]`` of ``values``, and can be followed for ``room[i]`` steps.

    Each step is ``shift`` rows.
    """

    values: ndarray
    starts: ndarray
    room: ndarray
    shift: int

    @classmethod
    def of(cls, functions: Eigenfunctions, pairs: Pairs) -> "Track":
        count = len(pairs)
        if not pairs.shift:
            sides = zip(*(map(functions.values, chunk) for chunk in pairs.chunks()), strict=True)
            return cls(np.vstack([*map(np.vstack, sides)]), np.arange(count), np.ones(count, dtype=int), count)

        counts = pairs.counts
        states = replace(pairs, runs=pairs.runs + np.array([0, 0, pairs.shift, 0]), shift=0)
        values = np.vstack([functions.values(chunk) for chunk, _ in states.chunks()])
        run = np.repeat(np.arange(len(counts)), counts)
        later_pairs = counts.cumsum()[run] - 1 - np.arange(count)
        return cls(values, np.arange(count) + run * pairs.shift, 1 + later_pairs // pairs.shift, pairs.shift)


def tracks(functions: Eigenfunctions, pairs: Pairs) -> Iterator[tuple[int, Track]]:
    """Yield all pairs as tracks that fit in memory, each with the number of its first pair."""
    length = min(LONGEST_TRACK, TRACK_VALUES // functions.coefficients.shape[1])
    first = 0
    for block in pairs.blocks(-(-len(pairs) // length)):
        yield first, Track.of(functions, block)
        first += len(block)
