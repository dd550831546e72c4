"""Figures of metastable sets: their rates, the Chapman–Kolmogorov test, and the columns that matter."""

import numpy as np
from numpy import ndarray

from koopower.answers.records import Dependence
from koopower.report.charts.palette import BLUE, INK, set_colour
from koopower.report.charts.records import Arrow, Axis, Band, Chart, Note, Panel, Series, Style
from koopower.report.result import Result
from koopower.units import number, percent, singular, time_unit_for

LABEL_PLACE = 0.62  # along an arrow, so that those of the two directions lie apart
ASIDE, CLEARANCE = 0.07, 0.27  # of an arrow, from the line between two sets and from each set
NAME_LETTERS = 11
MAIN = 0.15  # of the jumps into or out of a set


def rate_diagram(result: Result) -> Chart | None:
    """The sets on a circle, with an arrow for each of the main rates."""
    sets = result.answers.basins
    if sets is None or not sets.rates or not np.any(sets.rates):
        return None
    unit = time_unit_for(1 / np.max(sets.rates), result.time_unit)
    rates, sizes = np.divide(sets.rates, unit.factor), sets.populations or sets.shares
    places = -np.exp(-2j * np.pi * np.arange(sets.count) / sets.count)
    arrows = []
    notes = [Note(*_xy(place), f"set {i}\n{percent(sizes[i])}", set_colour(i)) for i, place in enumerate(places)]
    for i, j in np.argwhere(_main_rates(rates, np.array(sizes))):
        along = (places[j] - places[i]) / abs(places[j] - places[i])
        start = places[i] + (CLEARANCE + 1j * ASIDE) * along
        end = places[j] - (CLEARANCE - 1j * ASIDE) * along
        arrows.append(Arrow(_xy(start), _xy(end), 0.8 + 2.2 * np.sqrt(rates[i, j] / rates.max()), set_colour(i)))
        notes.append(Note(*_xy(start + LABEL_PLACE * (end - start) + 1j * ASIDE * along), number(rates[i, j], 2)))
    axis = Axis(limits=(-1.25, 1.25), hidden=True)
    return Chart([Panel(f"Rates, in jumps per {singular(unit.name)}", axis, axis, arrows=arrows, notes=notes)])


def chapman_kolmogorov(result: Result) -> Chart | None:
    checks = result.answers.chapman_kolmogorov
    if len(checks) < 2:
        return None
    unit = time_unit_for(checks[-1].time, result.time_unit)
    times = unit.factor * np.array([check.time for check in checks])
    by_set = np.array([(check.predicted, check.measured, check.margins) for check in checks]).T
    panels = []
    for i, (predicted, measured, margins) in enumerate(by_set):
        band = Band(times, measured - margins, measured + margins, INK, "90% interval")
        series = [
            Series(times, predicted, Style.LINE, BLUE, "from the rates"),
            Series(times, measured, Style.DOTS, INK, "held-out data"),
        ]
        axes = Axis(unit.label("time")), Axis("still in the set")
        panels.append(Panel(f"Set {i}", *axes, bands=[band], series=series))
    return Chart(panels, height=0.5)


def dependences(result: Result) -> Chart | None:
    found = result.answers.dependences
    return Chart([_bars(one) for one in found], height=0.45) if found else None


def _bars(dependence: Dependence) -> Panel:
    count = len(dependence.columns)
    names = Axis(ticks=[name[-NAME_LETTERS:] for name in dependence.columns], limits=(count - 0.5, -0.5))
    bars = Series(np.array(dependence.explained), np.arange(count), Style.BARS)
    return Panel(f"Mode {dependence.mode}", Axis("share explained", limits=(0, 1)), names, series=[bars])


def _main_rates(rates: ndarray, populations: ndarray) -> ndarray:
    """Return which jumps make up a good part of those out of their set, or of those into the other."""
    flux = populations[:, None] * rates.clip(min=0)
    return flux > MAIN * np.minimum(flux.sum(axis=1, keepdims=True), flux.sum(axis=0))


def _xy(place: complex) -> tuple[float, float]:
    return float(place.real), float(place.imag)
