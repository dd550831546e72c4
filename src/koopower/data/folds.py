"""Which pairs are held out. Neighbouring pairs of a recording are near-copies, so whole blocks of time are."""

from dataclasses import replace

import numpy as np

from koopower.data.dataset import MIN_PAIRS, Dataset, Schema
from koopower.data.pairs import Pairs

CYCLE = 20  # blocks, after which the pattern of training, validation and test repeats
VALIDATION_BLOCKS = (2, 9, 15)
TEST_BLOCKS = (5, 12, 17)
MOST_CYCLES = 50
SHORTEST_BLOCK = 100  # pairs
SPANS_PER_BLOCK = 16  # of the rows that one pair spans; only pairs at the ends of a block share rows with another
MEMORIES_PER_BLOCK = 8  # over a shorter block, a network could interpolate along the trajectory


def split(pairs: Pairs, schema: Schema, memory: int = 1) -> Dataset:
    """Interleave the parts as finely as the ``memory`` of the data, in rows, allows: each then has the rare states."""
    block = max(SHORTEST_BLOCK, SPANS_PER_BLOCK * (pairs.shift + pairs.delays), MEMORIES_PER_BLOCK * memory)
    cycles = int(np.clip(len(pairs) // (CYCLE * block), 1, MOST_CYCLES))
    return _split(pairs, schema, cycles)


def first_release_split(pairs: Pairs, schema: Schema) -> Dataset:
    """The split that the first release trained on: 20 blocks, in the order of the files."""
    given_order = np.lexsort([pairs.runs[:, 1], pairs.runs[:, 0]])
    return _split(replace(pairs, runs=pairs.runs[given_order]), schema, cycles=1)


def _split(pairs: Pairs, schema: Schema, cycles: int) -> Dataset:
    if len(pairs) < CYCLE:
        blocks, places = pairs.blocks(MIN_PAIRS), np.arange(MIN_PAIRS)
        validating, testing = np.isin(places, (2, 6)), places == 4
    else:
        blocks, places = pairs.blocks(CYCLE * cycles), np.arange(CYCLE * cycles) % CYCLE
        validating, testing = np.isin(places, VALIDATION_BLOCKS), np.isin(places, TEST_BLOCKS)
    train, validation, test = (_joined(blocks, part) for part in (~validating & ~testing, validating, testing))
    return Dataset(train, validation, test, paths=test, schema=schema, count=len(pairs), whole=pairs)


def _joined(blocks: list[Pairs], chosen: np.ndarray) -> Pairs:
    """Return the chosen blocks as one, in which a run goes on wherever the next one continues it."""
    runs = np.vstack([blocks[i].runs for i in np.flatnonzero(chosen)])
    source, first, count, end = runs.T
    continues = (np.diff(source) == 0) & (np.diff(end) == 0) & (first[1:] == first[:-1] + count[:-1])
    beginnings = np.flatnonzero(np.concatenate([[True], ~continues]))
    merged = runs[beginnings]
    merged[:, 2] = np.add.reduceat(count, beginnings)
    return replace(blocks[0], runs=merged)
