"""The free energy over the leading eigenfunctions."""

import numpy as np
from matplotlib.figure import Figure

from koopower.data.pairs import Pairs
from koopower.model.parts import ModelParts
from koopower.report.canvas import label, panels

SAMPLE = 50_000
BINS = 50


def free_energy(parts: ModelParts, pairs: Pairs) -> Figure | None:
    """Draw −ln of the density over the leading real modes, with each set brought to its population at equilibrium."""
    sets = parts.sets
    if sets is None or sets.kinetics is None:
        return None
    real = [j for j, mode in enumerate(parts.modes) if j and mode.trusted and not mode.eigenvalue.imag]
    shown = list(dict.fromkeys([*sets.modes, *real]))[: 1 if pairs.dimension == 1 else 2]
    values = parts.functions.values(pairs.sample(SAMPLE)[0])
    labels = sets.memberships(values).argmax(axis=1)
    weights = np.divide(sets.kinetics.populations or sets.shares, sets.shares)[labels]
    density, edges = np.histogramdd(values[:, shown].real, BINS, weights=weights)
    energy = -np.log(np.where(density > 0, density / density.max(), np.nan))

    figure, ((axes,),) = panels(width=4.2)
    if len(shown) == 1:
        axes.plot((edges[0][1:] + edges[0][:-1]) / 2, energy)
    else:
        figure.colorbar(axes.pcolormesh(*edges, energy.T, cmap="viridis"), ax=axes, label="kT")
    for i in np.unique(labels):
        centre = np.median(values[labels == i][:, shown].real, axis=0)
        place = centre if len(shown) > 1 else (centre[0], 0.9 * np.nanmax(energy))
        axes.annotate(str(i), place, ha="center", va="center", bbox={"boxstyle": "circle", "facecolor": "white"})
    axes.use_sticky_edges = False
    axes.margins(0.07)
    label(axes, "Free energy", f"g{shown[0]}", f"g{shown[1]}" if len(shown) > 1 else "kT")
    return figure
