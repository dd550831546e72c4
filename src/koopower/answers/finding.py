"""Basins and metastable sets: where the modes near 1 are nearly constant."""

from dataclasses import replace

import numpy as np

from koopower.answers.basins import BASIN_DISTANCES, ProvenBasins
from koopower.answers.kinetics import kinetics
from koopower.answers.markov import Kinetics
from koopower.answers.partitions import Partition, partitions
from koopower.answers.retention import with_calibrated_band
from koopower.answers.sets import SetKind, Sets
from koopower.data.dataset import Dataset
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.spectrum.modes import Mode, grows

SLOW = 0.5  # Re λ of a mode that more than halves in a step cannot be metastable
ROUNDING = 1e-6


def find_sets(
    modes: list[Mode], mixing: list[float], functions: Eigenfunctions, dataset: Dataset, basins: ProvenBasins | None
) -> Sets | None:
    """Return the most sets that the slow modes tell apart crisply. ``mixing`` is what noise adds to each in a step."""
    eigenvalues, step = np.array([mode.eigenvalue for mode in modes]), dataset.schema.step
    slow = [j for j in range(1, len(modes)) if _near_one(modes[j], mixing[j], dataset.noisy)]
    for partition in partitions(functions, eigenvalues, slow, dataset):
        sets, spacing = partition.sets, step / max(partition.pairs.shift, 1)
        if dataset.noisy is False:
            return with_calibrated_band(sets, functions, dataset)
        if basins and set(sets.modes) <= set(basins.modes):
            sets = replace(sets, kinetics=_without_exits(partition, spacing))
            return with_calibrated_band(sets, functions, dataset)
        found = kinetics(partition.track, sets, eigenvalues, step, spacing)
        if not np.any(found.rates) and any(grows(modes[j]) for j in sets.modes):
            continue  # data that grow apart are never seen to cross either
        if all(_decays_by_mixing(modes[j], mixing[j]) for j in sets.modes) or not np.any(found.rates):
            return replace(sets, kind=SetKind.METASTABLE, residence_times=found.residence_times, kinetics=found)
    return None


def _without_exits(partition: Partition, spacing: float) -> Kinetics:
    """Data that may have noise only bound the stay, by the time that they spend in each set."""
    times = spacing * np.bincount(partition.labels)
    return Kinetics(np.zeros((len(times), len(times))).tolist(), times.tolist(), populations=None)


def _near_one(mode: Mode, mixing: float, noisy: bool | None) -> bool:
    if not mode.trusted or mode.oscillates:
        return False
    if noisy is False:  # a basin's mode does not decay at all, as far as its residual can tell
        return bool(abs(1 - mode.eigenvalue) <= np.clip(2 * mode.residual, *BASIN_DISTANCES))
    may_last = (mode.intervals["modulus"][1] or 0) >= 1 - ROUNDING
    return mode.eigenvalue.real > SLOW and (may_last or _decays_by_mixing(mode, mixing))


def _decays_by_mixing(mode: Mode, mixing: float) -> bool:
    """Jumps between sets give mixing² ≈ 2 (1 − |λ|). A mode that decays with far less belongs to a transient."""
    return mixing**2 + ROUNDING > (1 - abs(mode.eigenvalue)) / 4
