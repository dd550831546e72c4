"""Figures of states against time: a held-out free run, and a closed loop."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy import ndarray

from koopower.analysis.forecasts import linear_dmd, reach
from koopower.control.closed_loop import ClosedLoop
from koopower.data.angles import rolled, wrapped
from koopower.data.dataset import Dataset, Schema
from koopower.forecasting.episodes import Episodes, horizons
from koopower.model.parts import ModelParts
from koopower.report.canvas import label, panels

MOST_PANELS = 3  # for the columns, and again for the inputs
PANEL = {"width": 7.0, "height": 1.5}
STARTS = 33
LEVEL = 0.9


def free_run(parts: ModelParts, dataset: Dataset) -> Figure | None:
    """Draw the forecast of median error among some from test pairs, with its band and the linear model's."""
    schema, last = parts.schema, horizons(dataset.paths, reach(parts))[-1]
    if last == 1:
        return None
    episodes = Episodes.of(dataset.paths.ahead(last).shifted(dataset.paths.shift), dataset, 1 + np.arange(last), STARTS)
    request = episodes.scenarios, episodes.steps
    with np.errstate(all="ignore"):
        own, linear = parts.forecaster(*request), linear_dmd(parts, dataset)(*request)
        errors = np.nanmean(((own - episodes.truth) / np.nanstd(episodes.truth, axis=(0, 1))) ** 2, axis=(1, 2))
    shown = np.argsort(errors)[len(errors) // 2]
    truth, own, linear = (rolled(rows[shown], schema.periods) for rows in (episodes.truth, own, linear))
    past = episodes.scenarios.states[shown, -(1 + last // 2) :, -len(schema.columns) :]
    widths = None if parts.forecaster.widths is None else parts.forecaster.half_widths(episodes.steps, LEVEL)

    columns, inputs = schema.kept[:MOST_PANELS], schema.inputs.names[:MOST_PANELS] if schema.inputs else []
    figure, axes = panels(len(columns) + len(inputs), **PANEL)  # type: ignore[arg-type]
    ahead, times = episodes.steps * schema.step, np.arange(1 - len(past), len(truth) + 1) * schema.step
    recorded = np.vstack([past, truth])
    for (panel,), j in zip(axes, columns, strict=False):
        data = _continuous(recorded[:, j], schema.periods[j])
        forecast, baseline = (_near(rows[:, j], data[len(past) :], schema.periods[j]) for rows in (own, linear))
        panel.plot(times, data, color="0.15", linewidth=1, label="held-out data")
        panel.plot(ahead, forecast, color="C0", label="koopower")
        if widths is not None:
            panel.fill_between(
                ahead, forecast - widths[:, j], forecast + widths[:, j], color="C0", alpha=0.2, label="90% band"
            )
        panel.autoscale_view()
        panel.set_autoscaley_on(False)  # the linear model may run away
        panel.plot(ahead, baseline, "--", color="C1", label="DMDc" if inputs else "linear DMD")
        label(panel, "", f"time ({schema.time_unit})", schema.columns[j])
    for j, ((panel,), name) in enumerate(zip(axes[len(columns) :], inputs, strict=True)):
        _draw_input(panel, np.append(0, ahead), episodes.scenarios.planned[shown, :, -1, j], name, schema)
        panel.set_xlim(axes[0, 0].get_xlim())
    axes[0, 0].legend(fontsize=8, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return figure


def closed_loop(loop: ClosedLoop, target: ndarray, costs: ndarray, schema: Schema) -> Figure:
    assert schema.inputs is not None
    columns, inputs = schema.columns[: 2 * MOST_PANELS], schema.inputs.names[:MOST_PANELS]
    figure, axes = panels(len(columns) + len(inputs) + 1, **PANEL)  # type: ignore[arg-type]
    times, errors = schema.step * np.arange(len(loop.states)), loop.errors(target)
    for j, name in enumerate(columns):
        values = _continuous(errors[::-1, j], schema.periods[j])[::-1] + target[j]
        axes[j, 0].plot(times, values, color="C0")
        axes[j, 0].axhline(target[j], color="0.3", linestyle=":")
        label(axes[j, 0], "" if j else "The closed loop; the target is dotted", f"time ({schema.time_unit})", name)
    for j, name in enumerate(inputs):
        _draw_input(axes[len(columns) + j, 0], times, loop.inputs[:, j], name, schema)
    axes[-1, 0].plot(times[1:], costs, color="C3")
    label(axes[-1, 0], "", f"time ({schema.time_unit})", "cost of a step")
    return figure


def _draw_input(panel: Axes, edges: ndarray, values: ndarray, name: str, schema: Schema) -> None:
    panel.stairs(values, edges, baseline=None, color="C2", linewidth=1.5)
    label(panel, "", f"time ({schema.time_unit})", f"{name} (input)")


def _continuous(values: ndarray, period: float) -> ndarray:
    known, unwrapped = np.isfinite(values), values.copy()
    unwrapped[known] = np.unwrap(values[known], period=period) if period else values[known]
    return unwrapped


def _near(values: ndarray, others: ndarray, period: float) -> ndarray:
    """Return angles within half a turn of the others."""
    return others + wrapped((values - others)[:, None], [period])[:, 0]
