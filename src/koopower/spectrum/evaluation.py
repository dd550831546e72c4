"""A frozen network's values along the data. They are pairs like any other, so no later step needs the network."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.data.pairs import Pairs, Source
from koopower.linalg.bases import with_constant
from koopower.networks.eigenfunctions import Eigenfunctions, encoded

MOST_VALUES = 2**23  # that are kept of one recording: 64 MB of features
PIECES = 32  # of a recording that has more, spread evenly over it
SAMPLE = 20_000  # pairs; a mean over them is good to under 1% of the spread
PARTS = ("train", "validation", "test", "paths", "validation_paths")

Function = Callable[[ndarray], ndarray]


@dataclass(frozen=True)
class Evaluation:
    """Pair i of a part of ``values`` is the ``function`` of pair i of that part of ``states``.

    ``states`` is the ``dataset``, or pieces of it if all its values would not fit in memory.
    """

    functions: Eigenfunctions
    function: Function
    dataset: Dataset
    states: Dataset
    values: Dataset

    @classmethod
    def of_features(cls, functions: Eigenfunctions, dataset: Dataset) -> "Evaluation":
        """Evaluate the real functions [1, features], of which all eigenfunctions are combinations."""

        def features(states: ndarray) -> ndarray:
            return with_constant(functions.feature_values(states))

        return cls(functions, features, dataset, *_evaluated(dataset, features, len(functions.coefficients)))

    @property
    def is_complete(self) -> bool:
        return len(self.states.usable) == len(self.dataset.usable)

    def series(self, coefficients: ndarray) -> "Evaluation":
        """Return some complex combinations of the features. Being few, they may fit along more of the data."""
        functions = self.functions.recombined(coefficients)
        if not self.is_complete:
            width = 2 * coefficients.shape[1]
            return Evaluation(
                functions, functions.values, self.dataset, *_evaluated(self.dataset, functions.values, width)
            )
        parts = functions.coefficients.view(float)  # a real product, or NumPy would make a complex copy of the features
        values = _mapped(self.values, lambda features: (features @ parts).view(complex))
        return replace(self, functions=functions, function=functions.values, values=values)

    def of_training_pairs(self) -> "Evaluation":
        dataset, states, values = (replace(one, whole=one.train) for one in (self.dataset, self.states, self.values))
        return replace(self, dataset=dataset, states=states, values=values)

    def blocks(self) -> Iterator[Pairs]:
        """Yield the values at all the pairs that an estimate may use, in blocks that fit in memory."""
        if self.is_complete:
            yield self.values.usable
            return
        pairs = self.dataset.usable
        for block in pairs.blocks(1 + 2 * len(pairs) * self.values.train.columns // MOST_VALUES):
            yield _valued(_cut_off(block), self.function)

    def sample(self, part: str, most: int = SAMPLE, steps: int = 1) -> tuple[ndarray, ndarray, ndarray]:
        """Return some encoded states of a part, their values, and the values so many ``steps`` later."""
        states, values = (getattr(dataset, part).ahead(steps) for dataset in (self.states, self.values))
        indices = states.sample_indices(most)
        now, later = values.take(indices)
        return encoded(self.functions, states.take(indices)[0]), now, later


def _mapped(values: Dataset, function: Function) -> Dataset:
    """Return a function of the values. The parts of a recording share one source, which is mapped once."""

    mapped: dict[int, tuple[Source]] = {}
    parts = {name: pairs for name in (*PARTS, "whole") if (pairs := getattr(values, name)) is not None}
    for pairs in parts.values():
        if id(source := pairs.sources[0]) not in mapped:
            states = function(source.states)
            mapped[id(source)] = (Source(states, states if pairs.shift else function(source.successors)),)
    parts = {name: replace(pairs, sources=mapped[id(pairs.sources[0])]) for name, pairs in parts.items()}
    return replace(values, **parts, repeats=None if values.repeats is None else function(values.repeats))


def _evaluated(dataset: Dataset, function: Function, width: int) -> tuple[Dataset, Dataset]:
    """Return as much of a dataset as leaves room for ``width`` values of each state, and those values."""
    states, values = {}, {}
    if dataset.whole is None or dataset.whole.sources is not dataset.train.sources:
        for name in (*PARTS, "whole") if dataset.whole else PARTS:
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
