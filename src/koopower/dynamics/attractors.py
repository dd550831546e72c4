"""The search for attractors: scouts find the limit sets of the learned step, and the data say which of those count."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from koopower.data.dataset import Dataset, Kind
from koopower.dynamics.classes import MANY, ROUGH, SOME, STEPS_WITHOUT, Classes
from koopower.dynamics.evidence import Evidence
from koopower.dynamics.fitting import learn_dynamics
from koopower.dynamics.kinds import AttractorKind
from koopower.dynamics.limit_sets import LENGTHS, SLOWEST, TIGHT, LimitSet, Survey
from koopower.dynamics.orbits import NONE, WIDEST, Destinations, Fates, follow, nearest, outside
from koopower.dynamics.step import DIFFERENCE, Dynamics, derivatives
from koopower.errors import Failures
from koopower.systems.integrators import shown

MOST_ATTRACTORS = 32
SCOUTS, SEARCHES = 48, 4  # orbits that look for new sets at once, and how often
LONE_SCOUTS = 4  # for one trajectory, which can show no more than one attractor
FAR = 4  # spacings of the data; in many variables, an attractor in a corner of the box lies two or three away
RARE = 0.005  # of the orbits; so few may have begun where the step is wrong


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

    @property
    def rule_out_a_sink(self) -> bool:
        """Whether orbits do not all end at one point, however closely a bottleneck draws them together."""
        return self.count > 1 or any(one and one.kind is not AttractorKind.POINT for one in self.sets)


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
NOT_BORNE_OUT = (
    "The data do not bear out where orbits of the learned step end, so no attractor is named, though there may be "
    "several. Give a shorter dt, or more pairs."
)
UNSETTLED = (
    f"Many orbits of the learned step have not settled after {LENGTHS.sum():,} steps, so no attractor is named. "
    "A system without friction has none. If they are only slow, give a longer dt or lag."
)
NOISY = (
    "Without its noise, the learned step has {count} attractors, but noise like that of the data carries orbits from "
    "one to another. So they have no basins."
)
CONTINUUM = (
    "The point {state} is one of a continuum of resting states, as a symmetry or a conserved quantity gives. "
    "They count as one attractor."
)
OUTSIDE = (
    "The attractor at {state} lies outside the range in which the pairs begin, so its place is only roughly known. "
    "Give pairs from near it, or a simulator."
)
WEAK = (
    "The point {state} attracts so weakly that the error of the learned step could move it far, or hide several "
    "attractors in it. Give a longer dt, or data with less noise."
)
PASSAGE = (
    "Orbits of the learned step linger near {state}, but the data or the step's own error carry them on. That is taken "
    "for a slow passage, and not for an attractor."
)


@np.errstate(all="ignore")  # an orbit that escapes may overflow
def find_attractors(dynamics: Dynamics, dataset: Dataset) -> Attractors:
    """Search from the training states. It never sees those of the test.

    A window of smooth noise is predictable for a step too, so with delays it takes several trajectories.
    """
    schema = dataset.schema
    lone = dataset.kind is Kind.TRAJECTORIES and len(dataset.usable.runs) == 1 and not schema.inputs
    if (schema.delays > 1 and (lone or schema.inputs)) or not dynamics.error < ROUGH:
        return Attractors(doubts=(TOO_ROUGH.format(error=dynamics.error),) * (dataset.kind is Kind.SIMULATOR))
    evidence = Evidence.of(dynamics, dataset)
    if dynamics.linear and not dynamics.step.angles:
        return _of_linear_step(evidence)
    found = _searched(replace(evidence, starts=evidence.starts[:LONE_SCOUTS]) if lone else evidence, lone)
    if lone:
        return found if found.count == 1 else Attractors()
    noiseless = dataset.kind is Kind.SIMULATOR or (dataset.kind is Kind.READY_MADE and dynamics.is_determined)
    return Attractors(doubts=(NOT_BORNE_OUT,)) if noiseless and not (found.count or found.doubts) else found


def _of_linear_step(evidence: Evidence) -> Attractors:
    """It has one point, if that is stable and no noise keeps orbits from it."""
    dynamics, origin = evidence.dynamics, np.zeros((1, evidence.states.shape[1]))
    (jacobian,) = derivatives(dynamics.onward, origin, np.full(origin.size, DIFFERENCE))
    if not dynamics.is_determined or np.abs(np.linalg.eigvals(jacobian)).max() > 1 - SLOWEST:
        return Attractors()
    point = np.linalg.solve(np.eye(origin.size) - jacobian, dynamics.onward(origin)[0])
    rest = LimitSet(dynamics, point[None], periodic=True, spacing=0.0)
    traps = evidence.traps(Survey([rest], escaped=False, steps=int(np.log(TIGHT) / rest.exponents[0] + LENGTHS[0])))
    return Attractors(Destinations(dynamics, replace(traps, radii=np.array([WIDEST]))), (rest,))


def _searched(evidence: Evidence, lone: bool) -> Attractors:
    """Many more orbits follow the scouts, and those that no known set traps are the next scouts."""
    dynamics, horizon = evidence.dynamics, evidence.traps(Survey([], escaped=True, steps=0))
    survey, pending = Survey([], escaped=evidence.lost.size > 0, steps=0), evidence.starts
    for attempt in range(SEARCHES):
        scouted = Survey.of(dynamics, horizon, pending[:SCOUTS])
        unnamed = [one for one in scouted.sets if not evidence.is_beyond(one) and one.kind is None]
        if any(one.creeps for one in unnamed) or (scouted.unsettled > MANY and not attempt):
            return Attractors(doubts=(UNSETTLED,))
        earlier, survey = survey, survey.joined(scouted)
        if unnamed or (lone and len(survey.sets) + survey.escaped > 1):
            return Attractors()
        if attempt and (len(survey.sets), survey.escaped) == (len(earlier.sets), earlier.escaped):
            break
        classes = Classes.of(survey, evidence)
        if classes.void or classes.traps.count > MOST_ATTRACTORS:
            return Attractors(doubts=() if classes.void else (TOO_MANY,))
        fates = follow(dynamics, classes.traps, evidence.starts[: classes.traps.affordable // 2])
        pending = evidence.starts[: len(fates.labels)][~fates.trapped]
        if not len(pending):
            break
    return _concluded(survey, classes, fates, evidence)


def _concluded(survey: Survey, classes: Classes, fates: Fates, evidence: Evidence) -> Attractors:
    """Keep the classes that the data come near, in the order of their mean states and with escape last."""
    dynamics, named = evidence.dynamics, [*zip(classes.names.tolist(), survey.sets, strict=False)]
    members = [
        [one for (name, one), closed in zip(named, classes.closed, strict=False) if closed and name == label]
        for label in range(classes.traps.count)
    ]
    common = [(name, one) for name, one in named if not evidence.is_beyond(one) and _share_at(one, fates) > SOME]
    mixed = any(name == alias and _are_apart(one, other) for (name, one), (alias, other) in combinations(common, 2))
    if mixed and not dynamics.is_determined:
        return Attractors(doubts=(NOISY.format(count=len(common)),))

    sets = [None if any(map(evidence.is_beyond, own)) else max(own, key=_size, default=None) for own in members]
    shares = np.bincount(fates.labels, fates.trapped, len(sets)) / len(fates.labels)
    to_escape = 0 if evidence.exits.any() else np.inf
    distances = np.array([evidence.distance(one) if one else to_escape for one in sets])
    if not (shares[distances < WIDEST + FAR * evidence.spacing].any() or evidence.lost.size):
        return Attractors()  # as when the step has lost a cycle, beside which it has no pairs
    kept = np.flatnonzero((shares > RARE) | (distances < 2 * evidence.spacing + TIGHT)).tolist()
    kept.sort(key=lambda i: tuple(dynamics.states(one.points).mean(axis=0)) if (one := sets[i]) else (np.inf,))
    names = np.full(len(sets), NONE)
    names[kept] = np.arange(len(kept))
    traps = replace(classes.traps.widened(fates), patience=max(2 * survey.steps, STEPS_WITHOUT)).renamed(names)

    passed = [one for name, one in common if name == NONE or all(_are_apart(one, other) for other in members[name])]
    doubts = [(PASSAGE, one) for one in passed]
    doubts += [(text, one) for i in kept if (one := sets[i]) and (text := _doubt(one, members[i], evidence))]
    told = tuple(text.format(state=shown(dynamics.states(one.points)[0])) for text, one in doubts)
    return Attractors(Destinations(dynamics, traps), tuple(sets[i] for i in kept), told)


def _doubt(attractor: LimitSet, members: list[LimitSet], evidence: Evidence) -> str | None:
    """A steady miss e moves a point by e / |1 − μ|, where μ is one of its multipliers."""
    if _size(members[0]) == 1 and _diameter(members) > WIDEST:
        return CONTINUUM
    if outside(attractor.points, evidence.known).all():
        return OUTSIDE
    miss = evidence.dynamics.gain * evidence.dynamics.error
    return WEAK if _size(attractor) == 1 and miss > ROUGH * np.abs(1 - attractor.multipliers).min() else None


def _share_at(one: LimitSet, fates: Fates) -> float:
    return float(np.mean(nearest(fates.ends, one.cloud)[1] < 2 * one.radius))


def _are_apart(one: LimitSet, other: LimitSet) -> bool:
    return bool(nearest(one.cloud, other.cloud)[1].min() > ROUGH)


def _size(one: LimitSet) -> int:
    return len(one.points)


def _diameter(sets: list[LimitSet]) -> float:
    return float(np.linalg.norm(np.ptp(np.vstack([one.points for one in sets]), axis=0)))


def confirmed(attractors: Attractors, dataset: Dataset) -> dict[int, bool]:
    """Return, for each attractor on which a simulator was started, whether it stayed there, or went on to escape."""
    if dataset.confirmations is None or attractors.destinations is None:
        return {}
    destinations, (starts, ends) = attractors.destinations, dataset.confirmations
    before, after = destinations.labels(starts), destinations.trapping(ends)
    return {label: bool((after[before == label] == label).all()) for label in np.unique(before).tolist()}
