"""Figures that ``result.json`` alone is enough to draw. Each gives None if the result has nothing for it."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from koopower.analysis.records import OWN_FORECAST
from koopower.model.modes import Mode
from koopower.report.canvas import VERDICT_COLOURS, label, panels
from koopower.report.result import HistoryEntry, Result
from koopower.report.tables import shown_modes

MOST_CURVES = 8  # more would repeat colours
SMALLEST = 1e-16  # stands for zero on a logarithmic axis
LARGEST_ERROR = 1e3  # a forecast that diverges would flatten the other curves
RESIDUAL_LEVELS = [0, 0.03, 0.1, 0.2, 0.4, 0.7, 1]
RESIDUAL_COLOURS = ["#08519c", "#3182bd", "#6baed6", "#9ecae1", "#c6dbef", "#eff3ff"]
SPECTRUM_TITLE = "Eigenvalues and the unit circle"


def spectrum(values: Sequence[complex]) -> Figure:
    """Draw eigenvalues that have no verdicts yet, as in training."""
    figure, ((axes,),) = panels(width=3.5, height=3.5)
    _unit_circle(axes, SPECTRUM_TITLE)
    _points(axes, values, "C0")
    return figure


def eigenvalues(result: Result) -> Figure:
    figure, ((axes,),) = panels(width=3.5, height=3.5)
    _unit_circle(axes, SPECTRUM_TITLE)
    _points_by_verdict(axes, result.modes)
    axes.legend(loc="best", fontsize=8)
    return figure


def pseudospectrum(result: Result) -> Figure | None:
    grid = result.answers.pseudospectrum
    if grid is None:
        return None
    # Only the upper half plane is stored.
    imag, residual = np.array(grid.imag), np.array(grid.residual)
    imag = np.concatenate([-imag[:0:-1], imag])
    residual = np.vstack([residual[:0:-1], residual])

    figure, ((axes,),) = panels(width=4.5, height=3.5)
    bands = axes.contourf(grid.real, imag, residual, RESIDUAL_LEVELS, colors=RESIDUAL_COLOURS)
    figure.colorbar(bands, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    _unit_circle(axes, "Least held-out residual at each λ")
    _points_by_verdict(axes, result.modes)
    return figure


def convergence(result: Result) -> Figure:
    figure, ((left, right),) = panels(columns=2)
    _errors_by_iteration(left, result.history)
    _moduli_by_iteration(right, result.history)
    for axes in (left, right):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def timescales(result: Result) -> Figure | None:
    rows, unit = result.answers.implied_timescales, result.time_unit
    lags = np.array([row.lag for row in rows])
    implied = np.array([row.timescales for row in rows], dtype=float)
    if not np.isfinite(implied).any():
        return None

    figure, ((axes,),) = panels()
    for shown in shown_modes(result.modes)[1 : 1 + MOST_CURVES]:
        measured = implied[:, shown.number - 1]
        if np.isfinite(measured).any():
            (line,) = axes.loglog(lags, measured, "o-", label=f"mode {shown.number}")
            own = np.full(len(lags), shown.mode.timescale or np.nan)
            axes.plot(lags, own, ":", color=line.get_color())
    floor = min(lags[0], np.nanmin(implied)) / 2
    axes.fill_between(lags, floor, lags, color="0.9")
    axes.legend(fontsize=8)
    label(axes, "Implied timescales (dotted: the model's)", f"lag ({unit})", f"timescale ({unit})")
    return figure


def forecast(result: Result) -> Figure | None:
    scores = result.answers.forecast
    if not scores.steps:
        return None
    figure, ((axes,),) = panels()
    times = np.multiply(scores.steps, result.step)
    for name, errors in scores.errors.items():
        style = "o-" if name == OWN_FORECAST else ".--"
        axes.semilogy(times, np.clip(errors, SMALLEST, LARGEST_ERROR), style, label=result.method_name(name))
    axes.legend(fontsize=8)
    label(axes, "Forecast error on held-out data", f"horizon ({result.time_unit})", "error / spread")
    return figure


CURVES: dict[str, Callable[[Result], Figure | None]] = {
    draw.__name__: draw for draw in (eigenvalues, pseudospectrum, convergence, timescales, forecast)
}


def _unit_circle(axes: Axes, title: str) -> None:
    turn = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    axes.plot(turn.real, turn.imag, color="0.5", linewidth=0.8)
    axes.set_aspect("equal", adjustable="box")
    label(axes, title, "Re λ", "Im λ")


def _points(axes: Axes, values: Sequence[complex], colour: str, name: str | None = None) -> None:
    axes.scatter(np.real(values), np.imag(values), color=colour, edgecolor="white", s=55, label=name, zorder=3)


def _points_by_verdict(axes: Axes, modes: list[Mode]) -> None:
    for verdict, colour in VERDICT_COLOURS.items():
        if values := [mode.eigenvalue for mode in modes if mode.verdict == verdict]:
            _points(axes, values, colour, verdict)


def _errors_by_iteration(axes: Axes, history: list[HistoryEntry]) -> None:
    iterations = [entry.iteration for entry in history]
    curves = {
        "worst residual": [entry.residual for entry in history],
        "loss": [entry.loss for entry in history],
        "subspace change": [entry.change for entry in history],
    }
    for name, values in curves.items():
        axes.semilogy(iterations, np.maximum(values, SMALLEST), ".-", label=name)
    axes.legend(fontsize=8)
    label(axes, "Convergence, on validation pairs", "iteration", "")


def _moduli_by_iteration(axes: Axes, history: list[HistoryEntry]) -> None:
    # The number of modes changes by one when a conjugate pair comes or goes at the end.
    count = max((len(entry.eigenvalues) for entry in history), default=0)
    moduli = np.full((len(history), count), np.nan)
    for row, entry in zip(moduli, history, strict=True):
        row[: len(entry.eigenvalues)] = np.abs(entry.eigenvalues)
    iterations = [entry.iteration for entry in history]
    for curve in moduli.T[1 : 1 + MOST_CURVES]:
        axes.plot(iterations, curve, ".-")
    label(axes, "Moduli of the eigenvalues", "iteration", "|λ|")
