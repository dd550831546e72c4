"""Snapshot pairs as runs of row numbers into arrays, so that neither lag nor delays copy any data."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy import ndarray

THINNING = 5  # a horizon that under a fifth of the pairs reach would speak for a few trajectories only

CHUNK_VALUES = 2**21
BULK, FAR = 0.05, 3  # the share of successors left out at each end of a range, and how many ranges beyond it are far


def reach(states: ndarray, successors: ndarray) -> ndarray:
    """Return the (2, d) range that holds the states and most successors with much room. Beyond it, one has run away."""
    bulk = np.nanquantile(np.where(np.isfinite(successors), successors, states), [BULK, 1 - BULK], axis=0)
    low, high = np.minimum(states.min(axis=0), bulk[0]), np.maximum(states.max(axis=0), bulk[1])
    room = np.where(high > low, FAR * (high - low), np.inf)
    return np.array([low - room, high + room])


@dataclass(frozen=True)
class Source:
    """Two (T, ·) arrays, perhaps memory-mapped, and the columns to read. A trajectory gives one array twice.

    The columns ``inputs`` of the first array are applied to the system from each row to the next.
    """

    states: ndarray
    successors: ndarray
    columns: ndarray | None = None
    inputs: ndarray | None = None

    @property
    def width(self) -> int:
        """The number of columns that are read."""
        return self.states.shape[1] if self.columns is None else len(self.columns)

    def with_inputs(self, count: int) -> "Source":
        """Take the last ``count`` of the columns for inputs."""
        columns = np.arange(self.states.shape[1]) if self.columns is None else self.columns
        return replace(self, columns=columns[:-count], inputs=columns[-count:])


@dataclass(frozen=True)
class Pairs:
    """Pairs whose state ends at some row r of a source, and whose successor ends at row r + ``shift``.

    Each row of ``runs`` is (source, first r, number of pairs, end of the unbroken stretch of rows). A state is its
    ``delays`` rows laid side by side, oldest first. Ready-made pairs have ``shift`` 0. A pair's inputs are
    ``input_rows`` rows, from the oldest of its state on.
    """

    sources: tuple[Source, ...]
    runs: ndarray
    shift: int = 0
    delays: int = 1
    input_rows: int = 0

    @classmethod
    def of(cls, states: ndarray, successors: ndarray) -> "Pairs":
        return cls((Source(states, successors),), np.array([[0, 0, len(states), len(states)]]))

    @property
    def owners(self) -> ndarray:
        """The number of each run's source."""
        return self.runs[:, 0]

    @property
    def firsts(self) -> ndarray:
        """The row at which the first state of each run ends."""
        return self.runs[:, 1]

    @property
    def counts(self) -> ndarray:
        """The number of pairs in each run."""
        return self.runs[:, 2]

    @property
    def ends(self) -> ndarray:
        """The row after the last of each run's unbroken stretch."""
        return self.runs[:, 3]

    @cached_property
    def _offsets(self) -> ndarray:
        return np.concatenate([[0], np.cumsum(self.counts)])

    def __len__(self) -> int:
        return int(self._offsets[-1])

    @property
    def columns(self) -> int:
        return self.sources[0].width

    @property
    def dimension(self) -> int:
        return self.columns * self.delays

    @property
    def window_steps(self) -> int:
        """The fewest steps after which a state shares no row with its successor."""
        return -(-self.delays // max(self.shift, 1))

    def with_inputs(self, count: int, rows: int) -> "Pairs":
        """Take the last ``count`` columns, if any, for inputs, of which a pair has so many ``rows``."""
        if not count:
            return self
        return replace(self, sources=tuple(source.with_inputs(count) for source in self.sources), input_rows=rows)

    def locate(self, indices: ndarray) -> tuple[ndarray, ndarray]:
        """Return the number of each pair's run, and the row at which its state ends."""
        run = np.searchsorted(self._offsets, indices, side="right") - 1
        return run, self.firsts[run] + indices - self._offsets[run]

    def holds(self, owners: ndarray, rows: ndarray) -> ndarray:
        """Return whether the state that ends at each of the ``rows`` of the sources ``owners`` begins a pair."""
        # Laying the sources end to end makes one sortable number of a source and a row.
        spacing = max(len(source.states) for source in self.sources) + 1
        firsts, places = self.owners * spacing + self.firsts, owners * spacing + rows
        order = np.argsort(firsts)
        run = order[np.searchsorted(firsts[order], places, side="right") - 1]
        offsets = places - firsts[run]
        in_source = (rows >= 0) & (rows < spacing)
        return in_source & (offsets >= 0) & (offsets < self.counts[run])

    def take(self, indices: ndarray) -> tuple[ndarray, ndarray]:
        """Return the states and successors of the given pairs, each (n, dimension) in double precision."""
        run, rows = self.locate(indices)
        owners = self.owners[run]
        return self.states_at(owners, rows), self.states_at(owners, rows + self.shift, later=True)

    def inputs(self, indices: ndarray) -> ndarray:
        """Return the (n, input_rows, p) inputs of the given pairs."""
        run, rows = self.locate(indices)
        return self.inputs_at(self.owners[run], rows)

    def states_at(self, owners: ndarray, rows: ndarray, later: bool = False) -> ndarray:
        """Return the (n, dimension) states that end at ``rows`` of the sources ``owners``, or of their successors."""
        windows = rows[:, None] + np.arange(1 - self.delays, 1)
        taken = np.empty((*windows.shape, self.columns), complex if np.iscomplexobj(self.sources[0].states) else float)
        for source, mine in self._by_source(owners):
            values = (source.successors if later else source.states)[windows[mine]]
            taken[mine] = values if source.columns is None else values[..., source.columns]
        return taken.reshape(len(rows), self.dimension)

    def inputs_at(self, owners: ndarray, rows: ndarray) -> ndarray:
        """Return the (n, input_rows, p) inputs that act on the states that end at ``rows``."""
        windows = rows[:, None] + 1 - self.delays + np.arange(self.input_rows)
        if self.sources[0].inputs is None:
            return np.empty((*windows.shape, 0))
        taken = np.empty((*windows.shape, len(self.sources[0].inputs)))
        for source, mine in self._by_source(owners):
            taken[mine] = source.states[windows[mine][..., None], source.inputs]
        return taken

    def _by_source(self, owners: ndarray) -> Iterator[tuple[Source, ndarray | slice]]:
        if len(self.sources) == 1:
            return iter([(self.sources[0], slice(None))])
        return ((self.sources[owner], owners == owner) for owner in np.unique(owners))

    def spread(self, most: int) -> ndarray:
        """Return at most ``most`` rising indices, one from each of equal stretches of the pairs."""
        if len(self) <= most:
            return np.arange(len(self))
        edges = np.arange(most + 1) * len(self) // most
        # A fixed stride would alias with a periodic signal.
        return np.random.default_rng(0).integers(edges[:-1], edges[1:])

    def sample(self, most: int) -> tuple[ndarray, ndarray]:
        return self.take(self.sample_indices(most))

    def sample_indices(self, most: int) -> ndarray:
        """Return the numbers of at most ``most`` pairs, spread over all of them; fewer if the states are very large."""
        return self.spread(min(most, max(64, CHUNK_VALUES // self.dimension)))

    def chunks(self, rows: int = 16384) -> Iterator[tuple[ndarray, ndarray]]:
        return map(self.take, self.chunked_indices(rows))

    def chunked_indices(self, rows: int = 16384, most: int | None = None) -> Iterator[ndarray]:
        """Yield the numbers of all pairs, or of ``most`` that are spread over them, in chunks that fit in memory."""
        rows = max(1, min(rows, CHUNK_VALUES // self.dimension))
        if most is not None and most < len(self):
            chosen = self.spread(most)
            return (chosen[start : start + rows] for start in range(0, most, rows))
        return (np.arange(start, min(start + rows, len(self))) for start in range(0, len(self), rows))

    def between(self, start: int, stop: int) -> "Pairs":
        """Return the pairs numbered from ``start`` up to ``stop``."""
        low, high = np.maximum(self._offsets[:-1], start), np.minimum(self._offsets[1:], stop)
        return self._with_runs(self.firsts + low - self._offsets[:-1], high - low)

    def within(self, ends: ndarray) -> "Pairs":
        """Return the pairs of several spans, given as the rising numbers at which each starts and then stops."""
        cuts = np.union1d(self._offsets, ends)
        inside = np.searchsorted(ends, cuts[:-1], side="right") % 2 == 1
        run, firsts = self.locate(cuts[:-1][inside])
        return replace(self, runs=np.column_stack([self.owners[run], firsts, np.diff(cuts)[inside], self.ends[run]]))

    def blocks(self, count: int) -> list["Pairs"]:
        """Cut the pairs into ``count`` consecutive blocks of near-equal size."""
        return [self.between(len(self) * i // count, len(self) * (i + 1) // count) for i in range(count)]

    def joined(self, other: "Pairs") -> "Pairs":
        """Return these pairs and ``other`` ones of the same sources, in the order of their rows."""
        return replace(self, runs=np.vstack([self.runs, other.runs])).in_order_of_rows()

    def in_order_of_rows(self) -> "Pairs":
        return replace(self, runs=self.runs[np.lexsort([self.firsts, self.owners])])

    def ahead(self, steps: int) -> "Pairs":
        """Return the same states, paired with their ``steps``-th successors where the trajectory goes on that long."""
        counts = self.counts
        if steps > 1:
            room = self.ends - self.firsts - steps * self.shift
            counts = np.minimum(counts, room if self.shift else 0)
        return replace(self._with_runs(self.firsts, counts), shift=steps * self.shift)

    def every_step(self) -> "Pairs":
        """Return all the pairs from the start of each run to the end of its trajectory."""
        return self._with_runs(self.firsts, self.ends - self.firsts - self.shift) if self.shift else self

    def _with_runs(self, firsts: ndarray, counts: ndarray) -> "Pairs":
        """Return other runs within the same stretches, without those that are empty."""
        runs = np.column_stack([self.owners, firsts, counts, self.ends])
        return replace(self, runs=runs[counts > 0])

    def shifted(self, shift: int) -> "Pairs":
        """Return the same states, paired with those ``shift`` rows later, which must be no more than now."""
        return replace(self, shift=shift)

    def longest_stretch(self) -> "Pairs":
        """Return the pairs from the start of one run to the end of its trajectory, for the run that gives the most."""
        source, first, _, end = self.runs[np.argmax(self.ends - self.firsts)]
        return replace(self, runs=np.array([[source, first, end - first - self.shift, end]]))
