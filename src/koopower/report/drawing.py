"""A chart as a matplotlib figure, a PNG, a PDF or a GIF. A user's names are never read as mathematics."""

import io
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis as MatplotlibAxis
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from numpy import ndarray
from PIL import Image

from koopower.report.chart import GREY, INK, MOST_PANELS, PENS, Axis, Chart, Panel, Series, Shading, Style

COLUMN, LABELS = 5.2, 0.5  # inches: the width of a panel, and what its title and ticks add to its height
MOST_LETTERS = 56  # of a title or a label; a tick gets a third of that
FRAMES, FRAME_TIME = 12, 110  # milliseconds
LOOK: dict[Any, Any] = {
    "figure.dpi": 110,
    "figure.constrained_layout.w_pad": 0.15,
    "figure.constrained_layout.h_pad": 0.1,
    "text.parse_math": False,
    "pdf.fonttype": 42,  # TrueType, since publishers refuse matplotlib's Type 3
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,  # or moduli near 1 would read as near 0
    "legend.frameon": False,
    "legend.columnspacing": 1,
    "legend.handletextpad": 0.4,
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), INK),
    **dict.fromkeys(("xtick.color", "ytick.color"), GREY),
}


@rc_context(LOOK)
def drawn(chart: Chart, new_figure: Callable[..., Figure] = Figure) -> Figure:
    """Return the chart as a figure. By default that is unknown to pyplot, and so free of its global state."""
    columns = 1 if chart.wide or chart.is_narrow else 2
    rows = math.ceil(len(chart.panels) / columns)
    size = COLUMN * (1 if chart.is_narrow else 2), rows * (COLUMN * chart.height + LABELS)
    figure = new_figure(figsize=size, layout="constrained")
    for i, panel in enumerate(chart.panels):
        axes = figure.add_subplot(rows, columns, i + 1)
        _draw_panel(axes, panel)
        _head(axes, panel.title, chart.legend(i))
    return figure


def png(chart: Chart) -> bytes:
    return _saved(drawn(chart), "png", pil_kwargs={"compress_level": 6})


def pdf(chart: Chart) -> bytes:
    return _saved(drawn(chart), "pdf", metadata={"Creator": "koopower", "CreationDate": None})


def gif(chart: Chart) -> bytes | None:
    """Turn the phase of those panels that have complex values once round, or return None if there are none."""
    turning = [panel for panel in chart.panels if np.iscomplexobj(panel.values)][:MOST_PANELS]
    if not turning:
        return None
    figure, frames = drawn(replace(chart, panels=turning)), []
    for phase in np.exp(2j * np.pi * np.arange(FRAMES) / FRAMES):
        for axes, panel in zip(figure.axes, turning, strict=True):
            show = [*axes.images, *axes.collections][0].set_array if panel.shading else axes.lines[0].set_ydata
            show((panel.values * phase).real)
        frames.append(Image.open(io.BytesIO(_saved(figure, "tiff"))).convert("RGB"))
        figure.set_layout_engine(None)  # the first frame has placed the panels
    buffer = io.BytesIO()
    frames[0].save(buffer, "GIF", save_all=True, append_images=frames[1:], duration=FRAME_TIME, loop=0)
    return buffer.getvalue()


@rc_context(LOOK)
def _saved(figure: Figure, kind: str, **options: Any) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks is drawn as boxes
        figure.savefig(buffer, format=kind, **options)
    return buffer.getvalue()


def _draw_panel(axes: Axes, panel: Panel) -> None:
    if panel.shading:
        _shade(axes, panel.shading)
    for band in panel.bands:
        axes.fill_between(band.x, band.low, band.high, color=band.colour, alpha=0.2, linewidth=0, label=band.name)
    for series in panel.series:
        _draw_series(axes, series)
    for arrow in panel.arrows:
        shaft = {"arrowstyle": "-|>", "linewidth": arrow.width, "color": arrow.colour}
        axes.annotate("", arrow.end, arrow.start, arrowprops=shaft)
    for note in panel.notes:
        patch = {"boxstyle": "round", "facecolor": note.colour, "linewidth": 0, "alpha": 0.9}
        axes.text(note.x, note.y, note.text, ha="center", va="center", bbox=patch)

    axes.set(xscale="log" if panel.x.log else "linear", yscale="log" if panel.y.log else "linear")
    axes.set(xlim=panel.x.limits or axes.get_xlim(), ylim=panel.y.limits or axes.get_ylim())
    axes.set_aspect("equal" if panel.square else "auto")
    axes.axis(not panel.x.hidden)
    _label(axes.xaxis, panel.x)
    _label(axes.yaxis, panel.y)


