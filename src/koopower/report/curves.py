"""The charts that ``result.json`` alone gives: of the spectrum, of training, of forecast errors and of kinetics.

Each is None if there is nothing to show.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np
from numpy import ndarray

from koopower.forecast.scores import BASELINES, OWN_FORECAST
from koopower.model.modes import shown_modes
from koopower.phrases import number, percent, singular, time_unit_for
from koopower.report.chart import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    SERIES,
    VERMILION,
    Arrow,
    Axis,
    Band,
    Chart,
    Note,
    Panel,
    Ramp,
    Scale,
    Series,
    Shading,
    Style,
    series_colour,
    set_colour,
    time_axis,
)
from koopower.report.result import Result
from koopower.spectrum.modes import Mode, Verdict

# Shape tells the verdicts apart as well as colour.
VERDICT_MARKS = {
    Verdict.RESOLVED: (Style.DISCS, BLUE),
    Verdict.APPROXIMATE: (Style.DIAMONDS, ORANGE),
    Verdict.UNRESOLVED: (Style.CROSSES, VERMILION),
}

SMALLEST = 1e-16  # stands for zero on a logarithmic axis
LARGEST_ERROR = 1e3  # a forecast that diverges would flatten the other curves

LABEL_PLACE = 0.62  # along an arrow, so that those of the two directions lie apart
ASIDE, CLEARANCE = 0.07, 0.27  # of an arrow, from the line between two sets and from each set
MAIN = 0.15  # of the jumps out of one set or into the other, for a rate to get its arrow


def eigenvalues(values: Sequence[complex] | ndarray, modes: Sequence[Mode] = ()) -> Chart:
    """They are marked by verdict, once their ``modes`` have been judged."""
    turn = np.exp(1j * np.linspace(0, 2 * np.pi, 181))
    x, y = np.real(values), np.imag(values)
    marks = by_verdict(modes, x, y) if modes else [Series(x, y, Style.DISCS)]
    series = [Series(turn.real, turn.imag, Style.THIN, GREY), *marks]
    return Chart([Panel("Eigenvalues and the unit circle", Axis("Re λ"), Axis("Im λ"), series=series, square=True)])


def pseudospectrum(result: Result) -> Chart | None:
    grid = result.answers.pseudospectrum
    if grid is None:
        return None
    # Only the upper half plane is stored.
    imag = np.concatenate([np.negative(grid.imag[:0:-1]), grid.imag])
    residual = np.array(grid.residual[:0:-1] + grid.residual)
    shading = Shading(np.array(grid.real), imag, residual, Scale(0, 1, Ramp.RESIDUAL, "residual"))
    (plane,) = eigenvalues(result.eigenvalues, result.modes).panels
    return Chart([replace(plane, title="Least held-out residual at each λ", shading=shading)])


def by_verdict(modes: Sequence[Mode], x: ndarray, y: ndarray) -> list[Series]:
    """Return a point for each mode, in the shape and the colour of its verdict."""
    found = []
    for verdict, (style, colour) in VERDICT_MARKS.items():
        chosen = [mode.verdict == verdict for mode in modes]
        if any(chosen):
            found.append(Series(x[chosen], y[chosen], style, colour, str(verdict)))
    return found


def convergence(result: Result) -> Chart:
    history, across = result.history, Axis("iteration", whole=True)
    iterations = np.array([entry.iteration for entry in history])
    measures = {
        "worst residual": [entry.residual for entry in history],
        "loss": [entry.loss for entry in history],
        "subspace change": [entry.change for entry in history],
    }
    errors = [
        Series(iterations, np.maximum(values, SMALLEST), Style.JOINED, colour, name)
        for (name, values), colour in zip(measures.items(), SERIES, strict=False)
    ]
    # The number of modes changes by one when a conjugate pair comes or goes at the end.
    by_mode = zip_longest(*(entry.eigenvalues[1:] for entry in history), fillvalue=np.nan)
    moduli = [
        Series(iterations, np.abs(one), Style.JOINED, colour) for one, colour in zip(by_mode, SERIES, strict=False)
    ]
    return Chart(
        [
            Panel("Convergence, on validation pairs", across, Axis(log=True), series=errors),
            Panel("Moduli of the eigenvalues", across, Axis("|λ|"), series=moduli),
        ]
    )


def timescales(result: Result) -> Chart | None:
    rows = result.answers.implied_timescales
    implied = np.array([row.timescales for row in rows], dtype=float)
    if len(rows) < 2 or not np.isfinite(implied).any():
        return None
    unit = time_unit_for(rows[-1].lag, result.time_unit)
    lags, implied = unit.factor * np.array([row.lag for row in rows]), unit.factor * implied

    series = []
    for shown, colour in zip(shown_modes(result.modes, result.time_unit)[1:], SERIES, strict=False):
        measured = implied[:, shown.number - 1]
        if np.isfinite(measured).any():
            own = np.full(len(lags), unit.factor * (shown.mode.timescale or np.nan))
            series.append(Series(lags, measured, Style.JOINED, colour, f"mode {shown.number}"))
            series.append(Series(lags, own, Style.DOTTED, colour))
    floor = np.full(len(lags), min(lags[0], np.nanmin(implied)) / 2)
    axes = Axis(unit.label("lag"), log=True), Axis(unit.label("timescale"), log=True)
    return Chart([Panel("Implied timescales", *axes, bands=[Band(lags, floor, lags, GREY)], series=series)])


def forecast_errors(result: Result) -> Chart | None:
    scores = result.answers.forecast
    if not scores.steps:
        return None
    times, across = time_axis("horizon", np.multiply(scores.steps, result.step), result.time_unit)
    series = []
    for i, (method, errors) in enumerate(scores.errors.items()):
        style = Style.JOINED if method == OWN_FORECAST or len(times) == 1 else Style.DASHED
        name = "DMDc" if method == BASELINES[-1] and result.reference_input else method
        shown = np.clip(errors, SMALLEST, LARGEST_ERROR)
        series.append(Series(times, shown, style, series_colour(i), name))
    return Chart(
        [Panel("Forecast error from held-out starts", across, Axis("error / spread", log=True), series=series)]
    )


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
    flux = np.array(sizes)[:, None] * rates.clip(min=0)
    for i, j in np.argwhere(flux > MAIN * np.minimum(flux.sum(axis=1, keepdims=True), flux.sum(axis=0))):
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
    times, across = time_axis("time", [check.time for check in checks], result.time_unit)
    by_set = np.array([(check.predicted, check.measured, check.margins) for check in checks]).T
    panels = []
    for i, (predicted, measured, margins) in enumerate(by_set):
        band = Band(times, measured - margins, measured + margins, INK, "90% interval")
        series = [
            Series(times, predicted, name="from the rates"),
            Series(times, measured, Style.DOTS, INK, "held-out data"),
        ]
        panels.append(Panel(f"Set {i}", across, Axis("still in the set"), bands=[band], series=series))
    return Chart(panels, height=0.5)


def dependences(result: Result) -> Chart | None:
    panels = []
    for dependence in result.answers.dependences:
        count = len(dependence.columns)
        names = Axis(ticks=dependence.columns, limits=(count - 0.5, -0.5))
        bars = Series(np.array(dependence.explained), np.arange(count), Style.BARS)
        panels.append(Panel(f"Mode {dependence.mode}", Axis("share explained", limits=(0, 1)), names, series=[bars]))
    return Chart(panels, height=0.45) if panels else None


def _xy(place: complex) -> tuple[float, float]:
    return float(place.real), float(place.imag)
