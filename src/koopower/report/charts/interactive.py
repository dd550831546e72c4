"""A panel as the JSON from which plotly.js draws it. That library reads tags in text, so all text is escaped."""

import base64
import math
from html import escape
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from numpy import ndarray

from koopower.report.charts.palette import GREY, INK, WHITE
from koopower.report.charts.records import Arrow, Axis, Band, Note, Panel, Scale, Series, Shading, Style

Json = dict[str, Any]
RAMP_STOPS, MOST_TICKS = 11, 7
DECADES_OF_EVERY_DIGIT, DECADES_OF_THREE_DIGITS = 0.6, 2.2  # over which such ticks are still about MOST_TICKS
SMOOTH_SIDE = 100  # a grid with fewer points along a side shows its cells
POINT = "%{x:.5~g}, %{y:.5~g}"
RIM = {"color": WHITE, "width": 1}
STYLES: dict[Style, Json] = {
    Style.LINE: {"mode": "lines", "line": {"width": 2.8}},
    Style.THIN: {"mode": "lines", "line": {"width": 1.2}},
    Style.DASHED: {"mode": "lines", "line": {"width": 1.6, "dash": "dash"}},
    Style.DOTTED: {"mode": "lines", "line": {"width": 1.6, "dash": "dot"}},
    Style.STAIRS: {"mode": "lines", "line": {"shape": "hv"}},
    Style.JOINED: {"mode": "lines+markers", "line": {"width": 1.6}, "marker": {"size": 5}},
    Style.SPECKS: {"mode": "markers", "marker": {"size": 3.5}},
    Style.DOTS: {"mode": "markers", "marker": {"size": 6}},
    Style.DISCS: {"mode": "markers", "marker": {"size": 12, "line": RIM}},
    Style.DIAMONDS: {"mode": "markers", "marker": {"size": 10, "symbol": "diamond", "line": RIM}},
    Style.CROSSES: {"mode": "markers", "marker": {"size": 11, "symbol": "x", "line": RIM}},
    Style.STARS: {"mode": "markers", "marker": {"size": 14, "symbol": "star", "line": RIM | {"color": INK}}},
    Style.BARS: {"type": "bar", "orientation": "h"},
}


def plotted(panel: Panel) -> Json:
    """Return the ``data`` and the ``layout`` of a panel. The page sets its title."""
    data = [_shading(panel.shading)] if panel.shading else []
    data += [*map(_band, panel.bands), *map(_series, panel.series)]
    across = [one.x for one in panel.series] + [band.x for band in panel.bands]
    upright = [one.y for one in panel.series] + [end for band in panel.bands for end in (band.low, band.high)]
    layout = {
        "xaxis": _axis(panel.x, across),
        "yaxis": _axis(panel.y, upright) | ({"scaleanchor": "x"} if panel.square else {}),
        "annotations": [*map(_arrow, panel.arrows), *(_note(note, panel) for note in panel.notes)],
        "showlegend": bool(panel.legend),
        "legend": {"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom", "traceorder": "normal"},
        "margin": {"l": 56, "r": 12, "t": 10, "b": 44},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
        "hovermode": "closest",
    }
    return {"data": data, "layout": layout}


def _axis(axis: Axis, values: list[ndarray]) -> Json:
    found: Json = {"title": {"text": _text(axis.name), "standoff": 8}, "type": "log" if axis.log else "linear"}
    found |= {"visible": not axis.hidden, "showgrid": False, "zeroline": False, "automargin": True}
    found |= {"showline": True, "linecolor": GREY, "ticks": "outside", "tickcolor": GREY, "nticks": MOST_TICKS}
    found |= {"exponentformat": "e", "minorloglabels": "complete", "constrain": "domain"}
    if axis.log:
        found["dtick"] = _log_ticks(np.concatenate([[], *values]))
    if axis.limits:
        found["range"] = [_place(end, axis) for end in axis.limits]
    if axis.ticks:
        found |= _named_ticks(axis.ticks)
    return found


def _log_ticks(values: ndarray) -> str | int:
    """Return a tick at every digit, at 1, 2 and 5, or every so many decades. Left to itself, it crowds them."""
    logarithms = np.log10(values[np.isfinite(values) & (values > 0)])
    decades = np.ptp(logarithms) if len(logarithms) else 1
    if decades < DECADES_OF_EVERY_DIGIT:
        return "D1"
    return "D2" if decades < DECADES_OF_THREE_DIGITS else math.ceil(decades / MOST_TICKS)


