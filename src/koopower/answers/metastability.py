"""Metastable sets: where the slow modes are nearly constant, and between which noise or chaos carries the states."""

from dataclasses import replace

import numpy as np

from koopower.answers.kinetics import kinetics
from koopower.answers.partitions import partition
from koopower.answers.sets import SetKind, Sets
from koopower.data.dataset import Kind
from koopower.dynamics.attractors import Attractors
from koopower.dynamics.kinds import AttractorKind
from koopower.spectrum.diagnostics import Diagnostics
from koopower.spectrum.eigenpairs import Spectrum
from koopower.spectrum.modes import LEAST_GROWTH, Mode, grows
from koopower.spectrum.verdicts import judge


def metastable_sets(spectrum: Spectrum, diagnostics: list[Diagnostics], attractors: Attractors) -> Sets | None:
    """Return the most sets that the slow modes tell apart crisply, if they are more than the basins.

    Where orbits settle on the ``attractors``, a set that nothing leads back into is only a slow passage.
    """
    dataset = spectrum.series.dataset
    settles = attractors.destinations and attractors.destinations.dynamics.is_determined
    mixes = any(one and one.kind is AttractorKind.CHAOS for one in attractors.sets)
    if dataset.kind is Kind.SIMULATOR or (settles and not mixes):
        return None
    modes = judge([replace(mode, marks_sets=True) for mode in diagnostics], dataset.schema.step, reversible=False)
    slow = [j for j in range(1, len(modes)) if diagnostics[j].basin or _is_slow(modes[j], diagnostics[j])]
    nearest = sorted(slow, key=lambda j: abs(1 - spectrum.eigenvalues[j]))
    for count in range(len(nearest), max(attractors.count, 1) - 1, -1):
        crisp = partition(spectrum, tuple(nearest[:count]))
        if crisp is None:
            continue
        rates = kinetics(crisp, spectrum)
        if np.any(rates.rates):
            borne_out = all(diagnostics[j].basin or _decays_by_mixing(diagnostics[j]) for j in crisp.sets.modes)
        else:  # data that grow apart are never seen to cross either
            borne_out = not attractors.count and not any(grows(modes[j]) for j in crisp.sets.modes)
        if borne_out:
            return replace(crisp.sets, kind=SetKind.METASTABLE, residence_times=rates.residence_times, kinetics=rates)
    return None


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
