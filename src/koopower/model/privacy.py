"""What a model keeps in place of its training states, so that sharing it does not share a recorded row.

This is microaggregation: states are put into small groups of neighbours, and stand-ins are drawn around the groups'
means. It hides single rows, and not how the data are distributed, which is what a model is there to describe.
"""

import hashlib
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import ndarray

from koopower.data.schema import Schema, mean_rows, wrapped
from koopower.linalg.bases import compressed
from koopower.networks.eigenfunctions import Eigenfunctions, encoded

# A model keeps states to expand observables on: about 2 MB of them, but enough to regress on m modes.
KEPT_STATES = 2000
KEPT_VALUES = 2**18
KEPT_PER_MODE = 4
GROUP = 5  # states at the least, as is usual in the control of statistical disclosure
GROUPED_COMPONENTS = 16  # principal ones; 2,000 states are halved fewer times than that on the way to a group
COMMON = 0.1  # of the rows; a value that so many share tells nothing of any one
BLUR = 0.005  # of the data's spread; it changes the mean of a smooth observable by about as much
RANGE_STEP = 0.025  # of a spread; an end then moves by under the 2% of its range that a learned step may pass it by


@dataclass(frozen=True)
class PointMass:
    """A ``value`` that a ``column`` has in a large ``share`` of the rows, as rainfall has 0. No stand-in has it."""

    column: int
    value: float
    share: float