def _place(value: float, axis: Axis) -> float:
    """On a logarithmic axis, plotly.js takes ranges and the places of notes as logarithms."""
    return math.log10(value) if axis.log else value


def _named_ticks(names: list[str]) -> Json:
    return {"tickvals": list(range(len(names))), "ticktext": [*map(_text, names)]}


def _series(series: Series) -> Json:
    style = STYLES[series.style]
    coloured = {part: style.get(part, {}) | {"color": series.colour} for part in ("line", "marker")}
    return _named(series.name) | style | coloured | {"x": _packed(series.x), "y": _packed(series.y)}


def _band(band: Band) -> Json:
    known = np.isfinite(band.low + band.high)
    x, low, high = band.x[known], band.low[known], band.high[known]
    outline = {"x": _packed(np.append(x, x[::-1])), "y": _packed(np.append(low, high[::-1]))}
    filled = {"mode": "lines", "line": {"width": 0}, "fill": "toself", "fillcolor": f"{band.colour}33"}
    return _named(band.name) | outline | filled | {"hoveron": "points"}


def _named(name: str) -> Json:
    beside = "%{fullData.name}" if name else ""
    return {"name": _text(name), "showlegend": bool(name), "hovertemplate": f"{POINT}<extra>{beside}</extra>"}


def _shading(shading: Shading) -> Json:
    scale = shading.scale
    bar = {"thickness": 12, "outlinewidth": 0, "xpad": 4, "title": {"text": _text(scale.name), "side": "right"}}
    colours = {"colorscale": _stops(scale), "colorbar": bar | (_named_ticks(scale.labels) if scale.labels else {})}
    trace: Json = {"x": _packed(shading.x), "y": _packed(shading.y), "showlegend": False}
    values: Any = _packed(shading.values)
    if scale.labels:  # the page looks up the name of each, to show on hover
        labels = np.nan_to_num(shading.values).astype(int).astype(object)
        labels[np.isnan(shading.values)] = None
        values = labels.tolist()
        trace["meta"] = {"labels": [*map(_text, scale.labels)]}
    value = "%{z:.4~g}" if shading.on_grid else "%{marker.color:.4~g}"
    shown = "%{text}" if scale.labels else value
    trace["hovertemplate"] = f"{POINT}: {shown}<extra></extra>"
    if not shading.on_grid:
        marker = colours | {"color": values, "cmin": scale.low, "cmax": scale.high, "size": 4.5}
        return trace | {"mode": "markers", "marker": marker}
    smooth = "fast" if min(shading.values.shape) >= SMOOTH_SIDE else False
    grid = {"type": "heatmap", "z": values, "zmin": scale.low, "zmax": scale.high, "zsmooth": smooth}
    return trace | colours | grid | {"hoverongaps": False}


def _stops(scale: Scale) -> list[tuple[float, str]]:
    if scale.labels:
        count = len(scale.colours)
        return [((i + end) / count, colour) for i, colour in enumerate(scale.colours) for end in (0, 1)]
    return [(place, to_hex(colormaps[scale.ramp](place))) for place in np.linspace(0, 1, RAMP_STOPS).tolist()]


def _arrow(arrow: Arrow) -> Json:
    (tail_x, tail_y), (x, y) = arrow.start, arrow.end
    ends = {"x": x, "y": y, "ax": tail_x, "ay": tail_y, "axref": "x", "ayref": "y"}
    return ends | {"text": "", "arrowhead": 2, "arrowwidth": arrow.width, "arrowcolor": arrow.colour}


def _note(note: Note, panel: Panel) -> Json:
    place = {"x": _place(note.x, panel.x), "y": _place(note.y, panel.y)}
    return place | {"text": _text(note.text), "showarrow": False, "bgcolor": note.colour, "borderpad": 3}


def _text(text: str) -> str:
    return escape(text, quote=False).replace("\n", "<br>")


def _packed(values: ndarray) -> Json:
    """Grids are in single precision, which halves the page. Points keep double, to be zoomed into."""
    kind = "f4" if values.ndim > 1 else "f8"
    content = base64.b64encode(values.real.astype(f"<{kind}").tobytes()).decode()
    return {"dtype": kind, "bdata": content, "shape": ",".join(map(str, values.shape))}
