"""What the solvers and the analysis are given: pairs that are split for training, validation and test.

Neighbouring pairs of a recording are near-copies, so whole blocks of time are held out.
"""

import hashlib
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np
import scipy
from numpy import ndarray

from koopower.data.pairs import Pairs
from koopower.data.schema import Inputs, Schema, unrolled
from koopower.errors import InputError
from koopower.linalg.bases import compressed, standardized
from koopower.phrases import listed

MIN_PAIRS = 8


class Kind(Enum):
    """Where pairs come from, which decides what can be known about their noise and how far they can be followed."""

    SIMULATOR = auto()
    NOISY_SIMULATOR = auto()
    TRAJECTORIES = auto()
    READY_MADE = auto()


@dataclass(frozen=True)
class OtherReading:
    """Another way to read the data: under a ``condition``, such as "If u is an input", give this ``setting``."""

    condition: str
    setting: str


@dataclass(frozen=True)
class Verification:
    """Fresh ``states``, and the ``labels`` of the attractors to which so many ``calls`` of a simulator took them.

    A label is negative where the orbit reached none that is known.
    """

    states: ndarray
    labels: ndarray
    calls: int


@dataclass(frozen=True)
class Dataset:
    """``train`` is fitted, ``validation`` picks the ridge and the iterate, and ``test`` judges the modes afterwards.

    ``paths`` are test pairs that can be followed for several steps, and ``validation_paths`` are others that can.
    A noisy simulator gives ``repeats``, a second successor for each test state. A recording has all its pairs in
    ``whole``. ``notes`` are doubts about it, ``choices`` say what was chosen for it, ``incomplete`` that its states
    lack variables, and ``drifts`` that a trend is left in them. ``row_scatter`` is the spread in each column that the
    means of a stride cannot give back. If some training pairs were placed on purpose, ``typical`` has the others, from
    which alone shares and means can be taken.

    A simulator may have ``lost`` some states, which have no finite successor and so no pair: a ``lost_share`` of those
    drawn. Its ``confirmations`` are (2, n, d): states on the attractors of the learned step, and where it took them.
    It is ``forced`` if its step is one period of a forcing.
    """

    train: Pairs
    validation: Pairs
    test: Pairs
    paths: Pairs
    validation_paths: Pairs
    schema: Schema
    count: int
    repeats: ndarray | None = None
    notes: tuple[str, ...] = ()
    whole: Pairs | None = None
    choices: tuple[str, ...] = ()
    incomplete: bool = False
    drifts: bool = False
    row_scatter: ndarray | None = None
    typical: Pairs | None = None
    other_readings: tuple[OtherReading, ...] = ()
    lost: ndarray | None = None
    lost_share: float = 0.0
    confirmations: ndarray | None = None
    verification: Verification | None = None
    forced: bool = False

    @property
    def kind(self) -> Kind:
        if self.whole is None:
            return Kind.SIMULATOR if self.repeats is None else Kind.NOISY_SIMULATOR
        return Kind.TRAJECTORIES if self.whole.shift else Kind.READY_MADE

    @property
    def usable(self) -> Pairs:
        """All the pairs that a final estimate may use. A simulator's other pairs are not the user's to spend."""
        return self.whole or self.train

    def fingerprint(self) -> str:
        """Return a digest of all the pairs that training sees."""
        digest = hashlib.sha256()
        for pairs in (self.train, self.validation):
            for indices in pairs.chunked_indices():
                for values in (*pairs.take(indices), pairs.inputs(indices)):
                    digest.update(values.tobytes())
        return digest.hexdigest()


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
    edges, parts = _dealt(0, len(pairs), cycles=int(np.clip(len(pairs) // (CYCLE * block), 1, MOST_CYCLES)))
    for i in np.flatnonzero(_have_rare_states(pairs, edges, parts, schema))[::-1]:
        finer_edges, finer_parts = _dealt(edges[i], edges[i + 1], cycles=1)
        edges = np.concatenate([edges[:i], finer_edges, edges[i + 2 :]])
        parts = np.concatenate([parts[:i], finer_parts, parts[i + 1 :]])
    return _dataset(edges, parts, pairs, schema)


def first_release_split(pairs: Pairs, schema: Schema) -> Dataset:
    """The split that the first release trained on: 20 blocks, in the order of the files."""
    in_given_order = pairs.in_order_of_rows()
    return _dataset(*_dealt(0, len(pairs), cycles=1), in_given_order, schema)


def _dealt(start: int, stop: int, cycles: int) -> tuple[ndarray, ndarray]:
    """Return the edges of consecutive blocks of some pairs, and the part that each block goes to."""
    pattern = FEW_PAIRS_PATTERN if stop - start < CYCLE else PATTERN * cycles
    return start + (stop - start) * np.arange(len(pattern) + 1) // len(pattern), np.array([*pattern])


def _dataset(edges: ndarray, parts: ndarray, whole: Pairs, schema: Schema) -> Dataset:
    train, validation, test = (_chosen(whole, edges, parts == part) for part in (TRAIN, VALIDATION, TEST))
    return Dataset(
        train, validation, test, paths=test, validation_paths=validation, schema=schema, count=len(whole), whole=whole
    )


def _have_rare_states(pairs: Pairs, edges: ndarray, parts: ndarray, schema: Schema) -> ndarray:
    """Return whether each block has states that lie unusually far from all on the other side of the split."""
    sizes = np.diff(edges)
    if sizes[0] < CYCLE:
        return np.zeros(len(parts), dtype=bool)
    most = max(1, min(SAMPLE, SAMPLE_VALUES // pairs.dimension) // len(parts))
    offsets = {size: pairs.between(0, size).spread(most) for size in np.unique(sizes)}
    samples = [start + offsets[size] for start, size in zip(edges, sizes, strict=False)]
    owners = np.repeat(np.arange(len(parts)), [*map(len, samples)])
    rows = pairs.take(np.concatenate(samples))[0][:, -pairs.columns :]
    points = compressed(standardized(unrolled(rows, schema.periods)), COORDINATES)
    if not points.size:
        return np.zeros(len(parts), dtype=bool)

    held_out, far = parts[owners] != TRAIN, np.zeros(len(points), dtype=bool)
    for side in (held_out, ~held_out):
        distances = scipy.spatial.KDTree(points[~side]).query(points[side], eps=NEARLY_NEAREST)[0]
        far[side] = distances > FAR * np.quantile(distances, USUAL) + ROUNDING
    return np.bincount(owners[far], minlength=len(parts)) >= max(FEWEST_RARE_STATES, RARE_SHARE * len(samples[0]))


def _chosen(pairs: Pairs, edges: ndarray, chosen: ndarray) -> Pairs:
    """Return the pairs of the chosen blocks. A run goes on from one such block into the next."""
    return pairs.within(edges[np.flatnonzero(np.diff(chosen, prepend=False, append=False))])


MOST_INPUT_VALUES = 512  # of one pair


def input_rows(schema: Schema) -> int:
    """Return how many rows of inputs act on a pair. The mean of several rows also feels the inputs among them."""
    return schema.delays + schema.lag - 1 + (schema.stride > 1)


def describe_inputs(names: list[str], pairs: Pairs, reference: Any) -> Inputs:
    """Without a given ``reference``, each input has zero if the data cover that, and otherwise its mean."""
    if pairs.input_rows * len(names) > MOST_INPUT_VALUES:
        raise InputError(
            f"{pairs.input_rows * len(names):,} values of the inputs act on each pair, over the limit of "
            f"{MOST_INPUT_VALUES}. Lower lag or delays, and use a stride instead."
        )
    low, high, total = np.full(len(names), np.inf), np.full(len(names), -np.inf), np.zeros(len(names))
    for indices in pairs.chunked_indices():
        values = pairs.inputs(indices)
        low, high = np.minimum(low, values.min(axis=(0, 1))), np.maximum(high, values.max(axis=(0, 1)))
        total += values[:, -1].sum(axis=0)
    usual = np.where((low <= 0) & (high >= 0), 0.0, total / len(pairs))
    chosen = usual if reference is None else _checked_reference(reference, names)
    return Inputs(names, chosen.tolist(), low.tolist(), high.tolist(), pairs.input_rows)


def _checked_reference(reference: Any, names: list[str]) -> ndarray:
    try:
        values = np.broadcast_to(np.asarray(reference, dtype=float), len(names))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise InputError(f"reference_input={reference} cannot be used. Give a number for each of: {listed(names)}.")
    return values
