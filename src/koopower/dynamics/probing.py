"""Asking a simulator about the attractors of the learned step: where to call it next, and where its own orbits end."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.data.dataset import Dataset
from koopower.dynamics.attractors import Attractors, Portrait, confirmed
from koopower.dynamics.evidence import EDGE, PAIRS, extent
from koopower.dynamics.limit_sets import TIGHT, LimitSet
from koopower.dynamics.orbits import FEWEST_ORBITS, NONE, Destinations, advanced, follow, outside
from koopower.systems.calls import Calls
from koopower.systems.integrators import shown
from koopower.systems.plan import VERIFYING, Plan
from koopower.systems.sampling import Simulation
from koopower.systems.system import System

NUDGES = (0.01, 0.3)  # in spreads; the range of the distances from an orbit at which the step is to be learned
HALVINGS = 4  # of the way between two basins
IN_DOUBT = 0.005  # the share of held-out orbits that may stray or change their label
CONFIRMING_STEPS = (16, 512)
GONE = 1e3  # in spreads; a simulator is not followed further
SPARE_CALLS = 1.25  # over those that orbits of the step would take, since one that is cut short counts as wrong
SHORT = "system.budget leaves calls to verify only {count:,} of the {asked:,} states. All would take about {needed:,}."
UNKNOWN = (
    "Of the verified orbits, {count:,} reached no known attractor, so one may have been missed. One was last at "
    "{state}. Draw more states from near there, or raise N or system.budget."
)


def is_in_doubt(portrait: Portrait, dataset: Dataset) -> bool:
    """Whether a simulator without noise contradicts the attractors, or orbits go where the step is not borne out."""
    (dynamics, attractors), paths = portrait, dataset.validation_paths
    if dataset.repeats is not None or (dynamics.linear and dynamics.is_determined):
        return False
    whole = paths.ahead(int((paths.ends - paths.firsts).min()) - 1)
    if attractors.destinations is None:
        drawn, visited = (
            dynamics.chart.encoded(pairs.sample(PAIRS)[0]) for pairs in (dataset.train, paths.every_step())
        )
        return bool(outside(visited, extent(drawn, EDGE)).mean() > IN_DOUBT and not dynamics.is_determined)
    first, last = map(attractors.destinations.fates, whole.sample(attractors.destinations.traps.affordable))
    doubted = (first.labels != last.labels) | first.strayed | ~first.trapped
    return bool(doubted.mean() > IN_DOUBT or not all(confirmed(attractors, dataset).values()))


def placement(
    attractors: Attractors, dataset: Dataset, system: System, plan: Plan, rng: Generator
) -> Callable[[ndarray], ndarray] | None:
    """Return what moves fresh states to where they teach most, or None if they may as well be drawn.

    A state that is seen only through other values cannot be set, so it stays where it was drawn.
    """
    if attractors.destinations and system.observe is None:
        return partial(instructive_states, attractors.destinations, dataset=dataset, rng=rng)
    return np.asarray if plan.placed or dataset.repeats is None else None


def instructive_states(destinations: Destinations, fresh: ndarray, dataset: Dataset, rng: Generator) -> ndarray:
    """Return as many states as there are ``fresh`` ones, from along the orbits that start at those.

    Half of the orbits first move to the edge of their basin, so that they pass the saddles on it. Each is then stopped
    at a random time, which may be near its attractor, and nudged. Drawn states seldom lie in any of those places.
    """
    dynamics, traps = destinations.dynamics, destinations.traps
    points = dynamics.chart.encoded(fresh)
    if destinations.count > 1:
        half = min(len(points) // 2, traps.affordable // HALVINGS)
        points[:half] = _on_edges(destinations, points[:half], rng)
    times = np.exp(rng.uniform(0, np.log(2 * traps.usual_steps + 2), len(points))).astype(int) - 1
    for step in range(times.max()):
        going = np.flatnonzero(times > step)
        later = advanced(dynamics, traps, points[going])
        within = ~outside(later, traps.known)
        points[going[within]] = later[within]
    points += np.geomspace(*NUDGES, len(points))[rng.permutation(len(points)), None] * rng.standard_normal(points.shape)
    return _as_seen(dynamics.states(points), dataset)


def _on_edges(destinations: Destinations, points: ndarray, rng: Generator) -> ndarray:
    """Bisect the way from each point to one of another basin, each basin being chosen as often."""

    def labels_at(places: ndarray) -> ndarray:
        return follow(destinations.dynamics, destinations.traps, places).labels

    labels = labels_at(points)
    if len(np.unique(labels)) < 2:
        return points
    weights = 1 / np.bincount(labels)[labels]
    chances = [weights * (labels != label) for label in labels]
    others = points[[rng.choice(len(points), p=chance / chance.sum()) for chance in chances]]
    for _ in range(HALVINGS):
        middles = (points + others) / 2
        same = (labels_at(middles) == labels)[:, None]
        points, others = np.where(same, middles, points), np.where(same, others, middles)
    return (points + others) / 2


def _as_seen(states: ndarray, dataset: Dataset) -> ndarray:
    """Keep within what the simulator has taken or given, which no concentration does if it is below zero."""
    seen = np.vstack(dataset.train.sample(PAIRS))
    return np.where(dataset.schema.periods, states, states.clip(seen.min(axis=0), seen.max(axis=0)))


def with_confirmations(
    simulation: Simulation, calls: Calls, plan: Plan, attractors: Attractors, rng: Generator
) -> Simulation:
    """Start the simulator on each attractor, and follow it for some times as long as an orbit takes to get there."""
    destinations = attractors.destinations
    if destinations is None or calls.system.observe:
        return simulation
    starts = _on_attractors(destinations, attractors.sets, simulation.dataset(), rng)
    allowed = plan.left(calls.spent) - int(VERIFYING * (plan.budget or 0)) * bool(plan.verified)
    steps = int(np.clip(2 * destinations.traps.usual_steps, *CONFIRMING_STEPS))
    if not 0 < CONFIRMING_STEPS[0] * len(starts) <= 2 * allowed:
        return simulation
    ends = _to_the_end(calls.system, destinations, starts, allowed, min(steps, allowed // len(starts) - 1), rng)
    return replace(simulation, confirmations=np.array([starts, ends.states]))


def with_verification(
    simulation: Simulation, calls: Calls, plan: Plan, attractors: Attractors, rng: Generator
) -> Simulation:
    """Follow fresh states to their end. How many a budget allows is settled first, or the bound would not be exact."""
    destinations, before = attractors.destinations, calls.spent
    if destinations is None:
        return simulation.with_note("No attractor was established, so system.verify had no labels to check.")
    pilots = calls.system.observed(calls.system.draw(FEWEST_ORBITS, np.random.default_rng(0)))
    each = SPARE_CALLS * np.mean(2 * destinations.fates(pilots).steps.clip(min=1) + 1)
    count = min(plan.verified, int(plan.left(before) / each))
    if count < plan.verified:
        needed = int(plan.verified * each / VERIFYING)
        simulation = simulation.with_note(SHORT.format(count=count, asked=plan.verified, needed=needed))
    if not count:
        return simulation
    states = calls.system.draw(count, rng)
    ends, labels = _to_the_end(calls.system, destinations, states, plan.left(before), 0, rng)
    if (unknown := ends[labels == NONE]).size:
        simulation = simulation.with_note(UNKNOWN.format(count=len(unknown), state=shown(unknown[0])))
    seen, spent = calls.system.observed(states), np.array(calls.spent - before)
    return replace(simulation, verified=seen, verified_labels=labels, verified_calls=spent)


def _on_attractors(
    destinations: Destinations, sets: Sequence[LimitSet | None], dataset: Dataset, rng: Generator
) -> ndarray:
    """Return a state just beside each attractor, where an unstable set would lose it, and one that escapes."""
    points = [one.points[-1] + rng.normal(0, TIGHT / 4, one.points.shape[1]) for one in sets if one]
    states = _as_seen(
        destinations.dynamics.states(np.reshape(points, (-1, destinations.traps.known.shape[1]))), dataset
    )
    if None not in sets:
        return states
    drawn = dataset.train.sample(destinations.traps.affordable // 4)[0]
    escaping = drawn[destinations.labels(drawn) == sets.index(None)]
    return np.vstack([states, escaping[:1]])


class Ends(NamedTuple):
    """The last ``states`` of some orbits, and the ``labels`` of their attractors, or NONE where they reached none."""

    states: ndarray
    labels: ndarray


def _to_the_end(
    system: System, destinations: Destinations, states: ndarray, calls: int, fewest_steps: int, rng: Generator
) -> Ends:
    """Follow a simulator from some states, with at most so many ``calls``.

    The traps come from the learned step, so to enter one is not enough. An orbit must be in it again after as many
    steps as it took to get there.
    """
    system, traps = replace(system, may_escape=True), destinations.traps
    states, active, encoded = states.copy(), np.arange(len(states)), destinations.dynamics.chart.encoded
    labels, entered, since = np.full(len(states), NONE), np.full(len(states), NONE), np.zeros(len(states), dtype=int)
    for step in range(1, 2 * traps.patience + fewest_steps):
        if not 0 < len(active) <= calls:
            break
        defined = ~outside(encoded(system.observed(states[active])), traps.known) & (traps.escape == NONE)
        states[active], calls = system.advance_anywhere(states[active], rng, defined), calls - len(active)
        seen = system.observed(states[active])
        inside = destinations.trapping(seen)
        anew = (inside != NONE) & (inside != entered[active])
        entered[active[anew]], since[active[anew]] = inside[anew], step
        stays = (inside != NONE) & (step > np.maximum(2 * since[active], fewest_steps))
        with np.errstate(all="ignore"):
            done = stays | ~(np.abs(encoded(seen)) < GONE).all(axis=1)
        labels[active[done]], active = inside[done], active[~done]
    return Ends(states, labels)
