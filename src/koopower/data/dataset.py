"""What the solvers and the analysis are given: split pairs, and what their columns and steps mean."""

import hashlib
from dataclasses import dataclass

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
    def span(self) -> int:
        """The rows of the data that make one state."""
        return self.delays * self.stride


@dataclass(frozen=True)
class Dataset:
    """``train`` is fitted, ``validation`` picks the ridge and the iterate, and ``test`` is only reported on.

    ``paths`` are held-out pairs that can be followed for several steps. A noisy simulator gives ``repeats``, a
    second successor for each test state. ``noisy`` is None for a recording, where it is not known. A recording has
    all its pairs in ``whole``. ``notes`` are doubts about it, ``choices`` say what was chosen for it, and
    ``incomplete`` that its states lack variables.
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
    whole: Pairs | None = None
    choices: tuple[str, ...] = ()
    incomplete: bool = False

    def fingerprint(self) -> str:
        """Return a digest of all the pairs that training sees."""
        digest = hashlib.sha256()
        for pairs in (self.train, self.validation):
            for states, successors in pairs.chunks():
                digest.update(states.data)
                digest.update(successors.data)
        return digest.hexdigest()
