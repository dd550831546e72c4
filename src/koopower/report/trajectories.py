"""Charts of states against time: a forecast, a held-out free run, and a closed loop."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from koopower.control.controller import ClosedLoop
from koopower.data.dataset import Dataset
from koopower.data.schema import Schema, rolled, wrapped
from koopower.dynamics.backtests import Episodes
from koopower.forecast.scores import dmd, scored_steps
from koopower.model.parts import ModelParts
from koopower.report.chart import (
    GREEN,
    GREY,
    INK,
    ORANGE,
    VERMILION,
    Axis,
    Band,
    Chart,
    Panel,
    Series,
    Style,
    time_axis,
)

MOST_COLUMNS = 3  # that get a panel, and as many inputs
STARTS = 33
LEVEL = 0.9
MARGIN = 0.06  # of the range of the values, that is left free at each end of an axis
LEAST_ROOM = 1e-5  # of its values, so that rounding does not fill the panel of a constant


@dataclass(frozen=True, eq=False)
class Outlook:
    """The (p, d) ``past``, in rows a time ``spacing`` apart, and the (n, d) ``forecast``, in rows a step apart.

    The others are (n, d) too: the half ``widths`` of its band, the ``truth``, and the ``linear`` model's forecast.
    ``inputs`` (n, ·) are those of each step.
    """

    past: ndarray
    spacing: float
    forecast: ndarray
    widths: ndarray | None = None
    truth: ndarray | None = None
    linear: ndarray | None = None
    inputs: ndarray | None = None


def forecast(outlook: Outlook, schema: Schema, columns: list[int], remark: str = "") -> Chart:
    """The first few of ``columns`` against time, and below them any inputs. A ``remark`` goes into the title."""
    past = np.arange(1 - len(outlook.past), 1) * outlook.spacing
    ahead = (1 + np.arange(len(outlook.forecast))) * schema.step
    times, across = _timeline(np.append(past, ahead), schema)
    panels = [_column(outlook, j, times, across, schema) for j in columns[:MOST_COLUMNS]]
    if outlook.inputs is not None:
        panels += _inputs(outlook.inputs, times[len(past) - 1 :], across, schema)
    noun = "principal components" if schema.basis else "columns"
    choice = f"{MOST_COLUMNS} of the {len(columns):,} {noun}" if len(columns) > MOST_COLUMNS else ""
    return _stacked(", ".join(filter(None, [choice, remark])).capitalize(), panels)


def free_run(parts: ModelParts, dataset: Dataset) -> Chart | None:
    """The forecast of median error among some from test pairs, with its band and the linear model's."""
    schema, last = parts.schema, scored_steps(parts.modes, dataset)[-1]
    if last == 1:
        return None
    episodes = Episodes.of(dataset.paths.ahead(last).shifted(dataset.paths.shift), dataset, 1 + np.arange(last), STARTS)
    request = episodes.scenarios, episodes.steps
    with np.errstate(all="ignore"):
        own, linear = parts.forecaster(*request), dmd(dataset)(*request)
        errors = np.nanmean(((own - episodes.truth) / np.nanstd(episodes.truth, axis=(0, 1))) ** 2, axis=(1, 2))
    shown = np.argsort(errors)[len(errors) // 2]
    past = episodes.scenarios.states[shown, -(1 + last // 2) :, -len(schema.columns) :]
    outlook = Outlook(
        past=past[np.isfinite(past).all(axis=1).argmax() :],  # the trajectory may have begun later
        spacing=schema.step,
        forecast=rolled(own[shown], schema.periods),
        widths=None if parts.forecaster.widths is None else parts.forecaster.half_widths(episodes.steps, LEVEL),
        truth=rolled(episodes.truth[shown], schema.periods),
        linear=rolled(linear[shown], schema.periods),
        inputs=episodes.scenarios.planned[shown, :, -1] if schema.inputs else None,
    )
    return forecast(outlook, schema, schema.kept, "without the trend" if schema.trend else "")


def closed_loop(loop: ClosedLoop, target: ndarray, costs: ndarray, schema: Schema) -> Chart:
    times, across = _timeline(schema.step * np.arange(len(loop.states)), schema)
    errors, panels = loop.errors(target), []
    for j, name in enumerate(schema.columns[: 2 * MOST_COLUMNS]):
        values = _continuous(errors[::-1, j], schema.periods[j])[::-1] + target[j]
        aim = Series(times[[0, -1]], target[[j, j]], Style.DOTTED, GREY, "target")
        panels.append(Panel("", across, Axis(name), series=[aim, Series(times, values)]))
    cost = Panel("", across, Axis("cost of a step"), series=[Series(times[1:], costs, colour=VERMILION)])
    return _stacked("The closed loop", [*panels, *_inputs(loop.inputs, times, across, schema), cost])


def _timeline(times: ndarray, schema: Schema) -> tuple[ndarray, Axis]:
    """Return the times in the unit that suits them, and the axis that all panels share."""
    times, axis = time_axis("time", times, schema.time_unit)
    return times, replace(axis, limits=(times[0], times[-1]))


def _stacked(title: str, panels: list[Panel]) -> Chart:
    return Chart([replace(panels[0], title=title), *panels[1:]], wide=True, height=0.4)


def _column(outlook: Outlook, j: int, times: ndarray, across: Axis, schema: Schema) -> Panel:
    period, known = schema.periods[j], len(outlook.past)
    later = outlook.forecast if outlook.truth is None else outlook.truth
    path, ahead = _continuous(np.append(outlook.past[:, j], later[:, j]), period), times[known:]
    own = _near(outlook.forecast[:, j], path[known:], period)
    data = path[:known] if outlook.truth is None else path
    series = [Series(ahead, own, name="forecast"), Series(times[: len(data)], data, Style.THIN, INK, "data")]
    if outlook.linear is not None:
        linear = _near(outlook.linear[:, j], path[known:], period)
        series.append(Series(ahead, linear, Style.DASHED, ORANGE, "DMDc" if schema.inputs else "linear DMD"))

    width = 0 if outlook.widths is None else outlook.widths[:, j]
    bands = [] if outlook.widths is None else [Band(ahead, own - width, own + width, name="90% band")]
    limits = _limits(np.concatenate([data, own - width, own + width]))  # the linear model may run away
    return Panel("", across, Axis(schema.columns[j], limits=limits), bands=bands, series=series)


def _inputs(inputs: ndarray, edges: ndarray, across: Axis, schema: Schema) -> list[Panel]:
    assert schema.inputs is not None
    held = np.vstack([inputs, inputs[-1:]])
    return [
        Panel("", across, Axis(f"{name} (input)"), series=[Series(edges, held[:, j], Style.STAIRS, GREEN)])
        for j, name in enumerate(schema.inputs.names[:MOST_COLUMNS])
    ]


def _limits(values: ndarray) -> tuple[float, float] | None:
    finite = values[np.isfinite(values)]
    room = max(MARGIN * np.ptp(finite), LEAST_ROOM * np.abs(finite).max()) if len(finite) else 0
    return (finite.min() - room, finite.max() + room) if room else None


def _continuous(values: ndarray, period: float) -> ndarray:
    known, unwrapped = np.isfinite(values), values.copy()
    unwrapped[known] = np.unwrap(values[known], period=period) if period else values[known]
    return unwrapped


def _near(values: ndarray, others: ndarray, period: float) -> ndarray:
    """Return angles within half a turn of the others. Other values stay as they are."""
    return others + wrapped((values - others)[:, None], [period])[:, 0] if period else values
