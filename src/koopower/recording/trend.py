"""Trends: finding a polynomial drift beside the cycles, telling it from the system's own motion, and taking it out."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from numpy.polynomial import legendre

from koopower.data.schema import Schema, Trend
from koopower.phrases import listed
from koopower.recording.periodogram import Excerpts, Peak
from koopower.recording.series import Stretches

MOST_DEGREE = 3
BACKGROUND_DEGREE = 15  # the polynomials above MOST_DEGREE show how much the data wander without a trend
DOMINANCE = 20  # of the variance for each degree over the background's; white noise reaches it once in 17,000
TERM_DOMINANCE = 6  # the same for one degree, once there is a trend
LEAST_SHARE = 0.02  # of the variance of all columns
FEWEST_ROWS = 48
MOST_TRAJECTORIES = 32  # the longest ones decide
MOST_ROWS, SAMPLE_VALUES = 2**15, 2**21  # of a trajectory, that its polynomial is fitted to
MOST_CYCLES = 6
RELAXATION_TIMES = np.geomspace(0.01, 1, 60)  # as shares of the recording; a slower decay cannot be told from a drift
SETTLED = 0.03  # of a slow change, that the last third of the recording may still show
ROUNDING = 1e-6  # of the spread of a column, as in single precision
SLOW = 0.02  # of a trajectory; a random walk without its cubic has a memory of about 0.05
WHITE = 1.8  # of the variance, as the mean square change over one row; white noise has 2
SHAPES = {1: "linear", 2: "quadratic", 3: "cubic"}


@dataclass(frozen=True)
class _Sample:
    """(n, d) ``rows`` of one trajectory, at ``times`` from −1 to 1, and (n, ·) ``cycles`` that are not its trend."""

    times: ndarray
    rows: ndarray
    cycles: ndarray

    @classmethod
    def of(cls, trajectory: Stretches, peaks: list[Peak]) -> "_Sample":
        most = min(MOST_ROWS, max(4 * FEWEST_ROWS, SAMPLE_VALUES // trajectory.columns))
        share, rng = min(1.0, most / trajectory.lengths.sum()), np.random.default_rng(0)
        offsets = [np.sort(rng.choice(size, int(np.ceil(share * size)), replace=False)) for size in trajectory.lengths]
        rows = np.vstack([trajectory.rows(stretch, chosen) for stretch, chosen in enumerate(offsets)])
        clock = np.concatenate([first + chosen for first, chosen in zip(trajectory.clock, offsets, strict=True)])
        times = _scaled_times(clock, trajectory)
        # A slope in each amplitude allows for decay, and for an error in the period.
        waves = [np.exp(2j * np.pi * clock / peak.period) for peak in peaks[: min(MOST_CYCLES, len(rows) // 24)]]
        cycles = np.column_stack([np.empty((len(rows), 0)), *waves, *(times * wave for wave in waves)])
        return cls(times, rows, np.hstack([cycles.real, cycles.imag]))

    def slow_basis(self) -> ndarray:
        """Return orthonormal polynomials of the degrees from 1, less what the constant and the cycles explain."""
        polynomials = legendre.legvander(self.times, BACKGROUND_DEGREE)
        return np.linalg.qr(np.hstack([self.cycles, polynomials]))[0][:, -BACKGROUND_DEGREE:]

    def coefficients(self, degree: int) -> ndarray:
        """Return the (degree + 1, d) Legendre coefficients of the trend."""
        design = np.hstack([legendre.legvander(self.times, degree), self.cycles])
        return np.linalg.lstsq(design, self.rows)[0][: degree + 1]


def find_trend(stretches: Stretches, schema: Schema, peaks: list[Peak]) -> Trend | None:
    """Return the trend, if polynomials of low degree explain far more than those of higher degree do."""
    trajectories = _trajectories(stretches)
    samples = [_Sample.of(one, peaks) for one in trajectories[:MOST_TRAJECTORIES] if one.lengths.sum() >= FEWEST_ROWS]
    if not samples:
        return None
    components = np.array([sample.slow_basis().T @ sample.rows for sample in samples])
    energies = (components**2).sum(axis=0)  # (degrees, d)
    background = energies[MOST_DEGREE:].mean(axis=0)
    variations = np.sum([len(sample.rows) * sample.rows.var(axis=0) for sample in samples], axis=0)
    plain = [j for j in schema.kept if not schema.periods[j]]
    drifting = [j for j in plain if energies[:MOST_DEGREE, j].mean() > DOMINANCE * background[j]]
    shares = energies[:MOST_DEGREE, drifting].sum(axis=0) / variations[drifting]
    if shares.sum() < LEAST_SHARE * len(schema.kept) or _relaxes(samples, components, drifting):
        return None
    needed = (energies[:MOST_DEGREE, drifting] > TERM_DOMINANCE * background[drifting]).any(axis=1)
    degree = 1 + int(np.flatnonzero(needed)[-1])
    levels = np.mean([sample.coefficients(degree)[0] for sample in samples], axis=0)
    copies = [j for j in range(len(schema.columns)) if j not in schema.kept and variations[j] > 0]
    columns = sorted(drifting + copies)
    return Trend(columns, degree, levels[columns].tolist(), int(trajectories[0].lengths.sum()))


def without_trend(part: Stretches, whole: Stretches, trend: Trend, peaks: list[Peak]) -> Stretches:
    """Return a copy of a ``part`` of the recording. Each trajectory loses its own polynomial but for a level."""
    polynomials = {}
    for trajectory in _trajectories(whole.subset(np.isin(whole.trajectory, part.trajectory))):
        sample = _Sample.of(trajectory, peaks)
        degree = min(trend.degree, len(sample.rows) // (FEWEST_ROWS // MOST_DEGREE))
        polynomials[trajectory.trajectory[0]] = trajectory, sample.coefficients(degree)[:, trend.columns]

    def flattened(stretch: int, offset: int, rows: ndarray) -> ndarray:
        trajectory, coefficients = polynomials[part.trajectory[stretch]]
        times = _scaled_times(part.clock[stretch] + offset + np.arange(len(rows)), trajectory)
        rows = rows.copy()
        rows[:, trend.columns] += trend.levels - legendre.legval(times, coefficients).T
        return rows

    return part.refilled((flattened(*chunk) for chunk in part.chunks()), part.lengths, "Taking out the trend")


def still_varying(columns: list[int], trend: Trend, before: Stretches, after: Stretches) -> list[int]:
    """Return those of the ``columns`` that were more than their trend."""
    whole, rest = (one.pairs(lag=0, delays=1).sample(MOST_ROWS)[0].std(axis=0) for one in (before, after))
    return [j for j in columns if j not in trend.columns or rest[j] >= ROUNDING * whole[j]]


def is_the_dynamics(trend: Trend, rest: Excerpts, trajectories: int) -> bool:
    """Whether a slow change is the system's own motion, given excerpts of what its columns have without it.

    Any short piece of a trajectory looks like a polynomial. A trend leaves something quicker behind, where a smooth arc
    or a random walk leaves only another slow bend. Where only noise is left, the arc is all that there is to
    learn, unless it is one straight line.
    """
    if rest.peaks:
        return False
    if rest.mean_square_change(1) > WHITE:
        return trajectories > 1 or trend.degree > 1
    return rest.memory > SLOW * len(rest.parts[0])


def described(trend: Trend, schema: Schema) -> str:
    """Return words such as "a linear trend in level"."""
    return f"a {SHAPES[trend.degree]} trend in {listed(schema.columns[j] for j in trend.columns)}"


def _trajectories(stretches: Stretches) -> list[Stretches]:
    """Return the stretches of each trajectory, the longest trajectory first."""
    groups = np.split(np.arange(len(stretches)), 1 + np.flatnonzero(np.diff(stretches.trajectory)))
    return sorted(map(stretches.subset, groups), key=lambda one: -one.lengths.sum())


def _scaled_times(clock: ndarray, trajectory: Stretches) -> ndarray:
    first, last = trajectory.clock[0], trajectory.clock[-1] + trajectory.lengths[-1] - 1
    return 2 * (clock - first) / max(last - first, 1) - 1


def _relaxes(samples: list[_Sample], components: ndarray, columns: list[int]) -> bool:
    """Whether the slow change is a mode of the system: it dies out within the recording, or decays exponentially.

    ``components`` is (samples, degrees, d): the rows of each sample in its slow basis.
    """
    slow = components[..., columns] / np.sqrt((components[..., columns] ** 2).sum(axis=(0, 1)))
    return _has_settled(samples, slow) or _is_exponential(samples, slow)


def _has_settled(samples: list[_Sample], slow: ndarray) -> bool:
    late, whole = 0.0, 0.0
    for sample, components in zip(samples, slow, strict=True):
        curves = sample.slow_basis() @ components
        late += curves[sample.times > 1 / 3].var(axis=0).sum()
        whole += curves.var(axis=0).sum()
    return late < SETTLED**2 * whole


def _is_exponential(samples: list[_Sample], slow: ndarray) -> bool:
    """An exponential must beat a straight line clearly, and be about as good as a cubic."""
    bases = [sample.slow_basis() for sample in samples]

    def explained(relaxation_times: ndarray) -> ndarray:
        total = np.zeros(len(relaxation_times))
        for sample, basis, components in zip(samples, bases, slow, strict=True):
            decays = basis.T @ np.exp(-(sample.times[:, None] + 1) / (2 * relaxation_times))
            total += ((components.T @ decays / np.linalg.norm(decays, axis=0)) ** 2).sum(axis=0)
        return total

    nearest = int(explained(RELAXATION_TIMES).argmax())
    if nearest == len(RELAXATION_TIMES) - 1:
        return False
    # Without noise a cubic comes very close, so the time must be found more finely.
    shortest, longest = RELAXATION_TIMES[[max(nearest - 1, 0), nearest + 1]]
    best = explained(np.geomspace(shortest, longest, 201)).max()
    energies = (slow**2).sum(axis=(0, 2))
    margin = TERM_DOMINANCE * energies[MOST_DEGREE:].mean()
    return bool(best > energies[0] + margin and best > energies[:MOST_DEGREE].sum() - margin)
