"""Compress a wide state to its principal components, by an SVD that streams over blocks of columns."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from koopower.checks import MAX_COLUMNS, require_memory
from koopower.data.pairs import Pairs, Source
from koopower.data.schema import SAMPLE_ROWS, Basis, Grid
from koopower.errors import InputError
from koopower.formats.arrays import BLOCK_VALUES, release
from koopower.linalg.bases import ROUNDING
from koopower.phrases import counted
from koopower.recording.markov import SAMPLES_PER_COORDINATE
from koopower.recording.series import Stretches

WIDE = 128  # values of a state; a network has no more linear features
MOST_RANK = 64  # so that two delays are not wide
LEAST_RANK = 2  # as an oscillation needs
SAMPLE_VALUES, BASIS_VALUES = 2**24, 2**25  # in memory at once
MAPPED_ROWS = 64  # that are read before their pages are given back
MARGIN = 1.1  # on the largest variance that white noise gives a component


@dataclass(frozen=True)
class _Rows:
    """Some ``rows`` of the sources ``owners``, of so many ``columns``."""

    sources: tuple[Source, ...]
    owners: ndarray
    rows: ndarray
    columns: int

    @classmethod
    def of(cls, pairs: Pairs, indices: ndarray, ahead: int = 0) -> "_Rows":
        run, rows = pairs.locate(indices)
        return cls(pairs.sources, pairs.owners[run], rows + ahead, pairs.columns)

    def blocks(self) -> Iterator[tuple[slice, ndarray]]:
        """Yield all the rows, in some columns at a time."""
        width = max(1, BLOCK_VALUES // len(self.rows))
        for start in range(0, self.columns, width):
            columns = slice(start, min(start + width, self.columns))
            yield columns, self.read(columns)

    def read(self, columns: slice) -> ndarray:
        block = np.empty((len(self.rows), columns.stop - columns.start))
        for owner in np.unique(self.owners):
            source, own = self.sources[owner], np.flatnonzero(self.owners == owner)
            pieces = 1 + len(own) // MAPPED_ROWS if isinstance(source.states, np.memmap) else 1
            for some in np.array_split(own, pieces):
                rows = self.rows[some]
                place = (rows, columns) if source.columns is None else np.ix_(rows, source.columns[columns])
                block[some] = source.states[place]
                release(source.states)
        return block


def compress(stretches: Stretches, names: list[str], grid: Grid | None, rank: int | None) -> tuple[Stretches, Basis]:
    """Return the coordinates of the rows, and their basis. Without a ``rank``, keep what stands out of the noise."""
    steps, every_row = stretches.pairs(lag=1, delays=1), stretches.pairs(lag=0, delays=1)
    # With more columns than rows, the cost is quadratic in the rows.
    most_rows = SAMPLE_ROWS if len(names) > SAMPLE_ROWS else SAMPLE_VALUES // len(names)
    sample = _Rows.of(every_row, every_row.spread(most_rows))
    mean, spread = _mean_and_spread(sample)
    if not np.isfinite(spread).all() or not spread.any():
        cause = "vary too much for double precision. Rescale them" if spread.any() else "do not vary. Give others"
        raise InputError(f"The data {cause}.")
    scale = _channel_spreads(spread, grid) if grid and grid.is_field else _step_sizes(steps, spread, most_rows)

    variances, directions = _principal_components(sample, mean, scale, rank)
    carried = np.einsum("dr,dr,r->d", directions, directions, variances) * scale**2
    share = float(variances.sum() / ((spread / scale) ** 2).sum())
    basis = Basis(names, min(share, 1.0), mean, scale, directions, np.sqrt((spread**2 - carried).clip(min=0)))
    starts = range(0, len(every_row), most_rows)
    chunks = (_Rows.of(every_row, np.arange(start, min(start + most_rows, len(every_row)))) for start in starts)
    coordinates = (_coordinates(rows, basis) for rows in chunks)
    return stretches.refilled(coordinates, stretches.lengths, "Compressing the states", len(variances)), basis


def announced(basis: Basis) -> str:
    columns, rank = basis.directions.shape
    return (
        f"The {columns:,} values of a row were compressed to {counted(rank, 'principal component')}, "
        f"with {basis.share:.1%} of the variance (system.rank)."
    )


def _mean_and_spread(sample: _Rows) -> tuple[ndarray, ndarray]:
    """The first row is taken out first, so that a constant column has no spread at all, however large it is."""
    mean, spread = np.empty((2, sample.columns))
    for columns, block in sample.blocks():
        origin = block[0].copy()
        block -= origin
        with np.errstate(over="ignore"):
            mean[columns], spread[columns] = origin + block.mean(axis=0), block.std(axis=0)
    return mean, spread


def _channel_spreads(spread: ndarray, grid: Grid) -> ndarray:
    """The points of one quantity share a unit, and a scale for each would raise the noise of the quiet ones."""
    channels = grid.channels()
    sizes = np.sqrt(np.bincount(channels, spread**2) / np.bincount(channels).clip(min=1))
    return np.where(sizes > 0, sizes, 1)[channels]


def _step_sizes(steps: Pairs, spread: ndarray, most_rows: int) -> ndarray:
    """Columns without a shape may have any units. Against its change in a step, a slow one stands out of fast ones."""
    indices, sizes = steps.spread(most_rows), np.empty(len(spread))
    later = _Rows.of(steps, indices, ahead=1)
    for columns, block in _Rows.of(steps, indices).blocks():
        sizes[columns] = np.sqrt(np.mean((later.read(columns) - block) ** 2, axis=0))
    return np.where(sizes > 0, sizes, np.where(spread > 0, spread, 1))


def _principal_components(sample: _Rows, mean: ndarray, scale: ndarray, rank: int | None) -> tuple[ndarray, ndarray]:
    """Return (r,) variances and (d, r) directions. With more columns than rows, this is the method of snapshots."""
    count, width = len(sample.rows), sample.columns

    def scaled_blocks() -> Iterator[ndarray]:
        for columns, block in sample.blocks():
            block -= mean[columns]
            block /= scale[columns] * np.sqrt(count)
            yield block

    if width <= count:
        values = np.hstack([*scaled_blocks()])
        return _leading(values.T @ values, count, width, rank)
    gram = np.zeros((count, count))
    for block in scaled_blocks():
        gram += block @ block.T
    variances, courses = _leading(gram, count, width, rank)
    require_memory(16 * width * len(variances), "The basis of the states", "Lower system.rank.")
    precision = np.float64 if width <= MAX_COLUMNS else np.float32
    weights = courses / np.sqrt(variances)
    return variances, np.vstack([(block.T @ weights).astype(precision) for block in scaled_blocks()])


def _leading(gram: ndarray, count: int, width: int, rank: int | None) -> tuple[ndarray, ndarray]:
    variances, vectors = np.linalg.eigh(gram)
    variances, vectors = variances[::-1], vectors[:, ::-1]
    clear = int(np.count_nonzero(variances > ROUNDING * variances[0]))
    most = min(MOST_RANK, count // SAMPLES_PER_COORDINATE, BASIS_VALUES // width)
    kept = min(clear, rank or max(LEAST_RANK, min(most, _above_noise(variances, max(count, width)))))
    largest = vectors[np.abs(vectors[:, :kept]).argmax(axis=0), np.arange(kept)]
    return variances[:kept], vectors[:, :kept] * np.sign(largest)


def _above_noise(variances: ndarray, longer_side: int) -> int:
    """White noise spreads the variances by the law of Marchenko and Pastur, whose median gives its upper edge."""
    aspect = len(variances) / longer_side
    edge = np.median(variances) * (1 + np.sqrt(aspect)) ** 2 / (1 - aspect / 3)
    return int(np.count_nonzero(variances > MARGIN * edge))


def _coordinates(rows: _Rows, basis: Basis) -> ndarray:
    coordinates = np.zeros((len(rows.rows), basis.directions.shape[1]))
    for columns, block in rows.blocks():
        block -= basis.mean[columns]
        coordinates += block @ (basis.directions[columns] / basis.scale[columns, None])
    return coordinates
