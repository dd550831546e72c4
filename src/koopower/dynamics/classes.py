"""Which limit sets of the learned step are attractors of the system.

An attractor must also hold orbits that are kicked by the misses of the step, and the recorded ones. Where such orbits
go makes a graph of the sets, and the attractors are its closed classes (Conley, 1978). That joins what error has split,
and drops what error has made.
"""

from dataclasses import dataclass, replace
from itertools import permutations
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.sparse.csgraph import connected_components

from koopower.dynamics.evidence import Evidence
from koopower.dynamics.kinds import AttractorKind
from koopower.dynamics.limit_sets import NEUTRAL_RADIUS, TIGHT, LimitSet, Survey
from koopower.dynamics.orbits import NONE, WORK, Traps, advanced, follow, nearest

ROUGH = 0.25  # in spreads; a step that misses by more, or whose noise scatters orbits further, shows no attractor
TRIALS, NEIGHBOURS = 32, 64  # kicked orbits from each set, and the pairs near it whose misses kick them
STEPS_WITH_NOISE, STEPS_WITHOUT = 1024, 256  # the fewest of each; with noise, all trials outlast most data
ADJACENT = 4  # radii of their traps, within which neutral sets are taken for parts of one continuum
EXACT = 1e-8  # an error; such a step has found the law itself, which holds beyond the data too
SOME, MANY = 0.05, 0.25  # shares of orbits


@dataclass(frozen=True)
class Classes:
    """For each limit set and then for escape: the label that it ``names``, and whether it is of a ``closed`` class.

    An open set has the label that it mostly leads to, or NONE if the step itself goes on from it. The ``traps`` have
    those labels. All is ``void`` if noise scatters the orbits, or if recorded ones keep no label better than by chance.
    """

    traps: Traps
    names: ndarray
    closed: ndarray
    void: bool

    @classmethod
    def of(cls, survey: Survey, evidence: Evidence) -> "Classes":
        sets, traps = survey.sets, evidence.traps(survey)
        flows, leaks, void = np.zeros((traps.count, traps.count)), np.zeros(traps.count, dtype=bool), False
        if sets and (traps.count > 1 or not evidence.dynamics.is_determined):
            flows[: len(sets)], leaks[: len(sets)], void = _trials(sets, traps, evidence)
        escapes = np.flatnonzero([*map(evidence.is_beyond, sets)] + [True] * survey.escaped)
        flows[np.ix_(escapes, escapes)] = 1
        if 0 < len(escapes) < traps.count and not evidence.lost.size and evidence.dynamics.error > EXACT:
            flows[escapes] += _returning(traps, escapes, evidence)
        for (i, one), (j, other) in permutations(enumerate(sets), 2):
            touching = ADJACENT * one.radius if one.neutral and other.neutral else TIGHT
            flows[i, j] += nearest(one.cloud, other.cloud)[1].min() < touching
        if traps.count == 1:
            return cls(traps, *_closed_classes(flows, leaks), void)

        recorded = _Recorded.of(traps, evidence)
        names, closed = _closed_classes(flows + recorded.passages, leaks)
        if survey.escaped and not closed[-1]:
            names[-1] = NONE
        return cls(traps.renamed(names), names, closed, void or recorded.are_by_chance(names))


def _closed_classes(flows: ndarray, leaks: ndarray) -> tuple[ndarray, ndarray]:
    """Return the label of each set, and whether its class is closed. One that ``leaks`` several ways gets NONE."""
    flows = flows - np.diag(np.diag(flows))
    _, groups = connected_components(flows, connection="strong")
    closed = ~np.isin(groups, groups[(flows * (groups[:, None] != groups)).any(axis=1)])
    names = np.full(len(flows), NONE)
    names[closed] = np.unique(groups[closed], return_inverse=True)[1]
    leaving = np.diag(flows[~closed].sum(axis=1)) - flows[np.ix_(~closed, ~closed)]
    chances = np.linalg.solve(leaving, flows[np.ix_(~closed, closed)] @ np.eye(1 + names.max())[names[closed]])
    names[~closed] = np.where(leaks[~closed] & (chances.max(axis=1) < 1 - SOME), NONE, chances.argmax(axis=1))
    return names, closed


