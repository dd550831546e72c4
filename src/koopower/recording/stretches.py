"""A recording as unbroken stretches of rows, before it is cut into pairs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy import ndarray

from koopower.data.pairs import CHUNK_VALUES, Pairs, Source
from koopower.data.schema import mean_rows
from koopower.limits import require_memory

if TYPE_CHECKING:  # it imports pandas, which a simulator and a report do without
    from koopower.recording.series import Series

SMALL_SOURCE_BYTES = 2**20
MOST_JOINED_BYTES = 2**28
HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio


@dataclass(frozen=True)
class Stretches:
    """Stretch i is the rows from ``start[i]`` up to ``stop[i]`` of the source numbered ``source[i]``.

    It belongs to the trajectory numbered ``trajectory[i]``, and begins ``clock[i]`` rows' time after that did.
    """

    sources: tuple[Source, ...]
    source: ndarray
    start: ndarray
    stop: ndarray
    trajectory: ndarray
    clock: ndarray

    @classmethod
    def of(cls, series: list["Series"]) -> "Stretches":
        start, stop = np.vstack([one.stretches for one in series]).T
        firsts = np.cumsum([0, *(one.trajectories for one in series[:-1])])
        return cls(
            sources=tuple(Source(one.values, one.values, one.columns) for one in series),
            source=np.repeat(np.arange(len(series)), [len(one.stretches) for one in series]),
            start=start,
            stop=stop,
            trajectory=np.concatenate([first + one.owners for first, one in zip(firsts, series, strict=True)]),
            clock=np.concatenate([one.clocks for one in series]),
        )

    def __len__(self) -> int:
        return len(self.source)

    @property
    def lengths(self) -> ndarray:
        return self.stop - self.start

    @property
    def columns(self) -> int:
        return self.sources[0].width

    def subset(self, indices: ndarray) -> "Stretches":
        columns = self.source, self.start, self.stop, self.trajectory, self.clock
        return Stretches(self.sources, *(column[indices] for column in columns))

    def rows(self, stretch: int, offsets: ndarray | slice) -> ndarray:
        """Return some rows of one stretch, counted from its start, in float64."""
        source = self.sources[self.source[stretch]]
        values = source.states[self.start[stretch] : self.stop[stretch]][offsets]
        return np.asarray(values if source.columns is None else values[:, source.columns], dtype=float)

    def chunks(self, multiple: int = 1) -> Iterator[tuple[int, int, ndarray]]:
        """Yield the stretch, the offset in it and the rows of chunks, whose lengths are multiples of ``multiple``."""
        size = multiple * max(1, CHUNK_VALUES // (multiple * self.columns))
        for stretch, length in enumerate(self.lengths // multiple * multiple):
            for offset in range(0, length, size):
                yield stretch, offset, self.rows(stretch, slice(offset, min(offset + size, length)))

    def pairs(self, lag: int, delays: int) -> Pairs:
        """Return all pairs that lie within one stretch."""
        counts = self.lengths - (lag + delays - 1)
        runs = np.column_stack([self.source, self.start + delays - 1, counts, self.stop])
        return Pairs(self.sources, runs[counts > 0], lag, delays)

    def in_canonical_order(self) -> "Stretches":
        """Order the trajectories by a hash of their values, so that the order in which they came has no effect."""
        rows = Pairs(self.sources, np.column_stack([self.source, self.start, self.lengths, self.stop]))
        ends = self.lengths.cumsum()
        hashes = _hashes(np.hstack([rows.take(ends - self.lengths)[0], rows.take(ends - 1)[0]]))
        _, firsts, owners = np.unique(self.trajectory, return_index=True, return_inverse=True)
        return self.subset(np.lexsort([self.trajectory, hashes[firsts][owners]]))

    def joined(self) -> "Stretches":
        """Join many short arrays into one, so that a batch is one gather and not one for each trajectory."""
        arrays = [source.states for source in self.sources]
        allowed = min(SMALL_SOURCE_BYTES * len(arrays), MOST_JOINED_BYTES)
        if len(arrays) == 1 or sum(array.nbytes for array in arrays) > allowed:
            return self
        rows = np.vstack([one.states if one.columns is None else one.states[:, one.columns] for one in self.sources])
        offsets = np.cumsum([0, *map(len, arrays)])[self.source]
        return self._within(rows, self.start + offsets, self.stop + offsets)

    def averaged(self, stride: int, periods: list[float]) -> "Stretches":
        """Return the means of each ``stride`` rows. What is left over at the end of a stretch is dropped."""
        if stride == 1:
            return self
        means = (mean_rows(rows.reshape(-1, stride, len(periods)), periods) for _, _, rows in self.chunks(stride))
        shortened = replace(self, clock=self.clock // stride)
        return shortened.refilled(means, self.lengths // stride, f"Averaging with stride={stride}")

    def refilled(self, chunks: Iterator[ndarray], lengths: ndarray, purpose: str, columns: int = 0) -> "Stretches":
        """Return stretches of the given ``lengths``, in memory, whose rows are those of ``chunks`` in turn."""
        shape = int(lengths.sum()), columns or self.columns
        require_memory(8 * shape[0] * shape[1], purpose, "Use part of the recording, with system.time_range.")
        rows, filled = np.empty(shape), 0
        for chunk in chunks:
            rows[filled : filled + len(chunk)] = chunk
            filled += len(chunk)
        stop = lengths.cumsum()
        return self._within(rows, stop - lengths, stop)

    def _within(self, rows: ndarray, start: ndarray, stop: ndarray) -> "Stretches":
        return replace(self, sources=(Source(rows, rows),), source=0 * self.source, start=start, stop=stop)


def _hashes(rows: ndarray) -> ndarray:
    bits = np.ascontiguousarray(rows).view(np.uint64)
    weights = np.random.default_rng(0).integers(2**63, size=bits.shape[1], dtype=np.uint64) * 2 + 1
    mixed = ((bits ^ (bits >> 32)) * weights).sum(axis=1)
    return (mixed ^ (mixed >> 32)) * HASH_FACTOR
