"""Basins: the states whose orbits end on each attractor, and the modes that are constant on each.

The indicator of a basin is an eigenfunction with λ = 1, whatever the estimate from a learned copy of it says.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from koopower.aids import Aid
from koopower.answers.partitions import CRISP
from koopower.answers.retention import path_steps, with_calibrated_band
from koopower.answers.sets import UNSEEN, Kinetics, SetKind, Sets
from koopower.data.dataset import Kind
from koopower.dynamics.orbits import Destinations
from koopower.linalg.moments import TINY
from koopower.spectrum.diagnostics import FEWEST_HELD_OUT, Basin
from koopower.spectrum.eigenpairs import Estimate, Spectrum
from koopower.spectrum.evaluation import Evaluation
from koopower.spectrum.modes import CLOSE, Error, partners


@dataclass(frozen=True)
class Census:
    """Some pairs by their ``indices``, their ``states``, and the ``labels`` that the orbits of those have.

    ``sizes`` counts the states in each basin, with those that a simulator lost.
    """

    destinations: Destinations
    indices: ndarray
    states: ndarray
    labels: ndarray
    sizes: ndarray

    @classmethod
    def of(cls, destinations: Destinations, features: Evaluation) -> "Census":
        pairs, lost = features.states.usable, features.dataset.lost_share
        indices = pairs.sample_indices(destinations.traps.affordable)
        states = pairs.take(indices)[0]
        labels = destinations.labels(states)
        sizes = np.bincount(labels, minlength=destinations.count)
        sizes[destinations.traps.escape] += round(len(labels) * lost / (1 - lost))
        return cls(destinations, indices, states, labels, sizes)

    @property
    def shares(self) -> ndarray:
        return self.sizes / self.sizes.sum()

    def values(self, spectrum: Spectrum) -> ndarray:
        return spectrum.series.values.usable.take(self.indices)[0]

    def levels(self, spectrum: Spectrum) -> ndarray:
        """Return the (basins, m) median of each mode in each basin, which is 0 in one without states."""
        values = self.values(spectrum)
        levels = np.zeros((len(self.sizes), values.shape[1]), dtype=complex)
        for label in np.unique(self.labels):
            levels[label] = np.median(values[self.labels == label].view(float), axis=0).view(complex)
        return levels


def basin_modes(spectrum: Spectrum, census: Census) -> dict[int, Basin]:
    """Return the evidence on each mode that was steered, or is near 1 and all but constant on each basin."""
    series, count, values, levels = spectrum.series, len(census.sizes), census.values(spectrum), census.levels(spectrum)
    within = np.mean(np.abs(values - levels[census.labels]) ** 2, axis=0) / (values.var(axis=0) + TINY)
    steered = np.array([pair.aid is Aid.STEERING for pair in spectrum.pairs])
    flat = (within <= CRISP) & (np.abs(1 - spectrum.eigenvalues) <= CLOSE)
    chosen = [j for j in np.lexsort([within, ~steered]).tolist() if j and (steered[j] or flat[j])][: count - 1]
    second = partners(spectrum.eigenvalues)
    chosen = [j for j in chosen if not spectrum.pairs[j].paired or j + (-1 if second[j] else 1) in chosen]
    if not chosen:
        return {}

    for steps in (path_steps(series.states.paths), 1):  # paths may be few, and none of them escapes
        held_out = [(part.paths if steps > 1 else part.test).ahead(steps) for part in (series.states, series.values)]
        indices = held_out[0].spread(census.destinations.traps.affordable // 2)
        reached = census.destinations.labels(held_out[0].take(indices)[1])
        checked = bool(np.bincount(reached, minlength=count).min() >= FEWEST_HELD_OUT)
        if checked or steps == 1:
            break
    now, later = held_out[1].take(indices)
    agrees = np.mean(np.abs(now - levels[reached]) < values.std(axis=0), axis=0)
    estimates = np.sum(now.conj() * later, axis=0) / (np.sum(np.abs(now) ** 2, axis=0) + TINY)
    # No mode of a jump process decays faster than the sum of the rates at which its sets are left.
    most_decay = float(np.sum(UNSEEN / (census.shares * _recorded_steps(series)).clip(min=1)))
    own = np.where(steered, np.abs(estimates) ** (1 / steps), spectrum.eigenvalues)
    return {j: Basin(complex(own[j]), float(agrees[j]), steps, checked, most_decay) for j in sorted(chosen)}


def with_eigenvalue_one(spectrum: Spectrum, modes: list[int], features: Evaluation, census: Census) -> Spectrum:
    """Error can split a repeated 1 into a conjugate pair. Its real and imaginary part then take the place of that."""
    pairs, values, second = list(spectrum.pairs), census.values(spectrum), partners(spectrum.eigenvalues)
    for j in modes:
        if pairs[j].paired:
            part = np.imag if second[j] else np.real
            right = part(spectrum.series.functions.coefficients[:, j]) / np.sqrt(np.mean(part(values[:, j]) ** 2))
            pairs[j] = replace(pairs[j], right=right, paired=False)
        pairs[j] = replace(pairs[j], estimate=Estimate(1 + 0j, Error(0, 0)))
    return Spectrum.of(pairs, features)


def as_sets(spectrum: Spectrum, modes: list[int], census: Census, by_orbits: bool) -> Sets | None:
    """Return the basins, if they are labelled ``by_orbits``, or else if the ``modes`` give each its own label.

    Data that may have noise only bound the stay, by the time that they spend in each.
    """
    series, count = spectrum.series, len(census.sizes)
    corners, kinetics = census.levels(spectrum)[:, modes].real, None
    if series.dataset.kind is not Kind.SIMULATOR:
        times = census.shares * _recorded_steps(series) * series.dataset.schema.step
        kinetics = Kinetics(np.zeros((count, count)).tolist(), times.tolist(), populations=None)
    parts = [(j, 0) for j in modes]
    sets = Sets(SetKind.BASINS, parts, corners.tolist(), census.shares.tolist(), [None] * count, kinetics)
    if by_orbits:
        return sets
    if len(modes) < count - 1 or np.linalg.matrix_rank(corners - corners[0], CLOSE) < count - 1:
        return None
    agreeing = np.bincount(census.labels, sets.labels(census.values(spectrum)) == census.labels, count)
    return with_calibrated_band(sets, series.values) if (2 * agreeing >= census.sizes).all() else None


def untold(count: int, modes: int, m: int | None, steering: bool) -> list[str]:
    """Say so if orbits end in more places than so many ``modes`` tell apart. ``m`` is None if it was left to auto."""
    if modes >= count - 1:
        return []
    remedies = [f"m={count}"] if (m or count) < count or (steering and m) else []
    remedies += [] if steering else ["solver=fast or solver.steering=true"]
    return [
        f"Orbits of the learned step end on {count} attractors, so the eigenvalue 1 has {count} eigenfunctions, but "
        f"the modes have only {1 + modes} of them. Set {', and '.join(remedies) or f'm={count}'}."
    ]


def _recorded_steps(series: Evaluation) -> int:
    return len(series.dataset.usable) // max(series.dataset.usable.shift, 1)
