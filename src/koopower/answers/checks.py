"""Further checks on the modes: their timescales at each lag, the pseudospectrum, and the columns that matter."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from koopower.answers.records import Dependence, ImpliedTimescales, Pseudospectrum
from koopower.data.pairs import Pairs
from koopower.linalg.bases import leading_directions, whitening_map
from koopower.linalg.moments import TINY, Moments
from koopower.spectrum.diagnostics import FEWEST_HELD_OUT, PATH_SAMPLE, Diagnostics, Lag
from koopower.spectrum.eigenpairs import RANK_TOLERANCE
from koopower.spectrum.evaluation import SAMPLE, Evaluation
from koopower.spectrum.modes import STANDARD_ERRORS, Mode, timescale

DIRECTIONS = 12  # of the features; each point of the pseudospectrum costs an eigenvalue problem, so they are few
REAL = np.linspace(-1.2, 1.2, 49)
IMAG = np.linspace(0, 1.2, 25)  # the lower half plane is the mirror image
BINS = 24
RANKED_MODES, RANKED_COLUMNS = 4, 5
MOST_TRIED = 2000  # columns


def implied_timescales(diagnostics: Sequence[Diagnostics], step: float) -> list[ImpliedTimescales]:
    """Return −kτ / ln|λ(k)| at each lag k, for each mode but the constant. A true mode has the same at every k."""

    def implied(lag: Lag) -> float | None:
        measurable = abs(lag.quotient) > STANDARD_ERRORS * lag.error and lag.expected != 1
        return timescale(float(abs(lag.quotient)), lag.steps * step) if measurable else None

    by_lag = zip(*(mode.lags for mode in diagnostics), strict=True)
    return [ImpliedTimescales(constant.steps * step, [*map(implied, others)]) for constant, *others in by_lag]


def pseudospectrum(coefficients: ndarray, features: Pairs) -> Pseudospectrum:
    """Return min ‖g∘F − zg‖ / ‖g‖ on a grid of z, over the span of the modes and the leading features.

    In an orthonormal basis with A = ⟨g, g∘F⟩ and L = ⟨g∘F, g∘F⟩, its square is the least eigenvalue of
    L − z̄A − zAᵀ + |z|².
    """
    moments = Moments.of(*_spanning_values(coefficients, features))
    moments = moments.project(whitening_map(moments.xx, RANK_TOLERANCE))
    z = (REAL + 1j * IMAG[:, None])[..., None, None]
    identity = np.eye(len(moments.xx))
    squares = moments.yy - z.conj() * moments.xy - z * moments.xy.T + np.abs(z) ** 2 * identity
    least = np.linalg.eigvalsh(squares)[..., 0]
    residual = np.sqrt(np.abs(least))
    return Pseudospectrum(REAL.round(3).tolist(), IMAG.round(3).tolist(), residual.round(4).tolist())


def _spanning_values(coefficients: ndarray, features: Pairs) -> tuple[ndarray, ndarray]:
    """Return real functions at states and successors: the constant, the modes' parts and principal components."""
    now, later = features.sample(PATH_SAMPLE)
    center, spread = now.mean(axis=0), now.std(axis=0) + RANK_TOLERANCE
    directions = leading_directions((now - center) / spread, min(DIRECTIONS, len(now) // FEWEST_HELD_OUT))
    coefficients = np.ascontiguousarray(coefficients[:, : 2 * DIRECTIONS])

    def values(features: ndarray) -> ndarray:
        modes = features @ coefficients
        components = (features - center) / spread @ directions
        return np.hstack([np.ones((len(features), 1)), modes.view(float), components])

    return values(now), values(later)


def dependences(modes: Sequence[Mode], series: Evaluation) -> list[Dependence]:
    """Rank the columns by the share of a mode's variance that a function of each alone explains.

    A gradient would not do: among columns that nearly repeat each other, it is large in directions that never occur.
    """
    schema = series.dataset.schema
    slow = [j for j, mode in enumerate(modes) if j and mode.trusted and not mode.eigenvalue.imag][:RANKED_MODES]
    if schema.basis or not slow or not 1 < len(schema.kept) <= MOST_TRIED:
        return []
    indices = series.states.train.sample_indices(SAMPLE)
    rows = series.states.train.take(indices)[0][:, -len(schema.columns) :]
    values = series.values.train.take(indices)[0][:, slow].real
    columns = (rows[:, j] % schema.periods[j] if schema.periods[j] else rows[:, j] for j in schema.kept)
    explained = np.array([_explained(column, values - values.mean(axis=0)) for column in columns])
    found = []
    for j, shares in zip(slow, explained.T, strict=True):
        best = np.argsort(-shares)[:RANKED_COLUMNS]
        found.append(Dependence(j, [schema.columns[schema.kept[i]] for i in best], shares[best].tolist()))
    return found


def _explained(column: ndarray, centered: ndarray) -> ndarray:
    """Return the correlation ratio η² of each of (n, m) centred values, less what chance gives it."""
    bins = np.digitize(column, np.linspace(column.min(), column.max(), BINS + 1)[1:-1])
    counts = np.bincount(bins)
    sums = np.array([np.bincount(bins, values) for values in centered.T])
    between = (sums**2 / counts.clip(min=1)).sum(axis=1) / (centered**2).sum(axis=0).clip(min=TINY)
    return (between - np.count_nonzero(counts) / len(column)).clip(min=0)