def kept_count(dimension: int, modes: int) -> int:
    """Return how many states a model keeps."""
    return int(np.clip(KEPT_VALUES // dimension, KEPT_PER_MODE * modes, KEPT_STATES))


def stand_ins(states: ndarray, count: int, schema: Schema, functions: Eigenfunctions) -> ndarray:
    """Return ``count`` states that are distributed like the (n, delays × d) ``states``, which are in order of time.

    The groups' means would not do. They are too few to regress on, and vary less than the data. They are also exact
    equations for the rows, which windows of delays share, and the mean of equal states is that state. So each mean
    is moved by about its standard error, and the stand-ins are scattered around that centre.
    """
    windows, periods = states.reshape(len(states), schema.delays, -1), schema.periods
    visits, stays = _visits(windows)
    visited, groups = windows[visits], _groups(states[visits], functions)
    means = np.array([_mean(visited[groups == group], periods) for group in range(groups.max() + 1)])
    scatter = _Scatter.of(visited, groups, means, schema)

    # Whoever knew the random numbers could subtract them, so only the data give the seed.
    random = np.random.default_rng(int.from_bytes(hashlib.sha256(states.tobytes()).digest()))
    inside = means + BLUR * wrapped(_mean(visited, periods) - means, periods)  # a mean may be the end of a range
    centres = scatter.around(inside, scatter.radii / np.sqrt(GROUP), random)

    # Each group gets stand-ins in proportion to the time spent in it. Their order says nothing of that in time.
    times = np.bincount(groups, stays).cumsum()
    owners = np.searchsorted(times, (np.arange(count) + 0.5) * len(states) / count)
    drawn = scatter.around(centres[owners], scatter.radii[owners], random)

    # An angle goes into the turn that it was recorded in, and a constant column stays free of rounding.
    low, high = visited.min(axis=(0, 1)), visited.max(axis=(0, 1))
    middle = (low + high) / 2
    return np.where(high > low, middle + wrapped(drawn - middle, periods), low).reshape(count, -1)


@dataclass(frozen=True)
class _Scatter:
    """How states lie ``within`` groups of radius 1, and ``overall``: each is a matrix R with the covariance RᵀR.

    All groups share one shape, since the directions of one group's own deviations would point at its members. Both
    keep what is linear in the data, such as a copied column or a smooth window, which an eigenfunction may rely on.
    """

    radii: ndarray
    within: ndarray
    overall: ndarray
    low: ndarray
    high: ndarray

    @classmethod
    def of(cls, windows: ndarray, groups: ndarray, means: ndarray, schema: Schema) -> Self:
        within = wrapped(windows - means[groups], schema.periods)
        overall = wrapped(windows - _mean(windows, schema.periods), schema.periods)
        low, high = windows.min(axis=(0, 1)), windows.max(axis=(0, 1))
        units = np.where(high > low, schema.units(overall.std(axis=(0, 1))), np.inf)
        squares = ((within / units) ** 2).sum(axis=(1, 2))
        radii = np.sqrt(np.bincount(groups, squares) / np.bincount(groups))
        within /= np.where(radii > 0, radii, 1)[groups, None, None]
        room = np.where(np.logical_or(schema.periods, high == low), np.inf, 0)  # angles and constants need no fence
        return cls(radii, _covariance_root(within), _covariance_root(overall), low - room, high + room)

    def around(self, centres: ndarray, radii: ndarray, random: np.random.Generator) -> ndarray:
        """Draw a state around each of (k, delays, d) ``centres``.

        A step that would leave a column's range is shortened, since an observable may be undefined there.
        """
        first, second = random.standard_normal((2, len(centres), len(self.within)))
        steps = (radii[:, None] * first @ self.within + BLUR * second @ self.overall).reshape(centres.shape)
        rooms = np.where(steps > 0, self.high - centres, centres - self.low)
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = np.fmin.reduce(np.abs(rooms / steps), axis=(1, 2))
        shares = np.where(reach > 1, 1, reach * random.uniform(0.5, 1, len(centres)))  # not as far as the recorded end
        return centres + shares[:, None, None] * steps


def point_masses(values: ndarray, column: int) -> list[PointMass]:
    levels, counts = np.unique(values, return_counts=True)
    common = (counts >= max(GROUP, COMMON * len(values))) & (counts < len(values))
    shares = counts[common] / len(values)
    return [PointMass(column, *mass) for mass in zip(levels[common].tolist(), shares.tolist(), strict=True)]


def _visits(windows: ndarray) -> tuple[ndarray, ndarray]:
    """Return the middle and the length of each run of states with one newest row. A row that is held counts once."""
    newest = windows[:, -1]
    starts = np.flatnonzero(np.append(True, (newest[1:] != newest[:-1]).any(axis=1)))
    stays = np.diff(starts, append=len(windows))
    return starts + stays // 2, stays


def _groups(states: ndarray, functions: Eigenfunctions) -> ndarray:
    """Return the (n,) group of each state: the leaves of a tree that keeps apart what the eigenfunctions tell apart."""
    from sklearn.tree import DecisionTreeRegressor  # loading and evaluating a model do without this slow import

    values = functions.values(states)
    points = compressed(np.hstack([encoded(functions, states), values.real, values.imag]), GROUPED_COMPONENTS)
    leaves = DecisionTreeRegressor(min_samples_leaf=GROUP, random_state=0).fit(points, points).apply(points)
    return np.unique(leaves, return_inverse=True)[1]


def _mean(windows: ndarray, periods: list[float]) -> ndarray:
    """(n, delays, d) to (delays, d)."""
    return mean_rows(windows.swapaxes(0, 1), periods)


def _covariance_root(deviations: ndarray) -> ndarray:
    return np.linalg.qr(deviations.reshape(len(deviations), -1), mode="r") / np.sqrt(len(deviations))


def rounded_outwards(ends: ndarray, values: ndarray) -> ndarray:
    """Move the (2, d) ends of ranges out to a grid that the mean and the spread of some (n, d) ``values`` give.

    That makes it the same in any units, as a controller's default costs must be. Empty and endless ranges stay.
    """
    rounded = np.isfinite(ends).all(axis=0) & (ends[1] > ends[0])
    values = np.vstack([values, ends])[:, rounded]
    mean, step = values.mean(axis=0), RANGE_STEP * values.std(axis=0)
    places = np.round((ends[:, rounded] - mean) / step) + np.array([[-1], [1]])
    widened = ends.copy()
    widened[:, rounded] = mean + step * places
    return widened