def _head(axes: Axes, title: str, legend: list[str]) -> None:
    """The legend lies between the title and the axes, where its keys cannot pass for data."""
    rows = 0
    if legend:
        columns = max(MOST_LETTERS // (3 + max(map(len, legend))), 1)  # a key is as wide as three letters
        rows = math.ceil(len(legend) / columns)
        axes.legend(ncols=columns, loc="lower left", bbox_to_anchor=(0, 1), borderpad=0, handlelength=1.5)
    axes.set_title(_short(title, MOST_LETTERS), loc="left", y=1, pad=7 + 15 * rows)


def _draw_series(axes: Axes, series: Series) -> None:
    if series.style == Style.BARS:
        axes.barh(series.y, series.x, color=series.colour)
        return
    pen = PENS[series.style]
    (line,) = axes.plot(series.x, series.y.real, color=series.colour, label=series.name)
    line.set(linewidth=pen.width, linestyle=pen.dash, marker=pen.marker, markersize=pen.size, markeredgecolor=pen.rim)
    if series.style == Style.STAIRS:
        line.set_drawstyle("steps-post")


def _shade(axes: Axes, shading: Shading) -> None:
    scale, x, y, values = shading.scale, shading.x, shading.y, shading.values.real
    ramp = ListedColormap(scale.colours) if scale.labels else str(scale.ramp)
    colours: dict[str, Any] = {"cmap": ramp, "vmin": scale.low, "vmax": scale.high}
    shaded: Any
    if not shading.on_grid:
        shaded = axes.scatter(x, y, c=values, s=np.clip(8000 / len(x), 6, 25), linewidths=0, **colours)
    elif _is_even(x) and _is_even(y):  # an image is drawn many times as fast as a mesh
        extent = *_outer_edges(x), *_outer_edges(y)
        shaded = axes.imshow(values, extent=extent, origin="lower", interpolation_stage="rgba", **colours)
    else:
        shaded = axes.pcolormesh(x, y, values, **colours)

    beside = axes.inset_axes((1.02, 0, 0.035, 1))  # so that the figure's own axes are just its panels
    bar = axes.figure.colorbar(shaded, cax=beside, label=_short(scale.name, MOST_LETTERS))
    bar.outline.set_visible(False)
    if scale.labels:
        bar.set_ticks(range(len(scale.labels)), labels=scale.labels)


def _is_even(coordinates: ndarray) -> bool:
    steps = np.diff(coordinates)
    return len(steps) > 0 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)


def _outer_edges(centres: ndarray) -> tuple[float, float]:
    half = (centres[1] - centres[0]) / 2
    return centres[0] - half, centres[-1] + half


def _label(target: MatplotlibAxis, axis: Axis) -> None:
    target.set_label_text(_short(axis.name, MOST_LETTERS))
    if axis.ticks:
        target.set_ticks(range(len(axis.ticks)), [_short(name, MOST_LETTERS // 3) for name in axis.ticks])
    elif axis.log:  # matplotlib's own labels are mathematics
        low, high = target.get_view_interval()
        target.set_major_locator(ticker.LogLocator(subs=(1,) if high > 200 * low else (1, 2, 5)))
        target.set_major_formatter("{x:g}")
        target.set_minor_locator(ticker.NullLocator())
    else:
        target.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=axis.whole, min_n_ticks=1))


def _short(text: str, most: int) -> str:
    """Leave out the middle, since names and paths may differ at either end."""
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-most // 2 :]}"
