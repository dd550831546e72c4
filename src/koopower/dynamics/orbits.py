"""Following orbits of the learned step until they are trapped by an attractor. All is in the chart's coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import ClassVar, Self

import numpy as np
from numpy import ndarray

from koopower.dynamics.step import Dynamics

NONE = -1  # in place of a label
WORK = 2e6  # steps of single orbits that one question may take, which is a few seconds
FEWEST_ORBITS, MOST_ORBITS = 256, 4096
WIDEST = 0.5  # in spreads, of a trap
CHUNK_VALUES = 2**18  # distances at a time, which stay in the cache
LOOKS = 8  # at the traps, while the length of the orbits doubles
SHAKEN = 4  # orbits that accompany each, to show whether its label is in doubt
OWN_WEIGHT = 0.6  # of the orbit itself among those, so that its label always has the largest membership

Kicks = Callable[[int], ndarray]  # from the number of a step to what is added to each of the states


@dataclass(frozen=True, eq=False)
class Traps:
    """Balls about the ``centres``, with ``radii``. An orbit that enters one ends on the attractor of its ``labels``.

    One that passes the (2, ·) ``horizon`` has the label ``escape``, unless that is NONE. The pairs bear the step out
    within the (2, ·) range ``known``. An orbit takes so many ``usual_steps``, and is given up after its ``patience``.
    """

    centres: ndarray
    radii: ndarray
    labels: ndarray
    known: ndarray
    horizon: ndarray
    escape: int
    usual_steps: int
    patience: int

    @property
    def count(self) -> int:
        return 1 + int(self.labels.max(initial=self.escape))

    @property
    def affordable(self) -> int:
        """How many orbits to follow for one question."""
        return int(np.clip(WORK / max(self.usual_steps, 1), FEWEST_ORBITS, MOST_ORBITS))

    @property
    def long(self) -> int:
        """The steps after which nearly all orbits are trapped."""
        return min(4 * (self.usual_steps + 2 * LOOKS), self.patience)

    def look(self, points: ndarray) -> tuple[ndarray, ndarray]:
        """Return the label of the trap that each of n points is in, or NONE, and the (n, count) distances to them."""
        inside, distances = np.full(len(points), NONE), np.full((len(points), self.count), np.inf)
        deepest = np.ones(len(points))
        for label in np.unique(self.labels):
            own = self.labels == label
            which, distances[:, label] = nearest(points, self.centres[own])
            depths = distances[:, label] / self.radii[own][which]
            inside[depths < deepest] = label
            deepest = np.fmin(depths, deepest)
        if self.escape != NONE:
            gone = outside(points, self.horizon)
            inside[gone], distances[gone, self.escape] = self.escape, 0
        return inside, distances

    def widened(self, fates: "Fates") -> Self:
        """Let each reach half as far as the nearest of some orbits that ends elsewhere. That traps far sooner."""
        passing = fates.trapped[:, None] & (fates.labels[:, None] != np.arange(self.count))
        radii = np.where(passing, fates.approaches, np.inf).min(axis=0, initial=2 * WIDEST) / 2
        usual_steps = int(fates.steps[fates.trapped].sum() / max(fates.trapped.sum(), 1))
        return replace(self, radii=np.maximum(self.radii, radii[self.labels]), usual_steps=usual_steps)

    def renamed(self, names: ndarray) -> Self:
        """Give the traps of label i the label ``names[i]``, and remove them where that is NONE."""
        kept = names[self.labels] != NONE
        escape = NONE if self.escape == NONE else int(names[self.escape])
        centres, radii, labels = self.centres[kept], self.radii[kept], names[self.labels[kept]]
        return replace(self, centres=centres, radii=radii, labels=labels, escape=escape)


@dataclass(frozen=True)
class Fates:
    """The ``labels`` of n orbits, and whether they were ``trapped`` or only ended nearest to that attractor.

    They took so many ``steps`` to their ``ends``, ``strayed`` from the known range on the way or not, and came to
    within (n, count) ``approaches`` of each attractor.
    """

    labels: ndarray
    trapped: ndarray
    steps: ndarray
    ends: ndarray
    strayed: ndarray
    approaches: ndarray


def follow(dynamics: Dynamics, traps: Traps, points: ndarray, kicks: Kicks | None = None) -> Fates:
    """Follow each of (n, ·) points until it is in a trap."""
    count = len(points)
    labels, steps, strayed = np.zeros(count, dtype=int), np.zeros(count, dtype=int), np.zeros(count, dtype=bool)
    ends, approaches = points.copy(), np.full((count, traps.count), np.inf)
    active, done = np.arange(count), 0
    while True:
        inside, distances = traps.look(points)
        labels[active] = np.where(inside == NONE, np.nan_to_num(distances, nan=np.inf).argmin(axis=1), inside)
        steps[active], ends[active], approaches[active] = done, points, np.fmin(approaches[active], distances)
        active, points = active[inside == NONE], points[inside == NONE]
        if not len(active) or done >= traps.patience:
            return Fates(labels, ~np.isin(np.arange(count), active), steps, ends, strayed, approaches)
        if done > traps.long and traps.escape == NONE:  # beyond the data, a step may have sets of its own
            points = points.clip(*traps.known)
        lowest, highest = points, points
        for _ in range(1 + done // LOOKS):
            points = advanced(dynamics, traps, points) + (kicks(done) if kicks else 0)
            lowest, highest, done = np.minimum(lowest, points), np.maximum(highest, points), done + 1
        strayed[active] |= outside(lowest, traps.known) | outside(highest, traps.known)


def advanced(dynamics: Dynamics, traps: Traps, points: ndarray) -> ndarray:
    """Take one step. Past the horizon an orbit stays if it has escaped, and else is put back into the known range."""
    gone = outside(points, traps.horizon)
    if not gone.any():
        return dynamics.onward(points)
    later = dynamics.onward(np.where(gone[:, None], np.nan_to_num(points).clip(*traps.known), points))
    return later if traps.escape == NONE else np.where(gone[:, None], points, later)


def outside(points: ndarray, extent: ndarray) -> ndarray:
    """Return whether each point is not within a (2, ·) range."""
    return ~((points >= extent[0]) & (points <= extent[1])).all(axis=-1)


def nearest(points: ndarray, others: ndarray) -> tuple[ndarray, ndarray]:
    """Return the number of the nearest of the ``others`` to each point, and its distance."""
    halves, chunks = (others**2).sum(axis=1) / 2, np.array_split(points, 1 + len(points) * len(others) // CHUNK_VALUES)
    with np.errstate(all="ignore"):
        which = np.concatenate([(chunk @ others.T - halves).argmax(axis=1) for chunk in chunks])
        return which, np.linalg.norm(points - others[which], axis=1)


@dataclass(frozen=True, eq=False)
class Destinations:
    """Where the orbits of a learned step end. Its methods take (n, d) states in the user's units.

    The indicator of each basin is an eigenfunction with λ = 1: the limit of the power iteration, taken along the step.
    """

    sure_membership: ClassVar[float] = 1.0
    dynamics: Dynamics
    traps: Traps

    @property
    def count(self) -> int:
        return self.traps.count

    def fates(self, states: ndarray, kicks: Kicks | None = None) -> Fates:
        return follow(self.dynamics, self.traps, self.dynamics.chart.encoded(states), kicks)

    def labels(self, states: ndarray) -> ndarray:
        return self.fates(states).labels if self.count > 1 else np.zeros(len(states), dtype=int)

    def trapping(self, states: ndarray) -> ndarray:
        """Return the label of the trap that each state is in already, or NONE."""
        with np.errstate(all="ignore"):
            return self.traps.look(self.dynamics.chart.encoded(states))[0]

    def memberships(self, states: ndarray) -> ndarray:
        """Return (n, count) votes: of each state's orbit, and of others that are shaken by the error of the step.

        Those abstain if the orbit leaves the range in which the step is known, or ends on no attractor.
        """
        own, votes = self.fates(states), np.eye(self.count)
        shape = SHAKEN // 2, 2 * self.traps.patience, self.traps.known.shape[1]
        noise = np.random.default_rng(0).normal(0, self.dynamics.gain * self.dynamics.error, shape)
        shaken = np.mean([votes[self.fates(states, kicks.__getitem__).labels] for kicks in (*noise, *-noise)], axis=0)
        shaken[own.strayed | ~own.trapped] = 1 / self.count
        return OWN_WEIGHT * votes[own.labels] + (1 - OWN_WEIGHT) * shaken

    def uncertain(self, states: ndarray) -> ndarray:
        """Return whether any vote is in doubt. With one attractor, an orbit that strays may still have another."""
        if self.count == 1:
            fates = self.fates(states)
            return fates.strayed | ~fates.trapped
        return ~np.isclose(self.memberships(states).max(axis=1), self.sure_membership)

    def arrays(self) -> dict[str, ndarray]:
        """Return those of the traps."""
        return {name: np.atleast_1d(values) for name, values in vars(self.traps).items()}

    @classmethod
    def restored(cls, arrays: dict[str, ndarray], dynamics: Dynamics) -> Self:
        numbers = {one.name: int(arrays[one.name][0]) for one in fields(Traps) if one.type is int}
        return cls(dynamics, Traps(**arrays | numbers))  # type: ignore[arg-type]
