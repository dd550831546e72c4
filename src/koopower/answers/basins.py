"""Basins and metastable sets: where the modes near 1 are nearly constant. A basin is a set without exits.

Its indicator is an eigenfunction with λ = 1, whatever the estimate from a learned copy of it says. A label also changes
where the learned edge is a little off. But the dynamics carry states away from the edge of a basin, so such changes die
out, while real exits go on at a steady rate.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
from numpy import ndarray
from scipy.spatial import KDTree

from koopower.answers.kinetics import kinetics
from koopower.answers.partitions import Partition, Transitions, partition
from koopower.answers.records import Retention
from koopower.answers.sets import CORE, UNSEEN, SetKind, Sets, coordinates
from koopower.data.dataset import NEARLY_NEAREST, Dataset, Kind
from koopower.data.pairs import THINNING, Pairs
from koopower.linalg.bases import compressed
from koopower.networks.eigenfunctions import encoded
from koopower.spectrum import sinks
from koopower.spectrum.diagnostics import FEWEST_HELD_OUT, NEIGHBOUR_COORDINATES, Basin, Diagnostics
from koopower.spectrum.eigenpairs import Estimate, Spectrum
from koopower.spectrum.evaluation import SAMPLE, Evaluation
from koopower.spectrum.modes import (
    CLOSE,
    LEAST_GROWTH,
    SHARP,
    STANDARD_ERRORS,
    WRONG,
    Error,
    Mode,
    grows,
    partners,
    powers,
)
from koopower.spectrum.verdicts import judge

PATHS = 1000  # a share of them is good to 1.6% at worst, and to 0.3% near 99%
STOPS = 20  # at which a path's label is read; a simulator's paths have so many steps
RISK = 0.05  # of losing its label, that puts a state in the band; and of taking steady exits for early ones
SUREST = 0.99  # of a membership; beyond it lies the plateau of a mode, whose ripples say nothing
MOST_STATES = 0.75  # a quantile of the misses: beyond any one of two equal sets, but short of the edge
NEIGHBOURS = 8  # with fewer, a chain of pairs falls into short cycles and misses a rare exit
CHAIN_STEPS = 200
DIED_OUT = 0.01  # changes of label among all the pairs, where one real exit gives about 1


@dataclass(frozen=True)
class Found:
    """The ``sets``, if any, the evidence on each mode that tells ``basins`` apart, and any ``doubts``."""

    sets: Sets | None = None
    basins: dict[int, Basin] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    def added_to(self, diagnostics: list[Diagnostics]) -> list[Diagnostics]:
        marking = self.sets.modes if self.sets else []
        return [replace(mode, marks_sets=j in marking, basin=self.basins.get(j)) for j, mode in enumerate(diagnostics)]


def find_sets(spectrum: Spectrum, diagnostics: list[Diagnostics], orbits: ndarray | None) -> Found:
    """Return the most sets that the slow modes tell apart crisply, and the most basins among those.

    ``orbits`` are those of the learned step, which may show that a set is only a slow passage.
    """
    if not diagnostics:
        return Found()
    series, dataset = spectrum.series, spectrum.series.dataset
    split = cache(partial(partition, spectrum))
    near_one = [j for j in range(1, len(diagnostics)) if _may_be_one(j, diagnostics[j], series.values)]
    found = Found()
    for crisp in _from_most_to_fewest(near_one, spectrum, split):
        if steps := _steps_to_empty(crisp.sets, series, orbits):
            passage = _slow_passage(crisp.sets, steps, dataset.schema.step)
            found = Found(doubts=[] if dataset.schema.inputs else [passage])  # a step in an input makes such sets
        elif basins := _proven(crisp, spectrum):
            found = replace(found, sets=_as_basins(crisp, spectrum), basins=basins)
            break
        elif dataset.kind is Kind.SIMULATOR and not found.sets:  # without noise, a set is a basin or nothing
            found = replace(found, sets=_as_basins(crisp, spectrum))
    if dataset.kind is Kind.SIMULATOR or found.doubts:
        return found

    modes = judge([replace(mode, marks_sets=True) for mode in diagnostics], dataset.schema.step, reversible=False)
    slow = [j for j in range(1, len(modes)) if j in found.basins or _is_slow(modes[j], diagnostics[j])]
    for crisp in _from_most_to_fewest(slow, spectrum, split):
        if len(crisp.sets.modes) <= len(found.basins):
            break
        rates = kinetics(crisp, spectrum)
        if np.any(rates.rates):
            borne_out = all(j in found.basins or _decays_by_mixing(diagnostics[j]) for j in crisp.sets.modes)
        else:  # data that grow apart are never seen to cross either
            borne_out = not any(grows(modes[j]) for j in crisp.sets.modes)
        if borne_out:
            sets = replace(crisp.sets, kind=SetKind.METASTABLE, residence_times=rates.residence_times, kinetics=rates)
            return replace(found, sets=sets)
    return found


def with_eigenvalue_one(spectrum: Spectrum, found: Found, features: Evaluation) -> tuple[Spectrum, Found]:
    """Error can split a repeated 1 into a conjugate pair. Its real and imaginary part then take the place of that."""
    assert found.sets is not None
    pairs, parts, corners = list(spectrum.pairs), list(found.sets.parts), np.array(found.sets.corners)
    norms = np.sqrt(np.mean(coordinates(spectrum.series.values.train.sample(SAMPLE)[0], parts) ** 2, axis=0))
    for j in found.basins:
        if pairs[j].paired and j in found.sets.modes:
            place = found.sets.modes.index(j)
            right = coordinates(spectrum.series.functions.coefficients, [parts[place]])[:, 0] / norms[place]
            pairs[j], parts[place] = replace(pairs[j], right=right, paired=False), (j, 0)
            corners[:, place] /= norms[place]
        pairs[j] = replace(pairs[j], estimate=Estimate(1 + 0j, Error(0, 0)))
    return Spectrum.of(pairs, features), replace(found, sets=replace(found.sets, parts=parts, corners=corners.tolist()))


def _from_most_to_fewest(
    modes: list[int], spectrum: Spectrum, split: Callable[[tuple[int, ...]], Partition | None]
) -> Iterator[Partition]:
    """Yield the crisp sets of all the ``modes``, then of all but the furthest from 1, and so on."""
    nearest = sorted(modes, key=lambda j: abs(1 - spectrum.eigenvalues[j]))
    return filter(None, (split(tuple(nearest[:count])) for count in range(len(nearest), 0, -1)))


def _may_be_one(j: int, mode: Diagnostics, values: Dataset) -> bool:
    """Whether its error or its residual excuses the distance from 1, and its own estimate does not fit far better.

    A function that is off by r can seem to change by r over a whole trajectory. In pairs, noise excuses nothing.
    """
    distance, margin = abs(1 - mode.value), np.nan_to_num(STANDARD_ERRORS * mode.error.size, posinf=0)
    excused = 0.0 if mode.misses.noise > WRONG * mode.misses.total else mode.residual
    if mode.kind is Kind.TRAJECTORIES:
        excused = mode.residual * values.usable.shift / values.usable.counts.mean()
    if mode.pair.estimate.clock or distance > np.clip(2 * max(margin, excused), LEAST_GROWTH, CLOSE):
        return False
    steps = path_steps(values.paths)
    now, later = (side[:, j] for side in path_values(values.paths, steps, stops=1))
    own, one = (
        np.quantile(abs(later - factor * now), MOST_STATES) for factor in (powers(np.array(mode.value), steps), 1)
    )
    return bool(distance <= LEAST_GROWTH or 2 * own >= one)  # sets that drift apart keep their labels too


def _is_slow(mode: Mode, diagnostics: Diagnostics) -> bool:
    """A mode that more than halves in a step cannot be metastable."""
    may_last = (mode.intervals["modulus"][1] or 0) >= 1 - LEAST_GROWTH
    return (
        mode.trusted
        and not mode.oscillates
        and mode.eigenvalue.real > 0.5
        and (may_last or _decays_by_mixing(diagnostics))
    )


def _decays_by_mixing(mode: Diagnostics) -> bool:
    """Jumps between sets give mixing² ≈ 2 (1 − |λ|). A mode that decays with far less belongs to a transient."""
    return mode.misses.mixing**2 + LEAST_GROWTH > (1 - abs(mode.value)) / 4


def _as_basins(crisp: Partition, spectrum: Spectrum) -> Sets:
    """Data that may have noise only bound the stay, by the time that they spend in each set."""
    sets = with_calibrated_band(crisp.sets, spectrum.series.values)
    return (
        sets
        if spectrum.series.dataset.kind is Kind.SIMULATOR
        else replace(sets, kinetics=kinetics(crisp, spectrum, exits=False))
    )


def _proven(crisp: Partition, spectrum: Spectrum) -> dict[int, Basin]:
    """Return the evidence on each mode of some sets, if held-out states keep their label and no set is left."""
    sets, series = crisp.sets, spectrum.series
    splits_a_pair = any(
        (j in sets.modes) != (j - 1 in sets.modes) for j in np.flatnonzero(partners(spectrum.eigenvalues))
    )
    if splits_a_pair or len(series.dataset.test) < FEWEST_HELD_OUT:
        return {}
    held_out = retention(sets, series.values)
    steps = _steps_without_exit(crisp, series) if held_out.kept >= 1 - CLOSE else 0
    if not steps:
        return {}
    labels = sets.labels(series.values.test.sample(SAMPLE)[0])
    checked = bool(np.bincount(labels, minlength=len(sets.corners)).min() >= FEWEST_HELD_OUT)
    # No mode of a jump process decays faster than the sum of the rates at which its sets are left.
    most_decay = sum(UNSEEN / (share * steps) for share in sets.shares)
    return {
        j: Basin(spectrum.pairs[j].value, held_out.kept, held_out.path_steps, checked, most_decay) for j in sets.modes
    }


def _steps_without_exit(crisp: Partition, series: Evaluation) -> int:
    """Return the number of steps in which the data show that no set is left, or 0 if they do not show that.

    In many dimensions, neighbours lie too far apart for a chain of pairs to settle, but a simulator has paths as well.
    """
    pairs, paths, kind = series.values.usable, series.values.paths, series.dataset.kind
    if kind is Kind.TRAJECTORIES:
        return len(pairs) // pairs.shift * _left_only_at_first(crisp.transitions)
    if _changes_die_out(crisp.transitions, series):
        return len(pairs)
    if kind is not Kind.SIMULATOR or not paths.shift:
        return 0
    every_step = replace(paths, runs=np.column_stack([paths.runs[:, :2], paths.ends - paths.firsts - 1, paths.ends]))
    return len(every_step) // 2 * _left_only_at_first(Transitions.of(crisp.sets, every_step))


def _left_only_at_first(moves: Transitions) -> bool:
    """Whether trajectories pass to another set never, or only a few of many, and just after they start."""
    if not len(moves.leaving):
        return True
    count = 1 + moves.before.max()
    started, left = (np.bincount(moves.before[chosen], minlength=count) for chosen in (moves.ages == 0, moves.leaving))
    early = np.mean(moves.ages <= moves.ages[moves.leaving].max())
    few_leave = (left <= CLOSE * started).all()
    not_by_chance = early ** len(moves.leaving) <= RISK
    return bool(few_leave and 2 * early <= 1 and not_by_chance)


def _changes_die_out(moves: Transitions, series: Evaluation) -> bool:
    """Chain the pairs into long paths, by going on from each successor with the states nearest to it (Ulam's method).

    Every pair starts with a weight of 1. In the end, those that change their label must have next to none.
    """
    pairs, changes = series.states.usable, moves.before != moves.after
    if not changes.any():
        return True
    sample = pairs.sample_indices(SAMPLE)
    chosen = np.union1d(sample, np.flatnonzero(changes)[: len(sample)])
    before, after = moves.before[chosen], moves.after[chosen]
    started = np.bincount(before, minlength=1 + moves.before.max())
    if started.min() < NEIGHBOURS:
        return False
    points = compressed(encoded(series.functions, np.vstack(pairs.take(chosen))), NEIGHBOUR_COORDINATES)
    states, successors = np.split(points, 2)
    following = np.empty((len(chosen), NEIGHBOURS), dtype=int)
    for label in np.unique(after):
        members, arriving = np.flatnonzero(before == label), after == label
        following[arriving] = members[
            KDTree(states[members]).query(successors[arriving], NEIGHBOURS, eps=NEARLY_NEAREST)[1]
        ]
    weights: ndarray = np.ones(len(chosen))
    for _ in range(CHAIN_STEPS):
        weights = np.bincount(following.ravel(), np.repeat(weights / NEIGHBOURS, NEIGHBOURS), len(weights))
    emptied = np.bincount(before, weights) < started / 2  # that ends the changes too
    return bool(weights[changes[chosen]].sum() < DIED_OUT and not emptied.any())


def _steps_to_empty(sets: Sets, series: Evaluation, orbits: ndarray | None) -> int:
    """Return by when the orbits have carried most states out of some set, or 0 if they never do.

    A bottleneck can hold states for longer than any held-out path lasts. A small set has too few states here to judge.
    """
    if orbits is None:
        return 0
    first, *later = sets.labels(series.functions.values(orbits.reshape(-1, orbits.shape[2]))).reshape(len(orbits), -1)
    sizes = np.bincount(first)
    emptied = [
        ((2 * np.bincount(first, labels != first) > sizes) & (sizes >= SHARP * len(first))).any() for labels in later
    ]
    return int(sinks.STOPS[np.argmax(emptied)]) if any(emptied) else 0


def _slow_passage(sets: Sets, steps: int, step: float) -> str:
    return (
        f"Mode {sets.modes[0]} tells apart sets that look like basins, but the learned step empties one of them within "
        f"{steps} steps, a time of {steps * step:.3g}. So they are none. If that is a slow passage, a longer dt or lag "
        "will show its timescale."
    )


def retention(sets: Sets, values: Dataset) -> Retention:
    """Measure on the test pairs and their paths. Metastable sets are all left in the end, so their paths are short."""
    starts, kept = _along(sets, values.test, 1)
    states, one_step, uncertain = len(kept), float(kept.mean()), float(sets.uncertain(starts).mean())

    steps = path_steps(values.paths)
    steps = steps if sets.kind == SetKind.BASINS else min(steps, STOPS)
    if steps > 1:
        starts, kept = _along(sets, values.paths, steps)
    when_sure = kept[~sets.uncertain(starts)]
    return Retention(
        states=states,
        kept_one_step=one_step,
        path_steps=steps,
        kept_along_paths=float(kept.mean()) if steps > 1 else None,
        sure_membership=sets.sure_membership,
        uncertain_share=uncertain,
        kept_when_sure=float(when_sure.mean()) if len(when_sure) else None,
    )


def with_calibrated_band(sets: Sets, values: Dataset) -> Sets:
    """Widen the band of basins as far as validation states in it lose their label with a chance above RISK."""
    trials = [_along(sets, values.validation, 1)]
    if (steps := path_steps(values.validation_paths)) > 1:
        trials.append(_along(sets, values.validation_paths, steps))
    levels = [_sure_membership(sets.memberships(starts).max(axis=1), kept) for starts, kept in trials]
    return replace(sets, sure_membership=max(CORE, *levels))


def _sure_membership(largest: ndarray, kept: ndarray) -> float:
    """Return the cut in the (n,) ``largest`` memberships below which losses most exceed a share RISK of the states.

    That is where the monotone regression of the losses on the membership crosses RISK.
    """
    order = np.argsort(largest)[: np.count_nonzero(largest < SUREST)]
    excess = np.append(0, np.cumsum(~kept[order] - RISK))
    inside = int(excess.argmax())
    return float(np.append(largest[order], SUREST)[inside]) if inside else 0.0


def path_steps(paths: Pairs) -> int:
    """Return the most steps for which a good part of the states can be followed: 1 for ready-made pairs."""
    if not paths.shift or len(paths) < FEWEST_HELD_OUT:
        return 1
    run, rows = paths.locate(paths.spread(PATHS))
    room = np.sort((paths.ends[run] - 1 - rows) // paths.shift)
    return int(room[-max(FEWEST_HELD_OUT, len(room) // THINNING)])


def path_values(paths: Pairs, steps: int, stops: int) -> list[ndarray]:
    """Return the (n, m) values at the start of some paths, and at so many even ``stops`` until ``steps`` later."""
    reaching = paths.ahead(steps)
    chosen = reaching.spread(PATHS if steps > 1 else SAMPLE)
    later = np.arange(1, stops + 1) * steps // stops
    return [reaching.take(chosen)[0], *(reaching.shifted(k * paths.shift).take(chosen)[1] for k in later.tolist())]


def _along(sets: Sets, paths: Pairs, steps: int) -> tuple[ndarray, ndarray]:
    """Return the (n, m) values at the starts of paths, and whether each has its first label at every stop."""
    values = path_values(paths, steps, min(steps, STOPS))
    labels = np.array([sets.labels(at_stop) for at_stop in values])
    return values[0], (labels == labels[0]).all(axis=0)
