"""What the data say of a learned step's orbits: where it is known, how it misses, and where recorded orbits went."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.data.dataset import Dataset, Kind
from koopower.data.pairs import Pairs
from koopower.dynamics.backtests import Places
from koopower.dynamics.fitting import within_reach
from koopower.dynamics.limit_sets import CLOUD, TIGHT, LimitSet, Survey
from koopower.dynamics.orbits import FEWEST_ORBITS, MOST_ORBITS, NONE, Traps, nearest, outside
from koopower.dynamics.step import Dynamics

PAIRS = 2**14  # whose range and misses count
EDGE, HORIZON = 0.025, 1.0  # of the data's range: how far beyond it the step is still known, and an orbit has escaped
USUAL = 0.95  # a quantile of the misses, and of the distances between neighbours
CHANCE_RECORDS = 4  # successors that pass one end of the range of steady data; more do so once in thirty times


@dataclass(frozen=True)
class Evidence:
    """All is in the chart's coordinates. Orbits may begin at the ``starts``, which are near drawn or recorded states.

    The step has its ``misses`` on the pairs of ``states`` and ``successors``, and is ``known`` in a (2, ·) range. Each
    of the states ``earlier`` was followed by that of ``later``, as long after it as the data allow. The ``lost`` states
    had no finite successor.
    """

    dynamics: Dynamics
    starts: ndarray
    states: ndarray
    successors: ndarray
    misses: ndarray
    known: ndarray
    earlier: ndarray
    later: ndarray
    lost: ndarray

    @classmethod
    def of(cls, dynamics: Dynamics, dataset: Dataset) -> "Evidence":
        """Held-out orbits extend the known range, as far as the step is as good on them."""
        dataset, encoded, rng = within_reach(dataset), dynamics.chart.encoded, np.random.default_rng(0)
        states, successors, misses = _with_misses(dynamics, dataset.train)
        checked, _, own = _with_misses(dynamics, dataset.validation_paths.every_step())
        usual = np.quantile(np.abs(misses).max(axis=1), USUAL)
        known = extent(np.vstack([states, checked[np.abs(own).max(axis=1) < usual + TIGHT]]), EDGE)

        drawn = encoded((dataset.typical or dataset.train).sample(MOST_ORBITS)[0])
        nudged = rng.permutation(drawn) + rng.normal(0, TIGHT, drawn.shape)  # so that no orbit is a recorded one
        starts = nudged.clip(*extent(drawn, -TIGHT / 100))
        earlier, later = encoded(_followed(dataset, rng))
        lost = states[:0] if dataset.lost is None else encoded(dataset.lost[:CLOUD])
        return cls(dynamics, starts, states, successors, misses, known, earlier, later, lost)

    @cached_property
    def reached(self) -> ndarray:
        """The range of all the data."""
        return extent(np.vstack([self.known, extent(self.successors, EDGE)]), 0)

    @cached_property
    def spacing(self) -> float:
        """The distance within which nearly every state has another."""
        probed = np.arange(len(self.states)) % max(2, len(self.states) // FEWEST_ORBITS) == 0
        return float(np.quantile(nearest(self.states[probed], self.states[~probed])[1], USUAL))

    @cached_property
    def exits(self) -> ndarray:
        """(2, ·): the faces of the states' range that successors pass. On an attractor only chance passes one."""
        low, high = extent(self.states, 0)
        passing = np.array([(self.successors < low).sum(axis=0), (self.successors > high).sum(axis=0)])
        return (passing > min(CHANCE_RECORDS, len(self.states) / 4)) | (self.lost.size > 0)

    def distance(self, one: LimitSet) -> float:
        """Return how near the data come to a set."""
        return float(nearest(one.cloud, np.vstack([self.states, self.successors]))[1].min())

    def is_beyond(self, one: LimitSet) -> bool:
        """Past an exit, orbits that should go on come to rest where the step fades. That is escape.

        Elsewhere nothing leaves, so a set out there is an attractor that the step has misplaced.
        """
        return bool(outside(one.points, np.where(self.exits, self.reached, [[-np.inf], [np.inf]])).all())

    def traps(self, survey: Survey) -> Traps:
        """Return tight traps. If orbits escape, that has the label after the sets', with a trap at each lost state."""
        sets, steps = survey.sets, survey.steps
        clouds = [*(one.cloud for one in sets), self.lost]
        radii = np.hstack([*(_radii(one, sets) for one in sets), nearest(self.lost, self.states)[1]])
        labels = np.repeat(np.arange(len(clouds)), [*map(len, clouds)])
        escape, horizon = len(sets) if survey.escaped else NONE, extent(self.reached, HORIZON)
        return Traps(np.vstack(clouds), radii, labels, self.known, horizon, escape, steps // 4, steps)


def extent(points: ndarray, room: float) -> ndarray:
    """Return the (2, ·) range of some points, wider by a share of itself on each side."""
    low, high = points.min(axis=0), points.max(axis=0)
    return np.array([low - room * (high - low), high + room * (high - low)])


def _radii(one: LimitSet, sets: list[LimitSet]) -> ndarray:
    """The traps of a sparse cloud keep clear of a set that passes through its gaps. Those of a continuum overlap."""
    others = [other.points for other in sets if other is not one and one.spacing]
    clear = nearest(one.cloud, np.vstack(others))[1] / 4 if others else np.full(len(one.cloud), np.inf)
    return clear.clip(TIGHT, one.radius * (1 + one.neutral))


def _with_misses(dynamics: Dynamics, pairs: Pairs) -> tuple[ndarray, ndarray, ndarray]:
    """Return some states, their successors, and by how much those differ from the step's."""
    indices = pairs.sample_indices(PAIRS)
    (states, successors), encoded = pairs.take(indices), dynamics.chart.encoded
    predicted = dynamics.advance(states, pairs.inputs(indices) if dynamics.schema.inputs else None)
    return encoded(states), encoded(successors), encoded(successors) - encoded(predicted)


def _followed(dataset: Dataset, rng: Generator) -> ndarray:
    """Return (2, n, d) states and later ones of the same orbits: any confirmations, and then others in random order."""
    if dataset.schema.inputs:  # which move states between basins
        return np.empty((2, 0, dataset.train.dimension))
    pairs = dataset.train if dataset.kind is Kind.TRAJECTORIES else dataset.validation_paths
    indices = rng.permutation(pairs.sample_indices(MOST_ORBITS))
    states, later = pairs.take(indices)
    if pairs.shift:
        places = Places.of(pairs, indices)
        rows = rng.integers(places.rows + 1, places.last + 1) if dataset.kind is Kind.TRAJECTORIES else places.last
        later = pairs.states_at(places.owners, rows)
    both = np.array([states, later])
    return both if dataset.confirmations is None else np.hstack([dataset.confirmations, both])
