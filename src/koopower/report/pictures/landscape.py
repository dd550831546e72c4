"""The free energy over the leading eigenfunctions."""

import numpy as np
from numpy import ndarray

from koopower.model.parts import ModelParts
from koopower.report.charts.palette import Ramp, set_colour
from koopower.report.charts.records import Axis, Chart, Note, Panel, Scale, Series, Shading

SAMPLE = 50_000  # states that fill the bins well enough
BINS = 60
MARGIN = 0.06  # of an axis, which leaves room for the numbers of the sets


def free_energy(parts: ModelParts, states: ndarray) -> Chart | None:
    """−ln of the density over a lone variable or the leading real modes, with each set at its equilibrium share."""
    sets = parts.sets
    if sets is None or sets.kinetics is None:
        return None
    real = [j for j, mode in enumerate(parts.modes) if j and mode.trusted and not mode.eigenvalue.imag]
    shown = list(dict.fromkeys([*sets.modes, *real]))[:2]
    values, is_line = parts.functions.values(states), states.shape[1] == 1
    points, labels = states if is_line else values[:, shown].real, sets.labels(values)
    weights = np.divide(sets.kinetics.populations or sets.shares, sets.shares)[labels]
    centres, energy = _energy(points, weights)

    middles = {i: np.median(points[labels == i], axis=0) for i in np.unique(labels).tolist()}
    across = Axis(parts.schema.columns[0] if is_line else f"g{shown[0]}")
    if points.shape[1] == 1:
        notes = [Note(x, 0.9 * np.nanmax(energy), str(i), set_colour(i)) for i, (x,) in middles.items()]
        return Chart([Panel("Free energy", across, Axis("kT"), series=[Series(centres[0], energy)], notes=notes)])
    notes = [Note(x, y, str(i), set_colour(i)) for i, (x, y) in middles.items()]
    shading = Shading(centres[0], centres[1], energy.T, Scale(0, np.nanmax(energy), Ramp.SIZE, "kT"))
    return Chart([Panel("Free energy", across, Axis(f"g{shown[1]}"), shading, notes=notes)])


def _energy(points: ndarray, weights: ndarray) -> tuple[list[ndarray], ndarray]:
    """Return the centres of the bins along each axis, and the energy in each bin; NaN in an empty one."""
    room = MARGIN * np.ptp(points, axis=0)
    limits = np.column_stack([points.min(axis=0) - room, points.max(axis=0) + room])
    density, edges = np.histogramdd(points, BINS, limits.tolist(), weights=weights)
    energy = -np.log(np.where(density > 0, density / density.max(), np.nan))
    return [(one[1:] + one[:-1]) / 2 for one in edges], energy
