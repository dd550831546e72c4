"""The search for the attractors of the learned step.

Orbits settle on limit sets, but not each of those is an attractor of the system. It must also hold orbits that are
kicked by the misses of the step, and the recorded ones. Where such orbits go makes a graph of the sets, and the
attractors are its closed classes (Conley, 1978). That joins what error has split, and drops what error has made.
"""

from dataclasses import dataclass, replace
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.random import Generator
from scipy.sparse.csgraph import connected_components

from koopower.data.dataset import Dataset, Kind
from koopower.data.pairs import Pairs
from koopower.dynamics.backtests import Places
from koopower.dynamics.fitting import learn_dynamics, within_reach
from koopower.dynamics.kinds import AttractorKind
from koopower.dynamics.limit_sets import CLOUD, LENGTHS, NEUTRAL_RADIUS, SLOWEST, TIGHT, LimitSet, Survey
from koopower.dynamics.orbits import (
    MOST_ORBITS,
    NONE,
    WORK,
    Destinations,
    Fates,
    Traps,
    advanced,
    follow,
    nearest,
    outside,
)
from koopower.dynamics.step import DIFFERENCE, Dynamics, derivatives
from koopower.errors import Failures
from koopower.systems.integrators import shown

MOST_ATTRACTORS = 32
SCOUTS, SEARCHES = 48, 4  # orbits that look for new sets at once, and how often
PAIRS = 2**14  # whose range and misses count
EDGE, HORIZON = 0.025, 1.0  # of the data's range: how far beyond it the step is still known, and an orbit has escaped
WIDEST = 0.5  # in spreads, of a trap
ROUGH = 0.25  # in spreads; a step that misses by more, or whose noise scatters orbits further, shows no attractor
TRIALS, NEIGHBOURS = 32, 64  # kicked orbits from each set, and the pairs near it whose misses kick them
TRIAL_STEPS = (1024, 256)  # the fewest, with noise and without
ADJACENT = 4  # radii of their traps, within which neutral sets are taken for parts of one continuum
SOME, MANY = 0.05, 0.25  # shares of orbits


@dataclass(frozen=True, eq=False)
class Attractors:
    """The ``destinations`` of orbits, and the limit set of each label, which is None for escape.

    Without ``destinations`` no attractor was established, and ``doubts`` may say why. They also tell of sets that were
    dropped.
    """

    destinations: Destinations | None = None
    sets: tuple[LimitSet | None, ...] = ()
    doubts: tuple[str, ...] = ()
    failures: tuple[str, ...] = ()

    @property
    def count(self) -> int:
        return len(self.sets)


class Portrait(NamedTuple):
    """The learned step, and its attractors."""

    dynamics: Dynamics
    attractors: Attractors

    @classmethod
    def of(cls, dataset: Dataset, seed: int, dynamics: Dynamics | None = None) -> "Portrait":
        """Should the search raise, the run goes on without attractors."""
        known, failures = dynamics or learn_dynamics(dataset, seed), Failures()
        found = failures.attempt("Looking for attractors", lambda: find_attractors(known, dataset))
        return cls(known, found or Attractors(failures=tuple(failures.messages)))


TOO_MANY = (
    f"Orbits of the learned step end in more than {MOST_ATTRACTORS} places, which is the limit. So no attractor is "
    "named. Draw the states from a smaller region, and name any columns that are angles."
)
TOO_ROUGH = (
    "The learned step misses by {error:.0%} of the spread, so it shows no attractors. Give a shorter dt, or more pairs."
)
UNSETTLED = (
    f"Many orbits of the learned step have not settled after {LENGTHS.sum():,} steps, so no attractor is named. "
    "If they are only slow, give a longer dt or lag."
)
NOISY = (
    "Without its noise, the learned step has {count} attractors, but noise like that of the data carries orbits from "
    "one to another. So they have no basins."
)
CONTINUUM = (
    "The point {state} is one of a continuum of resting states, as a symmetry or a conserved quantity gives. "
    "They count as one attractor."
)
PASSAGE = (
    "Orbits of the learned step linger near {state}, but the data or the step's own error carry them on. That is taken "
    "for a slow passage, and not for an attractor."
)


