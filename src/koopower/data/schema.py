"""What the columns of a state mean: names, angles, inputs, trend and compression, and which of them add nothing."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

import numpy as np
from numpy import ndarray

from koopower.checks import MAX_SIZE, require_memory
from koopower.data.pairs import Pairs
from koopower.errors import InputError
from koopower.formats.legend import Legend
from koopower.phrases import listed

ARRAYS = ("mean", "scale", "directions", "left_over")  # of a basis
MOST_CHANNELS = 6  # as a symmetric tensor has; a longer axis is one of space
SAMPLE_ROWS = 2000  # from which a column is judged
SAME = 1e-7  # of the spread; single precision rounds a copy by about that


def angle_columns(periods: list[float]) -> tuple[ndarray, ndarray]:
    """Return the columns that are angles, and the radians in one unit of each."""
    columns = np.flatnonzero(periods)
    return columns, 2 * np.pi / np.array(periods)[columns]


def unrolled(rows: ndarray, periods: list[float]) -> ndarray:
    """Return (..., d) rows with each angle replaced by its cosine, and the sines appended."""
    columns, frequencies = angle_columns(periods)
    phases = rows[..., columns] * frequencies
    values = np.concatenate([rows, np.sin(phases)], axis=-1)
    values[..., columns] = np.cos(phases)
    return values


def rolled(values: ndarray, periods: list[float]) -> ndarray:
    """Undo ``unrolled``. Angles come back within half a turn of zero."""
    rows, sines = np.split(values.copy(), [len(periods)], axis=-1)
    columns, frequencies = angle_columns(periods)
    rows[..., columns] = np.arctan2(sines, rows[..., columns]) / frequencies
    return rows


def wrapped(differences: ndarray, periods: list[float]) -> ndarray:
    """Return (..., d) differences of rows, with those of angles taken the short way round."""
    if not any(periods):
        return differences
    turns = np.array(periods)
    return differences - turns * np.round(differences / np.where(turns, turns, np.inf))


def mean_rows(blocks: ndarray, periods: list[float]) -> ndarray:
    """Return the (n, d) means of (n, rows, d) blocks. The mean of angles is that of their directions."""
    return rolled(unrolled(blocks, periods).mean(axis=1), periods)


@dataclass(frozen=True, eq=False)
class Basis:
    """A row of the d ``columns`` is ``mean`` + ``scale`` × (``directions`` @ coordinates), and a rest.

    The (d, r) directions are orthonormal, and carry a ``share`` of the variance. The rest has the spread ``left_over``.
    """

    columns: list[str]
    share: float
    mean: ndarray
    scale: ndarray
    directions: ndarray
    left_over: ndarray

    def coordinates(self, rows: ndarray) -> ndarray:
        """(..., d) to (..., r)."""
        with np.errstate(invalid="ignore"):
            scaled = ((rows - self.mean) / self.scale).astype(self.directions.dtype, copy=False)
            return (scaled @ self.directions).astype(float)

    def rows(self, coordinates: ndarray) -> ndarray:
        """(..., r) to (..., d)."""
        return self.mean + self.patterns(coordinates)

    def patterns(self, vectors: ndarray) -> ndarray:
        """The same without the mean, for real or complex vectors."""
        if np.iscomplexobj(vectors):
            return self.patterns(vectors.real) + 1j * self.patterns(vectors.imag)
        count = vectors.size // vectors.shape[-1]
        require_memory(32 * count * len(self.mean), f"Giving {count:,} whole states", "Ask for fewer at a time.")
        return self.scale * (vectors.astype(self.directions.dtype) @ self.directions.T)

    def noise_of_rows(self, of_coordinates: float) -> float:
        """Return the spread of white noise against that of whole rows, given the same for their coordinates.

        Such noise is as large along every direction that was left out, but cannot exceed all that those carry.
        """
        columns, rank = self.directions.shape
        within = self.share * of_coordinates**2
        beyond = min(within * (columns - rank) / rank, 1 - self.share)
        return float(np.sqrt(within + beyond))

    def half_widths(self, widths: ndarray, deviations: float) -> ndarray:
        """Return (n, d) from the (n, r) of independent errors, with the rest at so many standard ``deviations``."""
        carried = (widths**2).astype(self.directions.dtype) @ (self.directions**2).T
        return np.hypot(self.scale * np.sqrt(carried), deviations * self.left_over)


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
    """The user's rows have this ``shape``, and their columns lie at these ``positions`` of them, flattened.

    If the rows are ``complex``, each point has two positions: its real part, and then its imaginary part.
    """

    shape: list[int]
    positions: list[int]
    complex: bool = False
    legend: Legend | None = None

    @property
    def is_field(self) -> bool:
        """Whether the columns are known to be points in space."""
        return len(self.shape) > 1 or self.legend is not None

    @property
    def channel_axis(self) -> int | None:
        """That of the quantities: of several variables in a file, or else a first or last axis that is short."""
        if self.legend:
            return 0 if len(self.legend.quantities) > 1 else None
        ends = [axis for axis in (0, len(self.shape) - 1) if self.shape[axis] <= MOST_CHANNELS]
        return min(ends, key=self.shape.__getitem__) if ends and len(self.shape) > 1 else None

    def channels(self) -> ndarray:
        """Return the channel of each column."""
        points = np.array(self.positions) // (1 + self.complex)
        axis = self.channel_axis
        return np.zeros_like(points) if axis is None else np.unravel_index(points, self.shape)[axis]

    def fields(self, rows: ndarray) -> ndarray:
        """(n, columns) to (n, *shape), with NaN at the points that were left out."""
        flat = np.full((len(rows), (1 + self.complex) * math.prod(self.shape)), np.nan, dtype=rows.dtype)
        flat[:, self.positions] = rows
        return (flat[:, ::2] + 1j * flat[:, 1::2] if self.complex else flat).reshape(len(rows), *self.shape)

    def picture(self, row: ndarray) -> ndarray:
        """Return one row as (channels, *sides). The parts of a complex field are channels too."""
        paired = replace(self, shape=[*self.shape, 1 + self.complex], complex=False)
        parts = np.moveaxis(paired.fields(row[None])[0], -1, 0)
        if self.channel_axis is None:
            return parts
        parts = np.moveaxis(parts, 1 + self.channel_axis, 0)
        return parts.reshape(-1, *parts.shape[2:])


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
    With a ``basis``, the columns are the coordinates of the user's rows in that. ``missing`` has the values and words
    that meant "no reading" in the training data. If those had no clock, ``index_step`` is by how much the index of
    their frame rose from row to row. ``overrules_index`` says that this index is a clock only where no ``dt`` is given.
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
    basis: Basis | None = None
    missing: list[str] = field(default_factory=list)
    index_step: float | None = None
    overrules_index: bool = False

    @cached_property
    def given(self) -> "Schema":
        """The same in the user's own columns."""
        if self.basis is None:
            return self
        columns = self.basis.columns
        return replace(self, columns=columns, periods=[0.0] * len(columns), kept=[], basis=None)

    @property
    def layout(self) -> Grid:
        """Where the user's columns lie. Without a shape, that is along a line."""
        count = len(self.given.columns)
        return self.grid or Grid([count], list(range(count)))

    def units(self, spreads: ndarray) -> ndarray:
        """Return what each column is measured in, given its spread. Principal components keep their proportions."""
        return np.full_like(spreads, np.sqrt(np.mean(spreads**2))) if self.basis else spreads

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


