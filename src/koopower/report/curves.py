"""Figures that ``result.json`` alone is enough to draw."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from koopower.report.canvas import VERDICT_COLOURS, label, panels
from koopower.report.tables import shown_modes

Result = dict[str, Any]


def _unit_circle(axes: Any, modes: list[dict[str, Any]], title: str) -> None:
    turn = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    axes.plot(turn.real, turn.imag, color="0.5", linewidth=0.8)
    for verdict in dict.fromkeys(mode.get("verdict") for mode in modes):
        points = np.array([mode["eigenvalue"] for mode in modes if mode.get("verdict") == verdict])
        axes.scatter(
            *points.T, color=VERDICT_COLOURS.get(verdict or "", "C0"), edgecolor="white", s=55, label=verdict, zorder=3
        )
    axes.set_aspect("equal", adjustable="box")
    label(axes, title, "Re λ", "Im λ")


def eigenvalues(result: Result) -> Figure:
    figure, ((axes,),) = panels(width=3.5, height=3.5)
    _unit_circle(axes, result["modes"], "Eigenvalues and the unit circle")
    if "verdict" in result["modes"][0]:
        axes.legend(loc="best", fontsize=8)
    return figure


def pseudospectrum(result: Result) -> Figure:
    figure, ((axes,),) = panels(width=4.5, height=3.5)
    grid = {key: np.array(values, dtype=float) for key, values in result["pseudospectrum"].items()}
    imag, residual = np.r_[-grid["imag"][:0:-1], grid["imag"]], np.vstack([grid["residual"][:0:-1], grid["residual"]])
    bands = axes.contourf(
        grid["real"],
        imag,
        residual,
        [0, 0.03, 0.1, 0.2, 0.4, 0.7, 1],
        colors=["#08519c", "#3182bd", "#6baed6", "#9ecae1", "#c6dbef", "#eff3ff"],
    )
    figure.colorbar(bands, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    _unit_circle(axes, result["modes"], "Least held-out residual at each λ")
    return figure


def convergence(result: Result) -> Figure:
    figure, ((left, right),) = panels(columns=2)
    history = result["history"]
    iterations = [record["iteration"] for record in history]
    for name, key in (("worst residual", "residual"), ("loss", "loss"), ("subspace change", "change")):
        left.semilogy(
            iterations, np.array([record[key] for record in history], dtype=float).clip(1e-16), ".-", label=name
        )
    left.legend(fontsize=8)
    for j in range(1, min(9, max(len(record["eigenvalues"]) for record in history))):
        right.plot(
            iterations,
            [np.hypot(*one["eigenvalues"][j]) if j < len(one["eigenvalues"]) else np.nan for one in history],
            ".-",
        )
    for axes, title, name in (
        (left, "Convergence, on validation pairs", ""),
        (right, "Moduli of the eigenvalues", "|λ|"),
    ):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        label(axes, title, "iteration", name)
    return figure


def timescales(result: Result) -> Figure | None:
    rows, unit = result["implied_timescales"], result["time_unit"]
    values = np.array([row["timescales"] for row in rows], dtype=float)
    if not np.isfinite(values).any():
        return None
    figure, ((axes,),) = panels()
    lags = np.array([row["lag"] for row in rows])
    for numbers, mode in shown_modes(result["modes"])[1:9]:
        if np.isfinite(measured := values[:, numbers[0] - 1]).any():
            (line,) = axes.loglog(lags, measured, "o-", label=f"mode {numbers[0]}")
            axes.plot(lags, [mode["timescale"] or np.nan] * len(lags), ":", color=line.get_color())
    axes.fill_between(lags, min(lags[0], np.nanmin(values)) / 2, lags, color="0.9")
    axes.legend(fontsize=8)
    label(axes, "Implied timescales (dotted: the model's)", f"lag ({unit})", f"timescale ({unit})")
    return figure


def forecast(result: Result) -> Figure:
    figure, ((axes,),) = panels()
    scores = result["forecast"]
    for name in ("koopower", "persistence", "mean", "linear DMD"):
        axes.semilogy(
            np.multiply(scores["steps"], result["step"]),
            np.clip(scores[name], 1e-16, 1e3),
            "o-" if name == "koopower" else ".--",
            label=name,
        )
    axes.legend(fontsize=8)
    label(axes, "Forecast error on held-out data", f"horizon ({result['time_unit']})", "error / spread")
    return figure


CURVES: dict[str, Callable[[Result], Figure | None]] = {
    draw.__name__: draw for draw in (eigenvalues, pseudospectrum, convergence, timescales, forecast)
}