@np.errstate(all="ignore")  # an orbit that escapes may overflow
def find_attractors(dynamics: Dynamics, dataset: Dataset) -> Attractors:
    """Search from the training states. It never sees those of the test."""
    one_window = dataset.schema.delays > 1 and (dataset.schema.inputs or len(dataset.usable.runs) == 1)
    if one_window or not dynamics.error < ROUGH:
        return Attractors(doubts=(TOO_ROUGH.format(error=dynamics.error),) * (dataset.kind is Kind.SIMULATOR))
    search = Search.of(dynamics, within_reach(dataset))
    if dynamics.linear and not dynamics.step.angles:
        return search.of_linear_step()
    survey, pending = Survey([], escaped=search.lost.size > 0, steps=0), search.starts
    for attempt in range(SEARCHES):
        scouted = Survey.of(dynamics, search.traps(Survey([], escaped=True, steps=0)), pending[:SCOUTS])
        unnamed = [one for one in scouted.sets if not search.is_beyond(one) and one.kind is None]
        if any(one.creeps for one in unnamed) or (scouted.unsettled > MANY and not attempt):
            return Attractors(doubts=(UNSETTLED,))
        if unnamed:
            return Attractors()
        earlier, survey = survey, survey.joined(scouted)
        if attempt and (len(survey.sets), survey.escaped) == (len(earlier.sets), earlier.escaped):
            break
        classes = search.classes(survey)
        if classes.scatter or classes.traps.count > MOST_ATTRACTORS:
            return Attractors(doubts=() if classes.scatter else (TOO_MANY,))
        fates = follow(dynamics, classes.traps, search.starts[: classes.traps.affordable // 2])
        pending = search.starts[: len(fates.labels)][~fates.trapped]
        if not len(pending):
            break
    return search.concluded(survey, classes, fates)


def confirmed(attractors: Attractors, dataset: Dataset) -> dict[int, bool]:
    """Return, for each attractor on which a simulator was started, whether it stayed there, or went on to escape."""
    if dataset.confirmations is None or attractors.destinations is None:
        return {}
    destinations, (starts, ends) = attractors.destinations, dataset.confirmations
    before, after = destinations.labels(starts), destinations.trapping(ends)
    return {label: bool((after[before == label] == label).all()) for label in np.unique(before).tolist()}


@dataclass(frozen=True)
class Classes:
    """For each limit set and then for escape: the label that it ``names``, and whether it is of a ``closed`` class.

    An open set has the label that it mostly leads to, or NONE if the step itself leaves it. The ``traps`` have those
    labels. Noise may ``scatter`` the orbits of all the sets.
    """

    traps: Traps
    names: ndarray
    closed: ndarray
    scatter: bool


@dataclass(frozen=True)
class Search:
    """The data in the chart's coordinates: ``starts`` for orbits, and ``states`` at which the step has its ``misses``.

    Each of ``earlier`` was followed by that of ``later``, as long after it as the data allow. The ``lost`` states had
    no finite successor.
    """

    dynamics: Dynamics
    starts: ndarray
    states: ndarray
    misses: ndarray
    earlier: ndarray
    later: ndarray
    lost: ndarray
    known: ndarray
    reached: ndarray
    horizon: ndarray

    @classmethod
    def of(cls, dynamics: Dynamics, dataset: Dataset) -> "Search":
        """A simulator's other orbits extend the known range, as far as the step is as good on them."""
        encoded, rng = dynamics.chart.encoded, np.random.default_rng(0)
        states, misses = _misses(dynamics, dataset.train)
        checked, own = _misses(dynamics, dataset.validation_paths.every_step())
        borne_out = checked[np.abs(own).max(axis=1) < np.quantile(np.abs(misses).max(axis=1), 1 - SOME) + TIGHT]
        lost = encoded(dataset.lost) if dataset.lost is not None else states[:0]
        known = extent(np.vstack([states, borne_out]), EDGE)
        reached = extent(np.vstack([states, borne_out, encoded(dataset.train.sample(PAIRS)[1])]), EDGE)

        drawn = encoded((dataset.typical or dataset.train).sample(MOST_ORBITS)[0])
        starts = rng.permutation(drawn) + rng.normal(0, TIGHT, drawn.shape)  # so that no orbit is a recorded one
        starts = starts.clip(*extent(drawn, -TIGHT / 100))
        followed = _followed(dataset, rng)
        earlier, later = encoded(
            followed if dataset.confirmations is None else np.hstack([dataset.confirmations, followed])
        )
        return cls(
            dynamics, starts, states, misses, earlier, later, lost[:CLOUD], known, reached, extent(reached, HORIZON)
        )

    def is_beyond(self, one: LimitSet) -> bool:
        """Beyond the data, orbits that should go on come to rest where the step fades."""
        return bool(outside(one.points, self.reached).all())

    def traps(self, survey: Survey) -> Traps:
        """Return tight traps. If orbits escape, that has the label after the sets', with a trap at each lost state."""
        sets, steps = survey.sets, survey.steps
        clouds = [*(one.cloud for one in sets), self.lost]
        radii = [*(_radii(one, sets) for one in sets), nearest(self.lost, self.states)[1]]
        labels = np.repeat(np.arange(len(clouds)), [*map(len, clouds)])
        escape = len(sets) if survey.escaped else NONE
        return Traps(np.vstack(clouds), np.hstack(radii), labels, self.known, self.horizon, escape, steps // 4, steps)

    def of_linear_step(self) -> Attractors:
        """It has one point, if that is stable and no noise keeps orbits from it."""
        origin = np.zeros((1, self.states.shape[1]))
        (jacobian,) = derivatives(self.dynamics.onward, origin, np.full(origin.size, DIFFERENCE))
        if not self.dynamics.is_determined or np.abs(np.linalg.eigvals(jacobian)).max() > 1 - SLOWEST:
            return Attractors()
        point = np.linalg.solve(np.eye(origin.size) - jacobian, self.dynamics.onward(origin)[0])
        rest = LimitSet(self.dynamics, point[None], periodic=True, spacing=0.0)
        traps = self.traps(Survey([rest], escaped=False, steps=int(np.log(TIGHT) / rest.exponents[0]) + LENGTHS[0]))
        return Attractors(Destinations(self.dynamics, replace(traps, radii=np.array([WIDEST]))), (rest,))

    def classes(self, survey: Survey) -> Classes:
        sets, traps = survey.sets, self.traps(survey)
        count = traps.count
        flows, scatter = np.zeros((count, count)), False
        unkicked = np.zeros(count, dtype=bool)
        if sets and (count > 1 or not self.dynamics.is_determined):
            flows[: len(sets)], unkicked[: len(sets)], scatter = self._trials(sets, traps)
        if count > 1:
            flows += self._recorded(traps)
        escapes = np.flatnonzero([*map(self.is_beyond, sets), True][:count])
        flows[np.ix_(escapes, escapes)] = 1
        if 0 < len(escapes) < count and not self.lost.size:
            flows[escapes] += self._returning(traps, escapes)
        for (i, one), (j, other) in permutations(enumerate(sets), 2):
            touching = ADJACENT * one.radius if one.neutral and other.neutral else TIGHT
            flows[i, j] += nearest(one.cloud, other.cloud)[1].min() < touching
        np.fill_diagonal(flows, 0)

        _, groups = connected_components(flows, connection="strong")
        crossing = flows * (groups[:, None] != groups)
        closed = ~np.isin(groups, groups[crossing.any(axis=1)])
        names = np.full(count, NONE)
        names[closed] = np.unique(groups[closed], return_inverse=True)[1]
        leaving = np.diag(flows[~closed].sum(axis=1)) - flows[np.ix_(~closed, ~closed)]
        chances = np.linalg.solve(leaving, flows[np.ix_(~closed, closed)] @ np.eye(1 + names.max())[names[closed]])
        names[~closed] = np.where(unkicked[~closed] & (chances.max(axis=1) < 1 - SOME), NONE, chances.argmax(axis=1))
        if survey.escaped and not closed[-1]:
            names[-1] = NONE
        return Classes(traps.renamed(names), names, closed, scatter)

    def _returning(self, traps: Traps, escapes: ndarray) -> ndarray:
        """Return the shares of escaping orbits that each set traps, if nearly all are once they have been confined.

        Beyond the known range the step only guesses. An orbit that truly escapes presses outwards for ever.
        """
        starts = self.starts[: traps.affordable // 2]
        leaving = starts[np.isin(follow(self.dynamics, traps, starts).labels, escapes)][:SCOUTS]
        confined = replace(traps, horizon=self.known, escape=NONE, patience=traps.long)
        fates = follow(self.dynamics, traps, follow(self.dynamics, confined, leaving).ends.clip(*self.known))
        returned = fates.labels[fates.trapped & ~np.isin(fates.labels, escapes)]
        return np.bincount(returned, minlength=traps.count) * (len(returned) > (1 - MANY) * len(leaving))

    def _trials(self, sets: list[LimitSet], traps: Traps) -> tuple[ndarray, ndarray, bool]:
        """Return the shares of orbits that each set loses to each other, whether it does so unkicked, and any scatter.

        Noise kicks an orbit anew in each step. Without noise a miss recurs, so it pushes on a periodic set steadily.
        Chaos is not pushed, since it often comes near the edge of its basin, but it may leak by itself.
        """
        dynamics, rng = self.dynamics, np.random.default_rng(0)
        points = np.vstack([rng.choice(one.points, TRIALS) for one in sets])
        squares = (self.states**2).sum(axis=1) - 2 * points @ self.states.T
        count = min(NEIGHBOURS, len(self.states))
        pools = self.misses[np.argpartition(squares, count - 1, axis=1)[:, :count]] * dynamics.gain
        periodic, neutral = (
            np.repeat([getattr(one, name) for one in sets], TRIALS) for name in ("periodic", "neutral")
        )
        points += rng.normal(0, NEUTRAL_RADIUS, points.shape) * neutral[:, None]

        def kicks() -> ndarray:
            return pools[np.arange(len(pools)), rng.integers(pools.shape[1], size=len(pools))]

        steady = kicks() * periodic[:, None]
        fewest = TRIAL_STEPS[dynamics.is_determined]
        for _ in range(max(fewest, min(traps.patience // 2, int(WORK) // (4 * len(points))))):
            points = advanced(dynamics, traps, points) + (steady if dynamics.is_determined else kicks())
        fates = follow(dynamics, traps, points)
        shares = (
            (np.eye(traps.count)[fates.labels] * fates.trapped[:, None]).reshape(len(sets), TRIALS, -1).mean(axis=1)
        )
        leaving, pushed = shares.sum(axis=1) - np.diag(shares), dynamics.is_determined & (periodic & ~neutral)[::TRIALS]
        shares[pushed & (leaving < MANY)] = 0
        scatter = np.median(traps.look(points)[1].min(axis=1)) > ROUGH * np.sqrt(points.shape[1])
        return shares, dynamics.is_determined & ~periodic[::TRIALS], bool(scatter)

    def _recorded(self, traps: Traps) -> ndarray:
        """Return the shares of recorded states that each set loses to each other.

        Near the edge of a basin the step may well be wrong. So it must lose half of them, or some from the set itself.
        """
        count = min(len(self.earlier), traps.affordable // 4)
        both = follow(self.dynamics, traps, np.vstack([self.earlier[:count], self.later[:count]]))
        (before, after), (trapped, arrived) = np.split(both.labels, 2), np.split(both.trapped, 2)
        moves = np.zeros((traps.count, traps.count))
        np.add.at(moves, (before[trapped & arrived], after[trapped & arrived]), 1)
        totals = moves.sum(axis=1, keepdims=True)
        flows = np.where(2 * np.diag(moves)[:, None] + 2 * np.sqrt(totals) < totals, moves / totals.clip(min=1), 0)

        starts, ends = (_widened(traps, both).look(side[:count])[0] for side in (self.earlier, self.later))
        passing = (starts != NONE) & (ends != NONE)
        np.add.at(flows, (starts[passing], ends[passing]), 1 / max(passing.sum(), 1))
        return flows

    def concluded(self, survey: Survey, classes: Classes, fates: Fates) -> Attractors:
        """Put the attractors in the order of their mean states, with escape last."""
        sets = survey.sets
        traps = replace(_widened(classes.traps, fates), patience=max(2 * survey.steps, TRIAL_STEPS[True]))
        members: list[list[LimitSet]] = [[] for _ in range(traps.count)]
        common = []
        for one, name, closed in zip(sets, classes.names, classes.closed, strict=False):
            if closed:
                members[name].append(one)
            if not self.is_beyond(one) and np.mean(nearest(fates.ends, one.cloud)[1] < one.radius) > SOME:
                common.append((name, one))
        if not self.dynamics.is_determined and any(
            name == other_name and nearest(one.cloud, other.cloud)[1].min() > ROUGH
            for (name, one), (other_name, other) in combinations(common, 2)
        ):
            return Attractors(doubts=(NOISY.format(count=len(common)),))

        standing = [None if any(map(self.is_beyond, own)) else max(own, key=_size, default=None) for own in members]
        doubts = [
            PASSAGE.format(state=self._shown(one))
            for name, one in common
            if name == NONE or all(nearest(one.cloud, other.cloud)[1].min() > ROUGH for other in members[name])
        ]
        doubts += [
            CONTINUUM.format(state=self._shown(one))
            for own, one in zip(members, standing, strict=True)
            if one and one.kind is AttractorKind.POINT and _diameter(own) > WIDEST
        ]
        means = [tuple(self.dynamics.states(one.points).mean(axis=0)) if one else (np.inf,) for one in standing]
        order = sorted(range(len(means)), key=means.__getitem__)
        destinations = Destinations(self.dynamics, traps.renamed(np.argsort(order)))
        return Attractors(destinations, tuple(standing[i] for i in order), tuple(doubts))

    def _shown(self, one: LimitSet) -> str:
        return shown(self.dynamics.states(one.points)[0])


def _size(one: LimitSet) -> int:
    return len(one.points)


def _radii(one: LimitSet, sets: list[LimitSet]) -> ndarray:
    """The traps of a sparse cloud keep clear of a set that passes through its gaps. Those of a continuum overlap."""
    others = [other.points for other in sets if other is not one and one.spacing]
    clear = nearest(one.cloud, np.vstack(others))[1] / 4 if others else np.full(len(one.cloud), np.inf)
    return clear.clip(TIGHT, one.radius * (1 + one.neutral))


def _diameter(sets: list[LimitSet]) -> float:
    return float(np.linalg.norm(np.ptp(np.vstack([one.points for one in sets]), axis=0)))


def _widened(traps: Traps, fates: Fates) -> Traps:
    """Let each trap reach half as far as the nearest orbit that ends elsewhere. Orbits are then trapped far sooner."""
    passing = fates.trapped[:, None] & (fates.labels[:, None] != np.arange(traps.count))
    radii = np.where(passing, fates.approaches, np.inf).min(axis=0, initial=2 * WIDEST) / 2
    steps = fates.steps[fates.trapped]
    return replace(
        traps, radii=np.maximum(traps.radii, radii[traps.labels]), usual_steps=int(steps.sum() / max(len(steps), 1))
    )


def _misses(dynamics: Dynamics, pairs: Pairs) -> tuple[ndarray, ndarray]:
    """Return some states, and by how much their successors differ from the step's."""
    indices = pairs.sample_indices(PAIRS)
    (states, successors), encoded = pairs.take(indices), dynamics.chart.encoded
    predicted = dynamics.advance(states, pairs.inputs(indices) if dynamics.schema.inputs else None)
    return encoded(states), encoded(successors) - encoded(predicted)


def _followed(dataset: Dataset, rng: Generator) -> ndarray:
    """Return states, and later ones of the same orbits, in random order. Inputs would move them between basins."""
    if dataset.schema.inputs:
        return np.empty((2, 0, dataset.train.dimension))
    pairs = dataset.train if dataset.kind is Kind.TRAJECTORIES else dataset.validation_paths
    indices = rng.permutation(pairs.sample_indices(MOST_ORBITS))
    if not pairs.shift:
        return np.array(pairs.take(indices))
    places = Places.of(pairs, indices)
    rows = rng.integers(places.rows + 1, places.last + 1) if dataset.kind is Kind.TRAJECTORIES else places.last
    return np.array([pairs.take(indices)[0], pairs.states_at(places.owners, rows)])


def extent(points: ndarray, room: float) -> ndarray:
    low, high = points.min(axis=0), points.max(axis=0)
    return np.array([low - room * (high - low), high + room * (high - low)])