# Columns that add nothing to a state: constant ones, and copies of others in any unit


@dataclass(frozen=True)
class _Suspect:
    """A column that seems to follow the column ``original`` linearly, within a ``tolerance``. A constant is its own."""

    original: int
    slope: float
    tolerance: float

    def holds(self, column: int, rows: ndarray, center: ndarray) -> bool:
        expected = self.slope * (rows[:, self.original] - center[self.original])
        return bool(np.abs(rows[:, column] - center[column] - expected).max() <= self.tolerance)


def informative_columns(pairs: Pairs, names: list[str]) -> tuple[list[int], list[str]]:
    """Return the columns to keep, and notes on the others."""
    rows = np.vstack(pairs.sample(SAMPLE_ROWS)).reshape(-1, pairs.columns)
    _require_moderate_sizes(rows, names)
    center, suspects = _suspects(rows)
    redundant = _borne_out(suspects, center, pairs)
    kept = [j for j in range(pairs.columns) if j not in redundant]
    if not kept:
        raise InputError(f"The data do not vary: every column ({listed(names)}) is constant. Choose other columns.")
    return kept, _notes(redundant, names)


def _require_moderate_sizes(rows: ndarray, names: list[str]) -> None:
    size = np.abs(rows).max(axis=0)
    extreme = (size > MAX_SIZE) | ((size > 0) & (size < 1 / MAX_SIZE))
    if extreme.any():
        j = extreme.argmax()
        raise InputError(
            f"Column {names[j]!r} is of size {size[j]:.0e}, outside the limits of {1 / MAX_SIZE:g} to {MAX_SIZE:g}. "
            "Rescale it."
        )


