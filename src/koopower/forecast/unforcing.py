"""The pairs of a system with inputs, as they would have been with those at their reference."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.data.pairs import CHUNK_VALUES, Pairs
from koopower.dynamics.backtests import HISTORY, memory
from koopower.forecast.episodes import Places
from koopower.forecast.stepping import Stepping

MOST_UNFORCED = 2**15  # pairs in each part
MOST_FILTERED = 2**19  # states, in the histories of those


def unforced_dataset(dataset: Dataset, dynamics: Stepping) -> Dataset:
    """Return ready-made pairs, as they would have been with the inputs at their reference.

    Their states are estimated from the histories, if sensor noise calls for that.
    """
    parts = [_unforced(pairs, dataset, dynamics) for pairs in (dataset.train, dataset.validation, dataset.test)]
    train, validation, test = (Pairs.of(*part) for part in parts)
    whole = None if dataset.whole is None else Pairs.of(*map(np.vstack, zip(*parts, strict=True)))
    repeats = dataset.repeats
    if repeats is not None:
        indices = _chosen(dataset.test, dynamics)
        repeats = dynamics.unforced(parts[2][0], repeats[indices], dataset.test.inputs(indices))
    return replace(
        dataset,
        train=train,
        validation=validation,
        test=test,
        paths=test,
        validation_paths=validation,
        whole=whole,
        repeats=repeats,
    )


def _history(dynamics: Stepping) -> int:
    return min(HISTORY, memory(dynamics.gain))


def _chosen(pairs: Pairs, dynamics: Stepping) -> ndarray:
    return pairs.spread(min(MOST_UNFORCED, MOST_FILTERED // _history(dynamics), 2 * CHUNK_VALUES // pairs.dimension))


def _unforced(pairs: Pairs, dataset: Dataset, dynamics: Stepping) -> tuple[ndarray, ndarray]:
    indices, parts = _chosen(pairs, dynamics), []
    for chunk in np.array_split(indices, 1 + len(indices) * _history(dynamics) * pairs.dimension // CHUNK_VALUES):
        places = Places.of(pairs, chunk, dataset.whole)
        scenarios = places.scenarios(_history(dynamics), 1)
        states = dynamics.start(scenarios)
        parts.append((states, dynamics.unforced(states, places.states(1), scenarios.planned[:, 0])))
    states, successors = map(np.vstack, zip(*parts, strict=True))
    return states, successors
