"""``report.html``: one page, with its figures and its scripts inside.

plotly.js draws each panel from JSON. That library reads tags in text, so all text is escaped.
"""

import base64
import hashlib
import importlib.resources
import math
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from numpy import ndarray
from plotly.colors import get_colorscale

from koopower.files import write_atomically
from koopower.model.modes import ModeTable
from koopower.phrases import number, percent, time_unit_for
from koopower.report.chart import GREY, INK, PENS, Arrow, Axis, Band, Chart, Note, Panel, Scale, Series, Shading, Style
from koopower.report.figures import DIAGNOSTICS, PICTURES, figure_path
from koopower.report.findings import background, doubts, findings
from koopower.report.result import Result

TEMPLATES = Path(__file__).parent / "templates"

Json = dict[str, Any]
PIXELS = 4 / 3  # in a point
MOST_TICKS = 7
SMOOTH_SIDE = 100  # a grid with fewer points along a side shows its cells
POINT = "%{x:.5~g}, %{y:.5~g}"
SHAPES = {"-": "solid", "--": "dash", ":": "dot", "o": "circle", "D": "diamond", "X": "x", "*": "star"}


@dataclass(frozen=True)
class NextStep:
    why: str
    command: str


def write_page(folder: Path, result: Result, charts: dict[str, Chart], steps: list[NextStep]) -> Path:
    """Write the page, with those figures that are in the folder. On a screen, a chart takes the place of its file."""
    paths = {name: figure_path(folder, name) for name in PICTURES | DIAGNOSTICS}
    stills = {name: _data_address(path) for name, path in paths.items() if path.exists()}
    library = importlib.resources.files("plotly") / "package_data" / "plotly.min.js"
    scripts = [source.read_text(encoding="utf-8") for source in (library, TEMPLATES / "page.js") if charts]
    stays = result.answers.basins.residence_times if result.answers.basins else []

    loader = jinja2.FileSystemLoader(TEMPLATES)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters |= {"number": number, "percent": percent, "plotted": plotted, "digest": _digest}
    page = environment.get_template("page.html").render(
        result=result,
        findings=findings(result),
        doubts=doubts(result) + result.warnings,
        background=background(result) + result.choices,
        steps=steps,
        table=ModeTable.of(result.modes, result.step, result.time_unit),
        stay_unit=time_unit_for(min(filter(None, stays), default=result.step), result.time_unit),
        stills=stills,
        charts=charts,
        narrow=[name for name, chart in charts.items() if chart.is_narrow],
        lead=next(filter(stills.get, _leading(result)), None),
        pictures=PICTURES,
        diagnostics=DIAGNOSTICS,
        scripts=scripts,
    )
    path = folder / "report.html"
    write_atomically(path, page)
    return path


def _leading(result: Result) -> list[str]:
    """Return the figures that could open the page, the most telling first."""
    sets = ["basins", "free_energy"] if len(result.columns) <= 2 else ["free_energy", "basins"]
    has_signal = result.is_recording or result.reference_input
    return ["spatial_modes", *sets, *(["free_run"] if has_signal else []), "eigenfunctions", "eigenvalues"]


def _data_address(picture: Path) -> str:
    return f"data:image/{picture.suffix[1:]};base64,{base64.b64encode(picture.read_bytes()).decode()}"


def _digest(script: str) -> str:
    """The page's policy allows only scripts with these digests, so no text of a user's can ever run."""
    return base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()


def plotted(panel: Panel, with_legend: bool = True) -> Json:
    """Return the ``data`` and the ``layout`` of a panel. The page sets its title."""
    data = [_shading(panel.shading)] if panel.shading else []
    data += [*map(_band, panel.bands), *map(_series, panel.series)]
    few_whole = panel.x.whole and all(len(series.x) < MOST_TICKS for series in panel.series)
    layout = {
        "xaxis": _axis(panel.x) | ({"dtick": 1} if few_whole else {}),
        "yaxis": _axis(panel.y) | ({"scaleanchor": "x"} if panel.square else {}),
        "annotations": [*map(_arrow, panel.arrows), *map(_note, panel.notes)],
        "showlegend": with_legend,
        "legend": {"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom", "traceorder": "normal"},
        "margin": {"l": 56, "r": 12, "t": 10, "b": 44},
        "font": {"family": "system-ui, sans-serif", "color": INK},
    }
    return {"data": data, "layout": layout}


