"""Curves that show how far to trust a result: convergence, implied timescales and forecast errors."""

import numpy as np

from koopower.answers.records import OWN_FORECAST
from koopower.model.modes import shown_modes
from koopower.report.charts.palette import GREY, SERIES, series_colour
from koopower.report.charts.records import Axis, Band, Chart, Panel, Series, Style
from koopower.report.result import HistoryEntry, Result
from koopower.units import time_unit_for

SMALLEST = 1e-16  # stands for zero on a logarithmic axis
LARGEST_ERROR = 1e3  # a forecast that diverges would flatten the other curves
ITERATION = Axis("iteration", whole=True)


def convergence(result: Result) -> Chart:
    return Chart([_errors_by_iteration(result.history), _moduli_by_iteration(result.history)])


def timescales(result: Result) -> Chart | None:
    rows = result.answers.implied_timescales
    implied = np.array([row.timescales for row in rows], dtype=float)
    if not np.isfinite(implied).any():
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
    unit = time_unit_for(scores.steps[-1] * result.step, result.time_unit)
    times = np.multiply(scores.steps, result.step * unit.factor)
    series = []
    for i, (method, errors) in enumerate(scores.errors.items()):
        style = Style.JOINED if method == OWN_FORECAST or len(times) == 1 else Style.DASHED
        shown = np.clip(errors, SMALLEST, LARGEST_ERROR)
        series.append(Series(times, shown, style, series_colour(i), result.method_name(method)))
    axes = Axis(unit.label("horizon")), Axis("error / spread", log=True)
    return Chart([Panel("Forecast error from held-out starts", *axes, series=series)])


def _errors_by_iteration(history: list[HistoryEntry]) -> Panel:
    iterations = np.array([entry.iteration for entry in history])
    curves = {
        "worst residual": [entry.residual for entry in history],
        "loss": [entry.loss for entry in history],
        "subspace change": [entry.change for entry in history],
    }
    series = [
        Series(iterations, np.maximum(values, SMALLEST), Style.JOINED, colour, name)
        for (name, values), colour in zip(curves.items(), SERIES, strict=False)
    ]
    return Panel("Convergence, on validation pairs", ITERATION, Axis(log=True), series=series)


def _moduli_by_iteration(history: list[HistoryEntry]) -> Panel:
    # The number of modes changes by one when a conjugate pair comes or goes at the end.
    count = max((len(entry.eigenvalues) for entry in history), default=0)
    moduli = np.full((len(history), count), np.nan)
    for row, entry in zip(moduli, history, strict=True):
        row[: len(entry.eigenvalues)] = np.abs(entry.eigenvalues)
    iterations = np.array([entry.iteration for entry in history])
    series = [Series(iterations, one, Style.JOINED, colour) for one, colour in zip(moduli.T[1:], SERIES, strict=False)]
    return Panel("Moduli of the eigenvalues", ITERATION, Axis("|λ|"), series=series)
