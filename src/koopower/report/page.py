"""``report.html``: one page, with its figures and its scripts inside.

plotly.js draws each panel from JSON. That library reads tags in text, so all text is escaped.
"""

import base64
import hashlib
import importlib.resources
import math
from dataclasses import dataclass
from functools import cache
from html import escape
from operator import attrgetter
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from numpy import ndarray

from koopower.files import write_atomically
from koopower.model.modes import ModeTable
from koopower.phrases import Unit, number, percent, time_unit_for
from koopower.report.chart import (
    GREY,
    INK,
    MOST_TICKS,
    WHITE,
    Arrow,
    Axis,
    Band,
    Chart,
    Note,
    Panel,
    Scale,
    Series,
    Shading,
    Style,
    logarithmic_ticks,
)
from koopower.report.figures import DIAGNOSTICS, PICTURES, figure_path
from koopower.report.findings import background, doubts, findings
from koopower.report.result import Result

TEMPLATES = Path(__file__).parent / "templates"

Json = dict[str, Any]
RAMP_STOPS = 11
SMOOTH_SIDE = 100  # a grid with fewer points along a side shows its cells
POINT = "%{x:.5~g}, %{y:.5~g}"
RIM = {"color": WHITE, "width": 1}
TRACES: dict[Style, Json] = {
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


@dataclass(frozen=True)
class NextStep:
    why: str
    command: str


@dataclass(frozen=True)
class _Figure:
    """``address`` holds the still picture, which is printed. On a screen, a ``chart`` takes its place."""

    name: str
    caption: str
    address: str
    chart: Chart | None

    @property
    def is_narrow(self) -> bool:
        """Whether it takes one of the page's two columns."""
        return self.chart is not None and len(self.chart.panels) == 1 and not self.chart.wide


@dataclass(frozen=True)
class _Script:
    """The page's policy allows only scripts with these digests, so no text of a user's can ever run."""

    text: str
    digest: str


def write_page(folder: Path, result: Result, charts: dict[str, Chart], steps: list[NextStep]) -> Path:
    """Write the page, with those figures that are in the folder."""
    pictures, diagnostics = (_figures(folder, captions, charts) for captions in (PICTURES, DIAGNOSTICS))
    lead = next((pictures.pop(name) for name in _leading(result) if name in pictures), None)
    narrow_last = attrgetter("is_narrow")  # so that they share rows
    page = _template().render(
        result=result,
        findings=findings(result),
        doubts=doubts(result) + result.warnings,
        background=background(result) + result.choices,
        steps=steps,
        table=ModeTable.of(result.modes, result.step, result.time_unit),
        lead=lead,
        pictures=sorted(pictures.values(), key=narrow_last),
        diagnostics=sorted(diagnostics.values(), key=narrow_last),
        scripts=_scripts() if charts else [],
        stay_unit=_stay_unit(result),
    )
    path = folder / "report.html"
    write_atomically(path, page)
    return path


def _leading(result: Result) -> list[str]:
    """Return the figures that could open the page, the most telling first."""
    sets = ["basins", "free_energy"] if len(result.columns) <= 2 else ["free_energy", "basins"]
    has_signal = result.is_recording or result.reference_input
    return ["spatial_modes", *sets, *(["free_run"] if has_signal else []), "eigenfunctions", "eigenvalues"]


def _figures(folder: Path, captions: dict[str, str], charts: dict[str, Chart]) -> dict[str, _Figure]:
    found = {}
    for name, caption in captions.items():
        if (path := figure_path(folder, name)).exists():
            address = f"data:image/{path.suffix[1:]};base64,{base64.b64encode(path.read_bytes()).decode()}"
            found[name] = _Figure(name, caption, address, charts.get(name))
    return found


def _stay_unit(result: Result) -> Unit:
    stays = result.answers.basins.residence_times if result.answers.basins else []
    return time_unit_for(min(filter(None, stays), default=result.step), result.time_unit)


@cache
def _template() -> jinja2.Template:
    loader = jinja2.FileSystemLoader(TEMPLATES)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters |= {"number": number, "percent": percent, "plotted": plotted}
    return environment.get_template("page.html")


@cache
def _scripts() -> list[_Script]:
    library = importlib.resources.files("plotly") / "package_data" / "plotly.min.js"
    texts = [source.read_text(encoding="utf-8") for source in (library, TEMPLATES / "page.js")]
    return [_Script(text, base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()) for text in texts]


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
    """Return the same ticks as in a still picture, in the words of plotly.js. Left to itself, it crowds them."""
    positive = values[np.isfinite(values) & (values > 0)]
    decades = np.ptp(np.log10(positive)) if len(positive) else 1
    digits = logarithmic_ticks(10**decades)
    if digits == (1,):
        return math.ceil(decades / MOST_TICKS)
    return "D2" if digits == (1, 2, 5) else "D1"


def _place(value: float, axis: Axis) -> float:
    """On a logarithmic axis, plotly.js takes ranges and the places of notes as logarithms."""
    return math.log10(value) if axis.log else value


def _named_ticks(names: list[str]) -> Json:
    return {"tickvals": list(range(len(names))), "ticktext": [*map(_text, names)]}


def _series(series: Series) -> Json:
    style = TRACES[series.style]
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
