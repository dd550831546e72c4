"""Figures of metastable sets: their rates, the Chapman–Kolmogorov test, and the columns that matter."""

import numpy as np
from matplotlib.figure import Figure
from numpy import ndarray

from koopower.report.canvas import label, panels
from koopower.report.result import Result
from koopower.report.tables import number, percent

MOST_ACROSS = 3  # panels
LABEL_PLACE = 0.62  # along an arrow, so that those of the two directions lie apart
NAME_LETTERS = 22
MAIN = 0.15  # of the jumps into or out of a set


def rate_diagram(result: Result) -> Figure | None:
    """Draw the sets on a circle, with an arrow for each of the main rates."""
    sets = result.answers.basins
    if sets is None or not sets.rates:
        return None
    rates, sizes = np.array(sets.rates), sets.populations or sets.shares
    places = -np.exp(-2j * np.pi * np.arange(sets.count) / sets.count)
    figure, ((axes,),) = panels(width=4.4, height=4.2 if sets.count > 2 else 2.0)
    for i, (place, size) in enumerate(zip(places, sizes, strict=True)):
        circle = {"boxstyle": "circle", "facecolor": f"C{i}", "alpha": 0.45}
        axes.text(place.real, place.imag, f"{i}\n{percent(size)}", ha="center", va="center", bbox=circle, fontsize=9)
    for i, j in np.argwhere(_main_rates(rates, np.array(sizes))):
        aside = 0.05j * (places[j] - places[i]) / abs(places[j] - places[i])
        start, end = places[i] + aside, places[j] + aside
        width = 0.5 + 2.5 * np.sqrt(rates[i, j] / rates.max())
        arrow = {"arrowstyle": "-|>", "shrinkA": 22, "shrinkB": 22, "linewidth": width, "color": f"C{i}"}
        axes.annotate("", (end.real, end.imag), (start.real, start.imag), arrowprops=arrow)
        middle = start + LABEL_PLACE * (end - start) + 1.5 * aside
        backing = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.5}
        axes.text(middle.real, middle.imag, number(rates[i, j], 2), ha="center", va="center", fontsize=8, bbox=backing)
    axes.set(xlim=(-1.25, 1.25), ylim=(-1.25, 1.25) if sets.count > 2 else (-0.5, 0.5))
    axes.set_axis_off()
    label(axes, f"Rates (1 / {result.time_unit})" if rates.any() else "No jump was seen", "", "")
    return figure


def _main_rates(rates: ndarray, populations: ndarray) -> ndarray:
    """Return which jumps make up a good part of those out of their set, or of those into the other."""
    flux = populations[:, None] * rates.clip(min=0)
    return flux > MAIN * np.minimum(flux.sum(axis=1, keepdims=True), flux.sum(axis=0))


def chapman_kolmogorov(result: Result) -> Figure | None:
    checks = result.answers.chapman_kolmogorov
    if len(checks) < 2:
        return None
    times = [check.time for check in checks]
    predicted, measured, margins = np.array([(one.predicted, one.measured, one.margins) for one in checks]).transpose(
        1, 2, 0
    )
    across = min(len(predicted), MOST_ACROSS)
    figure, grid = panels(-(-len(predicted) // across), across, width=2.5, height=1.9)
    for i, axes in enumerate(grid.flat[: len(predicted)]):
        axes.plot(times, predicted[i], color=f"C{i}", label="from the rates")
        axes.errorbar(times, measured[i], margins[i], fmt=".", color="0.2", label="held-out data")
        label(axes, f"Set {i}", f"time ({result.time_unit})", "still in the set")
    for axes in grid.flat[len(predicted) :]:
        axes.set_axis_off()
    grid[0, 0].legend(fontsize=8)
    return figure


def dependences(result: Result) -> Figure | None:
    found = result.answers.dependences
    if not found:
        return None
    figure, (row,) = panels(columns=len(found), width=2.0, height=1.9)
    for axes, one in zip(row, found, strict=True):
        axes.barh(range(len(one.columns)), one.explained, color="C0", alpha=0.35)
        for place, name in enumerate(one.columns):
            axes.text(0.02, place, name[:NAME_LETTERS], va="center", fontsize=9, parse_math=False)
        axes.set(xlim=(0, 1), ylim=(len(one.columns) - 0.5, -0.5), yticks=[])
        label(axes, f"Mode {one.mode}", "share explained", "")
    return figure