def _trials(sets: list[LimitSet], traps: Traps, evidence: Evidence) -> tuple[ndarray, ndarray, bool]:
    """Return the shares of orbits that each set loses to each other, whether it is not kicked, and any scatter.

    Noise kicks an orbit anew in each step. Without noise a miss recurs, so it pushes on a periodic set steadily.
    Chaos is not pushed, since it often comes near the edge of its basin, but it may leak by itself.
    """
    dynamics, rng, noisy = evidence.dynamics, np.random.default_rng(0), not evidence.dynamics.is_determined
    periodic, neutral, chaotic = np.array(
        [[one.periodic, one.neutral, one.kind is AttractorKind.CHAOS] for one in sets]
    ).T
    points = np.vstack([rng.choice(one.points, TRIALS) for one in sets])
    squares, count = (evidence.states**2).sum(axis=1) - 2 * points @ evidence.states.T, len(evidence.states)
    pools = dynamics.gain * evidence.misses[np.argpartition(squares, min(NEIGHBOURS, count - 1))[:, :NEIGHBOURS]]

    def kicks() -> ndarray:
        return pools[np.arange(len(pools)), rng.integers(pools.shape[1], size=len(pools))]

    points += rng.normal(0, NEUTRAL_RADIUS, points.shape) * neutral.repeat(TRIALS)[:, None]
    pushes = kicks() * periodic.repeat(TRIALS)[:, None]
    affordable = min(traps.patience // 2, int(WORK) // (4 * len(points)))
    for _ in range(max(affordable, STEPS_WITH_NOISE if noisy else STEPS_WITHOUT)):
        points = advanced(dynamics, traps, points) + (kicks() if noisy else pushes)

    fates = follow(dynamics, traps, points)
    arrivals = np.eye(traps.count)[fates.labels] * fates.trapped[:, None]
    shares = arrivals.reshape(len(sets), TRIALS, -1).mean(axis=1)
    seldom = shares.sum(axis=1) - np.diag(shares) < MANY  # as when only the worst few misses are too much
    shares[seldom & ~chaotic & (not noisy)] = 0
    scatter = np.median(traps.look(points)[1].min(axis=1)) > ROUGH * np.sqrt(points.shape[1])
    unkicked = ~periodic & (not noisy)
    return shares, unkicked, bool(noisy and scatter)


def _returning(traps: Traps, escapes: ndarray, evidence: Evidence) -> ndarray:
    """Return how many escaping orbits each set traps, if nearly all are trapped once they have been confined.

    Beyond the known range the step only guesses. An orbit that truly escapes presses outwards for ever.
    """
    dynamics, starts = evidence.dynamics, evidence.starts[: traps.affordable // 2]
    leaving = starts[np.isin(follow(dynamics, traps, starts).labels, escapes)][:TRIALS]
    confined = replace(traps, horizon=traps.known, escape=NONE, patience=traps.long)
    fates = follow(dynamics, traps, follow(dynamics, confined, leaving).ends.clip(*traps.known))
    returned = fates.labels[fates.trapped & ~np.isin(fates.labels, escapes)]
    return np.bincount(returned, minlength=traps.count) * (len(returned) > (1 - MANY) * len(leaving))


class _Recorded(NamedTuple):
    """The sets on which the step ends from some recorded states, ``before``, and from later ones, ``after``.

    Those may differ near an edge. ``passages`` has the shares that were recorded at one set itself and then at another.
    """

    before: ndarray
    after: ndarray
    passages: ndarray

    @classmethod
    def of(cls, traps: Traps, evidence: Evidence) -> "_Recorded":
        """The later states are nudged, since data on a cycle that the step has made unstable all lie on an edge."""
        earlier, later = (side[: traps.affordable // 4] for side in (evidence.earlier, evidence.later))
        nudged = later + np.random.default_rng(0).normal(0, TIGHT, later.shape)
        fates = follow(evidence.dynamics, traps, np.vstack([earlier, nudged]))
        starts, ends = (traps.widened(fates).look(side)[0] for side in (earlier, later))
        passing, passages = (starts != NONE) & (ends != NONE), np.zeros((traps.count, traps.count))
        np.add.at(passages, (starts[passing], ends[passing]), 1 / max(passing.sum(), 1))
        before, after = fates.labels.reshape(2, -1)[:, fates.trapped.reshape(2, -1).all(axis=0)]
        return cls(before, after, passages)

    def are_by_chance(self, names: ndarray) -> bool:
        """Whether labels change often, and nearly as often as unrelated ones would (Cohen's κ)."""
        before, after = names[self.before], names[self.after]
        changing, by_chance = (np.sum(before != side) / max(len(side), 1) for side in (after, np.roll(after, 1)))
        return bool(changing > max(SOME, (1 - MANY) * by_chance))
