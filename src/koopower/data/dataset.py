"""What the solvers and the analysis are given: split pairs, and what their columns and steps mean."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from koopower.data.pairs import Pairs

MIN_PAIRS = 8
BLOCKS = 20
VALIDATION_BLOCKS = (2, 9, 15)
TEST_BLOCKS = (5, 12, 17)


@dataclass(frozen=True)
class Schema:
    """The meaning of a state. ``periods`` has 360 or 2π for a column of angles, else 0.

    ``kept`` lists the columns that the network sees: constant and duplicate ones are not among them.
    """

    columns: list[str]
    periods: list[float]
    kept: list[int]
    dt: float = 1.0
    lag: int = 1
    delays: int = 1
    time_unit: str = "steps"
    time_column: str | None = None

    @property
    def named(self) -> bool:
        """Whether the columns have names of their own, and not just x0, x1, … for their positions."""
        return not all(name[0] == "x" and name[1:].isdigit() for name in self.columns)

    @property
    def step(self) -> float:
        """The time from a state to its successor."""
        return self.dt * self.lag


@dataclass(frozen=True)
class Dataset:
    """``train`` is fitted, ``validation`` picks the ridge and the iterate, and ``test`` is only reported on.

    ``paths`` are held-out pairs that can be followed for several steps. A noisy simulator gives ``repeats``, a
    second successor for each test state. ``noisy`` is None for a recording, where it is not known.
    """

    train: Pairs
    validation: Pairs
    test: Pairs
    paths: Pairs
    schema: Schema
    count: int
    noisy: bool | None = None
    repeats: ndarray | None = None
    notes: tuple[str, ...] = ()

    def fingerprint(self) -> str:
        """Return a digest of all the pairs that training sees."""
        digest = hashlib.sha256()
        for pairs in (self.train, self.validation):
            for states, successors in pairs.chunks():
                digest.update(states.data)
                digest.update(successors.data)
        return digest.hexdigest()


def split(pairs: Pairs, schema: Schema, notes: tuple[str, ...] = ()) -> Dataset:
    """Hold out whole blocks of time, since neighbouring pairs of a recording are near-copies of each other."""
    blocks = pairs.blocks(BLOCKS)
    held = VALIDATION_BLOCKS, TEST_BLOCKS
    if len(pairs) < BLOCKS:
        blocks, held = pairs.blocks(MIN_PAIRS), ((2, 6), (4,))  # type: ignore[assignment]
    rest = [i for i in range(len(blocks)) if i not in held[0] + held[1]]
    train, validation, test = (replace(pairs, runs=np.vstack([blocks[i].runs for i in part])) for part in (rest, *held))
    return Dataset(train, validation, test, test, schema, len(pairs), notes=notes)
