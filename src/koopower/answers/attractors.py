"""What is told of each attractor: its kind, period, multipliers and share, and the least shock that leaves it."""

from dataclasses import replace

import numpy as np
from numpy import ndarray
from scipy.stats import beta

from koopower.answers.basins import Census
from koopower.answers.records import Attractor, Verified
from koopower.data.dataset import Dataset, Verification
from koopower.data.schema import wrapped
from koopower.dynamics.attractors import Attractors, confirmed
from koopower.dynamics.kinds import AttractorKind
from koopower.dynamics.limit_sets import LimitSet
from koopower.dynamics.orbits import WORK, Destinations, nearest
from koopower.linalg.moments import significant

SHOWN_STATES = 256
MISS = 0.05  # the chance that a share lies above its interval, and that it lies below
ROUNDS, SHOCKS, ELITE = 16, (24, 192), 8  # of the search for a least shock, the range of those tried in each, and kept
MUTATIONS = (0.01, 1.0)  # the range of the changes that are made to a shock, against its length
CUT_EVERY = 5  # of the shocks that are tried, one in so many loses most of its longest part
FORCED = {AttractorKind.POINT: AttractorKind.CYCLE, AttractorKind.CYCLE: AttractorKind.TORUS}


def described(attractors: Attractors, census: Census, dataset: Dataset) -> tuple[Attractor, ...]:
    """Under a periodic forcing, what the step repeats is a cycle of the system, and a closed curve is a torus."""
    dynamics, schema = census.destinations.dynamics, dataset.schema
    points, total = dynamics.chart.encoded(census.states), int(census.sizes.sum())
    states = [_states(one, census) for one in attractors.sets]
    shocks = _least_shocks(states, census) if schema.delays == 1 and not schema.basis else {}
    checked, found = confirmed(attractors, dataset), []
    for label, (one, size) in enumerate(zip(attractors.sets, census.sizes.tolist(), strict=True)):
        kind, period, multipliers = AttractorKind.ESCAPE, None, None
        if one and one.kind:
            kind = (
                FORCED.get(one.kind, one.kind)
                if dataset.forced and not (one.periodic and one.points[1:].size)
                else one.kind
            )
        if one and one.turn and kind in (AttractorKind.POINT, AttractorKind.CYCLE):
            period = schema.step / one.turn if kind is AttractorKind.CYCLE else None
            seen = _directions_seen(one, points[census.labels == label]) if schema.delays == 1 else 0
            multipliers = one.multipliers[:seen].tolist() if seen else None
        interval = (1 - upper_bound(total - size, total), upper_bound(size, total)) if size < total else (1.0, 1.0)
        rows = states[label][:, -len(schema.columns) :]
        found.append(
            Attractor(kind, rows, period, multipliers, size / total, interval, shocks.get(label), checked.get(label))
        )
    return tuple(found)


def upper_bound(count: int, total: int) -> float:
    """Return the exact 95% bound of Clopper and Pearson on a chance that came up so often."""
    return float(beta.ppf(1 - MISS, count + 1, total - count)) if count < total else 1.0


def verified(verification: Verification, labels: ndarray) -> Verified:
    """An orbit that reached no known attractor counts as wrong."""
    wrong = int(np.count_nonzero(labels != verification.labels))
    return Verified(len(labels), wrong, verification.calls, upper_bound(wrong, len(labels)))


def _states(one: LimitSet | None, census: Census) -> ndarray:
    if one is None:
        return census.states[:0]
    ordered = one.in_order
    return one.dynamics.states(ordered[:: 1 if one.periodic else 1 + (len(ordered) - 1) // SHOWN_STATES])


def _directions_seen(one: LimitSet, points: ndarray) -> int:
    """Return in how many directions the data leave the set by more than the step's error, its own included."""
    if len(points) < 2:
        return one.points.shape[1]  # of a tiny basin, which others surround
    offsets = points - one.points[nearest(points, one.points)[0]]
    spreads = np.linalg.svd(offsets, compute_uv=False) / np.sqrt(len(points))
    return int(np.sum(spreads > significant() * one.dynamics.error + one.spacing)) + (not one.periodic)


def _least_shocks(states: list[ndarray], census: Census) -> dict[int, float]:
    """Search by an evolution strategy, from the nearest states of other basins (after Halekotte and Feudel, 2020).

    All attractors are searched at once, since a step costs about as much for a hundred orbits as for one.
    """
    traps, periods, rng = (
        census.destinations.traps,
        census.destinations.dynamics.schema.periods,
        np.random.default_rng(0),
    )
    hasty = Destinations(census.destinations.dynamics, replace(traps, patience=traps.long))
    everywhere = np.vstack([census.states, *states])
    labels = np.concatenate([census.labels, *(np.full(len(own), label) for label, own in enumerate(states))])
    sought = [label for label, own in enumerate(states) if len(own) and (labels != label).any()]
    if not sought:
        return {}
    count = int(np.clip(WORK / (ROUNDS * len(sought) * traps.long), *SHOCKS))

    def shocks(label: int, ends: ndarray) -> ndarray:
        """Return the shortest jump from the attractor to each of the ``ends``."""
        jumps = wrapped(ends[:, None] - states[label], periods)
        return jumps[np.arange(len(ends)), np.linalg.norm(jumps, axis=2).argmin(axis=1)]

    def elite(label: int, ends: ndarray) -> ndarray:
        return ends[np.argsort(np.linalg.norm(shocks(label, ends), axis=1))[:ELITE]]

    def mutated(label: int, ends: ndarray) -> ndarray:
        """A parent, or the mean of those near the best, is shortened and turned a little or much."""
        jumps = shocks(label, ends)
        alike = jumps @ jumps[0] > 0
        parents = np.where(rng.random((count, 1)) < 0.5, ends[alike].mean(axis=0), rng.choice(ends, count))
        jumps, sizes = shocks(label, parents), np.geomspace(*MUTATIONS, count)[:, None]
        lengths = np.minimum(np.linalg.norm(jumps, axis=1, keepdims=True), census.states.std(axis=0) * jumps.shape[1])
        turns = sizes * lengths * rng.standard_normal(jumps.shape) / jumps.shape[1] ** 0.5
        turned = (jumps + turns) / np.linalg.norm(jumps + turns, axis=1, keepdims=True)
        shrinks = 1 - sizes * rng.random((count, 1)) ** 2
        tried = shrinks * turned * np.linalg.norm(jumps, axis=1, keepdims=True)
        # Where units differ, the best shock has next to nothing along the axis that adds most to its length.
        cut = np.arange(0, count, CUT_EVERY)
        tried[cut] = jumps[cut] + turns[cut]
        tried[cut, np.abs(jumps[cut]).argmax(axis=1)] *= rng.random(len(cut)) ** 8
        return parents - jumps + tried

    best = {label: elite(label, rng.permutation(everywhere[labels != label])[: 4 * SHOWN_STATES]) for label in sought}
    for _ in range(ROUNDS):
        tried = np.array([mutated(label, ends) for label, ends in best.items()])
        fates = hasty.fates(tried.reshape(-1, tried.shape[2]))
        left = (fates.trapped & (fates.labels != np.repeat(sought, count))).reshape(len(sought), count)
        best = {label: elite(label, np.vstack([best[label], tried[i, left[i]]])) for i, label in enumerate(sought)}
    return {label: float(np.linalg.norm(shocks(label, ends[:1]))) for label, ends in best.items()}