def _axis(axis: Axis) -> Json:
    found: Json = {"title": {"text": _text(axis.name), "standoff": 8}, "type": "log" if axis.log else "linear"}
    found |= {"visible": not axis.hidden, "showgrid": False, "zeroline": False, "automargin": True}
    found |= {"showline": True, "linecolor": GREY, "ticks": "outside", "tickcolor": GREY}
    found |= {"exponentformat": "e", "minorloglabels": "complete", "constrain": "domain"}
    found["nticks"] = 4 if axis.log else MOST_TICKS  # plotly.js adds ticks between those of a logarithmic axis
    if axis.limits:
        found["range"] = [math.log10(end) if axis.log else end for end in axis.limits]
    return found | _named_ticks(axis.ticks)


def _named_ticks(names: list[str]) -> Json:
    return {"tickvals": list(range(len(names))), "ticktext": [*map(_text, names)]} if names else {}


def _series(series: Series) -> Json:
    trace = _trace(series.x, series.y, series.name) | {"marker": {"color": series.colour}}
    if series.style == Style.BARS:
        return trace | {"type": "bar", "orientation": "h"}
    pen, shape = PENS[series.style], "hv" if series.style == Style.STAIRS else "linear"
    trace["mode"] = "+".join(part for part, size in {"lines": pen.width, "markers": pen.size}.items() if size)
    trace["line"] = {"color": series.colour, "width": PIXELS * pen.width, "dash": SHAPES[pen.dash], "shape": shape}
    rim = {} if pen.rim == "none" else {"color": pen.rim, "width": 1}
    trace["marker"] |= {"size": PIXELS * pen.size, "symbol": SHAPES[pen.marker], "line": rim}
    return trace


def _band(band: Band) -> Json:
    known = np.isfinite(band.low + band.high)
    x, low, high = band.x[known], band.low[known], band.high[known]
    outline = _trace(np.append(x, x[::-1]), np.append(low, high[::-1]), band.name)
    return outline | {"mode": "none", "fill": "toself", "fillcolor": f"{band.colour}33", "hoveron": "points"}


def _trace(x: ndarray, y: ndarray, name: str = "") -> Json:
    hover = f"{POINT}<extra>{'%{fullData.name}' if name else ''}</extra>"
    return {"x": _packed(x), "y": _packed(y), "name": _text(name), "showlegend": bool(name), "hovertemplate": hover}


def _shading(shading: Shading) -> Json:
    scale, trace = shading.scale, _trace(shading.x, shading.y)
    bar = {"thickness": 12, "outlinewidth": 0, "xpad": 4, "title": {"text": _text(scale.name), "side": "right"}}
    colours = {"colorscale": _stops(scale), "colorbar": bar | _named_ticks(scale.labels)}
    values: Any = _packed(shading.values)
    shown = "%{z:.4~g}" if shading.on_grid else "%{marker.color:.4~g}"
    if scale.labels:  # the page looks up the name of each, to show on hover
        labels: Any = np.ma.array(np.nan_to_num(shading.values), int, mask=np.isnan(shading.values))
        values, shown = labels.tolist(), "%{text}"
        trace["meta"] = {"labels": [*map(_text, scale.labels)]}
    trace["hovertemplate"] = f"{POINT}: {shown}<extra></extra>"
    if not shading.on_grid:
        marker = colours | {"color": values, "cmin": scale.low, "cmax": scale.high, "size": 4.5}
        return trace | {"mode": "markers", "marker": marker}
    smooth = "fast" if min(shading.values.shape) >= SMOOTH_SIDE else False
    grid = {"type": "heatmap", "z": values, "zmin": scale.low, "zmax": scale.high, "zsmooth": smooth}
    return trace | colours | grid | {"hoverongaps": False}


def _stops(scale: Scale) -> list[Any]:
    if not scale.labels:
        return list(get_colorscale(scale.ramp))
    return [((i + end) / len(scale.colours), colour) for i, colour in enumerate(scale.colours) for end in (0, 1)]


def _arrow(arrow: Arrow) -> Json:
    (tail_x, tail_y), (x, y) = arrow.start, arrow.end
    ends = {"x": x, "y": y, "ax": tail_x, "ay": tail_y, "axref": "x", "ayref": "y"}
    return ends | {"text": "", "arrowhead": 2, "arrowwidth": arrow.width, "arrowcolor": arrow.colour}


def _note(note: Note) -> Json:
    patch = {"showarrow": False, "bgcolor": note.colour, "borderpad": 3}
    return {"x": note.x, "y": note.y, "text": _text(note.text)} | patch


def _text(text: str) -> str:
    return escape(text, quote=False).replace("\n", "<br>")


def _packed(values: ndarray) -> Json:
    """Grids are in single precision, which halves the page. Points keep double, to be zoomed into."""
    kind = "f4" if values.ndim > 1 else "f8"
    content = base64.b64encode(values.real.astype(f"<{kind}").tobytes()).decode()
    return {"dtype": kind, "bdata": content, "shape": ",".join(map(str, values.shape))}