def _suspects(rows: ndarray) -> tuple[ndarray, dict[int, _Suspect]]:
    """Return the centre of each column of a sample, and those columns that are constant or copies within it."""
    rounding = 4 * np.finfo(float).eps * np.abs(rows).max(axis=0)
    flat = np.ptp(rows, axis=0) <= rounding
    center = np.where(flat, rows.min(axis=0), rows.mean(axis=0))
    suspects = {int(j): _Suspect(int(j), 0.0, 2 * rounding[j]) for j in np.flatnonzero(flat)}
    varying = np.flatnonzero(~flat)
    spread = rows[:, varying].std(axis=0)
    for copy, original, sign in _copies((rows[:, varying] - center[varying]) / spread):
        slope = sign * spread[copy] / spread[original]
        suspects[int(varying[copy])] = _Suspect(int(varying[original]), slope, SAME * spread[copy])
    return center, suspects


def _borne_out(suspects: dict[int, _Suspect], center: ndarray, pairs: Pairs) -> dict[int, _Suspect]:
    """The sample may have missed a rare event, so suspects are checked on every row."""
    if not suspects:
        return suspects
    for side in chain.from_iterable(pairs.chunks()):
        rows = side.reshape(-1, pairs.columns)
        suspects = {j: suspect for j, suspect in suspects.items() if suspect.holds(j, rows, center)}
    return suspects


def _notes(redundant: dict[int, _Suspect], names: list[str]) -> list[str]:
    originals = {j: redundant[j].original for j in sorted(redundant)}
    dropped = {
        "constant": [names[j] for j, original in originals.items() if original == j],
        "duplicate": [f"{names[j]} (of {names[original]})" for j, original in originals.items() if original != j],
    }
    return [f"Dropped {kind} columns: {listed(columns)}." for kind, columns in dropped.items() if columns]


def _copies(standardized: ndarray) -> list[tuple[int, int, float]]:
    """Return (copy, original, sign) for equal or opposite columns, found by sorting a random projection."""
    keys = np.random.default_rng(0).standard_normal(len(standardized)) @ standardized / np.sqrt(len(standardized))
    order = np.argsort(np.abs(keys))
    groups = np.split(order, np.flatnonzero(np.diff(np.abs(keys[order])) > SAME) + 1)
    return [
        (int(j), int(group.min()), float(np.sign(keys[j] * keys[group.min()])))
        for group in groups
        for j in group
        if j != group.min()
    ]
