"""A frozen network's values along the data. They are pairs like any other, so no later step needs the network."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.data.pairs import Pairs, Source
from koopower.linalg.bases import with_constant
from koopower.networks.eigenfunctions import Eigenfunctions

MOST_VALUES = 2**23  # that are kept of one recording: 64 MB of features
PIECES = 64  # of a recording that has more, spread evenly over it
PARTS = ("train", "validation", "test", "paths", "validation_paths")

Function = Callable[[ndarray], ndarray]


@dataclass(frozen=True)
class Evaluation:
    """Pair i of a part of ``values`` is a function of pair i of that part of ``states``.

    ``states`` is the ``dataset``, or pieces of it if all its values would not fit in memory.
    """

    functions: Eigenfunctions
    dataset: Dataset
    states: Dataset
    values: Dataset

    @classmethod
    def of_features(cls, functions: Eigenfunctions, dataset: Dataset) -> "Evaluation":
        """Evaluate the real functions [1, features], of which all eigenfunctions are combinations."""

        def features(states: ndarray) -> ndarray:
            return with_constant(functions.feature_values(states))

        return cls(functions, dataset, *_evaluated(dataset, features, len(functions.coefficients)))

    @property
    def is_complete(self) -> bool:
        return len(self.states.train) == len(self.dataset.train)

    def combined(self, coefficients: ndarray, functions: Eigenfunctions | None = None) -> "Evaluation":
        """Return the values of some combinations of these functions, without running the network."""
        sources: dict[int, tuple[Source, ...]] = {}

        def combine(pairs: Pairs) -> Pairs:
            (source,) = pairs.sources
            if id(source) not in sources:
                states = _product(source.states, coefficients)
                successors = states if pairs.shift else _product(source.successors, coefficients)
                sources[id(source)] = (Source(states, successors),)
            return replace(pairs, sources=sources[id(source)])

        values = replace(
            self.values,
            **{name: combine(getattr(self.values, name)) for name in PARTS},  # type: ignore[arg-type]
            whole=self.values.whole and combine(self.values.whole),
            repeats=None if self.values.repeats is None else _product(self.values.repeats, coefficients),
        )
        return replace(self, functions=functions or self.functions, values=values)

    def series(self, coefficients: ndarray) -> "Evaluation":
        """Return some combinations of the features. Being few, they may fit in memory along more of the data."""
        functions = self.functions.recombined(coefficients)
        if self.is_complete:
            return self.combined(coefficients, functions)
        width = 2 * coefficients.shape[1]
        return Evaluation(functions, self.dataset, *_evaluated(self.dataset, functions.values, width))

    def blocks(self) -> Iterator[Pairs]:
        """Yield the values of a series at all the pairs that an estimate may use, in blocks that fit in memory."""
        if self.is_complete:
            yield self.values.usable
            return
        pairs = self.dataset.usable
        for block in pairs.blocks(1 + 2 * len(pairs) * self.values.train.columns // MOST_VALUES):
            yield _valued(_cut_off(block), self.functions.values)


def _product(values: ndarray, coefficients: ndarray) -> ndarray:
    """NumPy would first make a complex copy of real values."""
    if np.iscomplexobj(values):
        return values @ coefficients
    return (values @ np.ascontiguousarray(coefficients, dtype=complex).view(float)).view(complex)


def _evaluated(dataset: Dataset, function: Function, width: int) -> tuple[Dataset, Dataset]:
    """Return as much of a dataset as leaves room for ``width`` values of each state, and those values."""
    states, values = {}, {}
    if dataset.whole is None:
        for name in PARTS:
            states[name] = _thinned(getattr(dataset, name), width)
            values[name] = _valued(states[name], function)
    else:
        whole = states["whole"] = _thinned(dataset.whole, width)
        values["whole"] = _valued(whole, function)
        runs, rows = whole.locate(np.arange(len(whole)))
        for name in PARTS:
            held = getattr(dataset, name).holds(whole.owners[runs], rows)
            edges = np.flatnonzero(np.diff(held, prepend=False, append=False))
            states[name], values[name] = whole.within(edges), values["whole"].within(edges)
    thinned, valued = replace(dataset, **states), replace(dataset, **values)  # type: ignore[arg-type]
    if dataset.repeats is None:
        return thinned, valued
    repeats = dataset.repeats[thinned.test.locate(np.arange(len(thinned.test)))[1]]
    return replace(thinned, repeats=repeats), replace(valued, repeats=function(repeats))


def _thinned(pairs: Pairs, width: int) -> Pairs:
    """Return the pairs, or evenly spaced pieces of them if they are too many."""
    every = -(-len(pairs) * width // MOST_VALUES)
    if every <= 1:
        return pairs
    pieces = pairs.blocks(PIECES * every)[::every]
    return _cut_off(replace(pairs, runs=np.vstack([piece.runs for piece in pieces])))


def _cut_off(pairs: Pairs) -> Pairs:
    """Let the trajectories end with the successors of these pairs."""
    ends = pairs.firsts + pairs.counts + pairs.shift
    return replace(pairs, runs=np.column_stack([pairs.runs[:, :3], ends]))


def _valued(pairs: Pairs, function: Function) -> Pairs:
    """Return the same pairs of values. Along a trajectory each successor is a later state, and is evaluated once."""
    lengths = pairs.ends - pairs.firsts if pairs.shift else pairs.counts
    ends = lengths.cumsum()
    runs = np.column_stack([0 * ends, ends - lengths, pairs.counts, ends])
    every_state = replace(pairs, runs=np.column_stack([pairs.runs[:, :2], lengths, pairs.ends]), shift=0)
    states = np.vstack([function(chunk) for chunk, _ in every_state.chunks()])
    successors = states if pairs.shift else np.vstack([function(chunk) for _, chunk in pairs.chunks()])
    return Pairs((Source(states, successors),), runs, pairs.shift)
