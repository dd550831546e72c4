"""What the solvers and the analysis are given: pairs that are split for training, validation and test."""

import hashlib
from dataclasses import dataclass

from numpy import ndarray

from koopower.data.pairs import Pairs
from koopower.data.schema import Schema

MIN_PAIRS = 8


@dataclass(frozen=True)
class Dataset:
    """``train`` is fitted, ``validation`` picks the ridge and the iterate, and ``test`` judges the modes afterwards.

    ``paths`` are test pairs that can be followed for several steps, and ``validation_paths`` are others that can.
    A noisy simulator gives ``repeats``, a second successor for each test state. ``noisy`` is None for a recording,
    where it is not known. A recording has all its pairs in ``whole``. ``notes`` are doubts about it, ``choices`` say
    what was chosen for it, ``incomplete`` that its states lack variables, and ``drifts`` that a trend is left in them.
    ``row_scatter`` is the spread in each column that the means of a stride cannot give back. If some training
    pairs were placed on purpose, ``typical`` has the others, from which alone shares and means can be taken.
    """

    train: Pairs
    validation: Pairs
    test: Pairs
    paths: Pairs
    validation_paths: Pairs
    schema: Schema
    count: int
    noisy: bool | None = None
    repeats: ndarray | None = None
    notes: tuple[str, ...] = ()
    whole: Pairs | None = None
    choices: tuple[str, ...] = ()
    incomplete: bool = False
    drifts: bool = False
    row_scatter: ndarray | None = None
    typical: Pairs | None = None

    def fingerprint(self) -> str:
        """Return a digest of all the pairs that training sees."""
        digest = hashlib.sha256()
        for pairs in (self.train, self.validation):
            for indices in pairs.chunked_indices():
                for values in (*pairs.take(indices), pairs.inputs(indices)):
                    digest.update(values.tobytes())
        return digest.hexdigest()
