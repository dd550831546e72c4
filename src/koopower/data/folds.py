"""Which pairs are held out. Neighbouring pairs of a recording are near-copies, so whole blocks of time are."""

from dataclasses import replace
from itertools import chain

import numpy as np
import scipy
from numpy import ndarray

from koopower.data.angles import unrolled
from koopower.data.dataset import Dataset
from koopower.data.pairs import Pairs
from koopower.data.schema import Schema
from koopower.linalg.bases import compressed, standardized

TRAIN, VALIDATION, TEST = ".", "v", "t"
PATTERN = "..v..t...v..t..v.t.."  # the part of each block, which repeats
FEW_PAIRS_PATTERN = "..v.t.v."
CYCLE = len(PATTERN)
MOST_CYCLES = 50
SHORTEST_BLOCK = 100  # pairs
SPANS_PER_BLOCK = 16  # of the rows that one pair spans; only pairs at the ends of a block share rows with another
MEMORIES_PER_BLOCK = 8  # over a shorter block, a network could interpolate along the trajectory

SAMPLE = 10_000
SAMPLE_VALUES = 2**22
COORDINATES = 8
NEARLY_NEAREST = 0.5  # a neighbour may be further than the nearest by this share, which is much quicker to find
USUAL, FAR = 0.8, 3.0  # a quantile of the distances, and the multiple of it that is unusual
ROUNDING = 1e-6
FEWEST_RARE_STATES, RARE_SHARE = 3, 0.05  # of a block; fewer are outliers


def split(pairs: Pairs, schema: Schema, memory: int = 1) -> Dataset:
    """Interleave the parts as finely as the ``memory`` of the data, in rows, allows.

    A block with states that the other side of the split would never see is itself shared out, in smaller blocks.
    """
    block = max(SHORTEST_BLOCK, SPANS_PER_BLOCK * (pairs.shift + pairs.delays), MEMORIES_PER_BLOCK * memory)
    blocks, parts = _dealt(pairs, cycles=int(np.clip(len(pairs) // (CYCLE * block), 1, MOST_CYCLES)))
    rare = _have_rare_states(blocks, parts, schema)
    finer = [_dealt(one, 1) if rare[i] else ([one], parts[i : i + 1]) for i, one in enumerate(blocks)]
    every_block, every_part = zip(*finer, strict=True)
    return _dataset([*chain(*every_block)], np.concatenate(every_part), pairs, schema)


def first_release_split(pairs: Pairs, schema: Schema) -> Dataset:
    """The split that the first release trained on: 20 blocks, in the order of the files."""
    in_given_order = pairs.in_order_of_rows()
    return _dataset(*_dealt(in_given_order, cycles=1), in_given_order, schema)


def _dealt(pairs: Pairs, cycles: int) -> tuple[list[Pairs], ndarray]:
    """Return consecutive blocks, and the part that each goes to."""
    pattern = FEW_PAIRS_PATTERN if len(pairs) < CYCLE else PATTERN * cycles
    return pairs.blocks(len(pattern)), np.array([*pattern])


def _dataset(blocks: list[Pairs], parts: ndarray, whole: Pairs, schema: Schema) -> Dataset:
    train, validation, test = (_joined(blocks, parts == part) for part in (TRAIN, VALIDATION, TEST))
    return Dataset(
        train, validation, test, paths=test, validation_paths=validation, schema=schema, count=len(whole), whole=whole
    )


def _have_rare_states(blocks: list[Pairs], parts: ndarray, schema: Schema) -> ndarray:
    """Return whether each block has states that lie unusually far from all on the other side of the split."""
    if len(blocks[0]) < CYCLE:
        return np.zeros(len(blocks), dtype=bool)
    most = max(1, min(SAMPLE, SAMPLE_VALUES // blocks[0].dimension) // len(blocks))
    samples = [block.sample(most)[0][:, -block.columns :] for block in blocks]
    owners = np.repeat(np.arange(len(blocks)), [*map(len, samples)])
    points = compressed(standardized(unrolled(np.vstack(samples), schema.periods)), COORDINATES)
    if not points.size:
        return np.zeros(len(blocks), dtype=bool)

    held_out, far = parts[owners] != TRAIN, np.zeros(len(points), dtype=bool)
    for side in (held_out, ~held_out):
        distances = scipy.spatial.KDTree(points[~side]).query(points[side], eps=NEARLY_NEAREST)[0]
        far[side] = distances > FAR * np.quantile(distances, USUAL) + ROUNDING
    return np.bincount(owners[far], minlength=len(blocks)) >= max(FEWEST_RARE_STATES, RARE_SHARE * len(samples[0]))


def _joined(blocks: list[Pairs], chosen: ndarray) -> Pairs:
    """Return the chosen blocks as one, in which a run goes on wherever the next one continues it."""
    runs = np.vstack([blocks[i].runs for i in np.flatnonzero(chosen)])
    source, first, count, end = runs.T
    continues = (np.diff(source) == 0) & (np.diff(end) == 0) & (first[1:] == first[:-1] + count[:-1])
    beginnings = np.flatnonzero(np.concatenate([[True], ~continues]))
    merged = runs[beginnings]
    merged[:, 2] = np.add.reduceat(count, beginnings)
    return replace(blocks[0], runs=merged)
