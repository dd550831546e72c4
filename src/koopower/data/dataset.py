"""What the solvers and the analysis are given: split pairs, and what their columns and steps mean."""

import hashlib
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from koopower.data.pairs import Pairs

MIN_PAIRS = 8


@dataclass(frozen=True)
class Trend:
    """A polynomial in time, of the given ``degree``, that was taken from some ``columns`` of each trajectory.

    That left them at the ``levels``. The longest trajectory had so many ``rows``.
    """

    columns: list[int]
    degree: int
    levels: list[float]
    rows: int


@dataclass(frozen=True)
class Grid:
    """The user's rows have this ``shape``, and the columns of a state lie at these ``positions`` of them, flattened."""

    shape: list[int]
    positions: list[int]


@dataclass(frozen=True)
class Inputs:
    """What is applied to a system. The data have each from ``low`` to ``high``, and the modes hold at ``reference``.

    So many ``rows`` of them act on one pair: those of its state, and those of the step to its successor.
    """

    names: list[str]
    reference: list[float]
    low: list[float]
    high: list[float]
    rows: int = 1

    @property
    def named(self) -> bool:
        """Whether they have names of their own, and not just u0 or x2 for their positions."""
        return not all(name[0] in "ux" and name[1:].isdigit() for name in self.names)

    @property
    def scale(self) -> ndarray:
        """Half the range of each, and 1 for one that never varies."""
        halves = np.subtract(self.high, self.low) / 2
        return np.where(halves > 0, halves, 1)


@dataclass(frozen=True)
class Schema:
    """The meaning of a state. ``periods`` has 360 or 2π for a column of angles, else 0.

    ``kept`` lists the columns that the network sees: constant and duplicate ones are not among them. A state is
    ``delays`` means of ``stride`` rows each, ``dt`` is the time between two rows, and ``lag`` counts such means.
    """

    columns: list[str]
    periods: list[float]
    kept: list[int]
    dt: float = 1.0
    lag: int = 1
    delays: int = 1
    time_unit: str = "steps"
    time_column: str | None = None
    stride: int = 1
    trend: Trend | None = None
    grid: Grid | None = None
    inputs: Inputs | None = None

    @property
    def named(self) -> bool:
        """Whether the columns have names of their own, and not just x0, x1, … for their positions."""
        return not all(name[0] == "x" and name[1:].isdigit() for name in self.columns)

    @property
    def step(self) -> float:
        """The time from a state to its successor."""
        return self.dt * self.stride * self.lag

    @property
    def rows_per_step(self) -> int:
        return self.stride * self.lag

    @property
    def new_rows(self) -> int:
        """The rows of a successor that its state does not have."""
        return min(self.lag, self.delays)

    @property
    def span(self) -> int:
        """The rows of the data that make one state."""
        return self.delays * self.stride


@dataclass(frozen=True)
class Dataset:
    """``train`` is fitted, ``validation`` picks the ridge and the iterate, and ``test`` is only reported on.

    ``paths`` are test pairs that can be followed for several steps, and ``validation_paths`` are others that can.
    A noisy simulator gives ``repeats``, a second successor for each test state. ``noisy`` is None for a recording,
    where it is not known. A recording has all its pairs in ``whole``. ``notes`` are doubts about it, ``choices`` say
    what was chosen for it, ``incomplete`` that its states lack variables, and ``drifts`` that a trend is left in them.
    ``row_scatter`` is the spread in each column that the means of a stride cannot give back.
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

    def fingerprint(self) -> str:
        """Return a digest of all the pairs that training sees."""
        digest = hashlib.sha256()
        for pairs in (self.train, self.validation):
            for indices in pairs.chunked_indices():
                for values in (*pairs.take(indices), pairs.inputs(indices)):
                    digest.update(values.tobytes())
        return digest.hexdigest()
