"""A chart as a matplotlib figure, a PNG or a GIF. A user's names are never read as mathematics."""

import io
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.axis import Axis as MatplotlibAxis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from numpy import ndarray
from PIL import Image

from koopower.report.chart import (
    GREY,
    INK,
    MOST_PANELS,
    MOST_TICKS,
    WHITE,
    Axis,
    Chart,
    Panel,
    Series,
    Shading,
    Style,
    logarithmic_ticks,
)

# In inches. The margins are fixed, since automatic ones double the drawing time.
COLUMN, LEFT, RIGHT, BELOW, ABOVE, COLOUR_BAR, LEGEND_ROW = 5.2, 0.85, 0.25, 0.6, 0.4, 0.85, 0.22
BAR_WIDTH, BAR_GAP, LETTER = 0.12, 0.08, 0.068
DPI = 110
LEGEND_KEY = 6  # the letters that the key of an entry is as wide as
MOST_LETTERS = 56
LOOK: dict[Any, Any] = {
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), INK),
    **dict.fromkeys(("xtick.color", "ytick.color"), GREY),
}
IMAGE: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation_stage": "rgba"}
MARK = {"linestyle": "", "markeredgecolor": WHITE, "markeredgewidth": 0.7}
STYLES: dict[Style, dict[str, Any]] = {
    Style.LINE: {"linewidth": 2},
    Style.THIN: {"linewidth": 0.9},
    Style.DASHED: {"linestyle": "--", "linewidth": 1.3},
    Style.DOTTED: {"linestyle": ":", "linewidth": 1.3},
    Style.STAIRS: {"drawstyle": "steps-post"},
    Style.JOINED: {"marker": "o", "markersize": 3.5, "linewidth": 1.3},
    Style.SPECKS: {"linestyle": "", "marker": "o", "markersize": 2.2, "markeredgewidth": 0},
    Style.DOTS: {"linestyle": "", "marker": "o", "markersize": 4},
    Style.DISCS: MARK | {"marker": "o", "markersize": 8.5},
    Style.DIAMONDS: MARK | {"marker": "D", "markersize": 7},
    Style.CROSSES: MARK | {"marker": "X", "markersize": 9},
    Style.STARS: MARK | {"marker": "*", "markersize": 14, "markeredgecolor": INK},
}

FRAMES, FRAME_TIME = 12, 110  # milliseconds


def drawn(chart: Chart, new_figure: Callable[..., Figure] = Figure) -> Figure:
    """Return the chart as a figure. By default that is unknown to pyplot, and so free of its global state."""
    across = 1 if chart.wide else min(len(chart.panels), 2)
    rows = [chart.panels[i : i + across] for i in range(0, len(chart.panels), across)]
    cell = COLUMN * (1 + chart.wide)
    inner = cell - LEFT - RIGHT - COLOUR_BAR * any(panel.shading for panel in chart.panels)
    tall = chart.height * (COLUMN - LEFT - RIGHT)
    heights = [BELOW + tall + _headroom(row, inner) for row in rows]
    size = np.array([across * cell, sum(heights)])

    with rc_context(LOOK):
        figure = new_figure(figsize=tuple(size), dpi=DPI)
        for row, bottom in zip(rows, size[1] - np.cumsum(heights), strict=True):
            for column, panel in enumerate(row):
                place = np.array([column * cell + LEFT, bottom + BELOW, inner, tall]) / np.tile(size, 2)
                _draw_panel(figure.add_axes(tuple(place)), panel, inner)
    return figure


def png(chart: Chart) -> bytes:
    buffer = io.BytesIO()
    with _any_script(), rc_context(LOOK):
        drawn(chart).savefig(buffer, format="png", pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


@contextmanager
def _any_script() -> Iterator[None]:
    """A user's name in a script that the font lacks is drawn as boxes, and needs no warning."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        yield


def _headroom(row: list[Panel], width: float) -> float:
    legends = max(_legend_shape(panel, width)[0] for panel in row)
    return (ABOVE if any(panel.title for panel in row) else ABOVE / 3) + LEGEND_ROW * legends


def _legend_shape(panel: Panel, width: float) -> tuple[int, int]:
    """Return the rows and the columns of a legend that is at most so many inches wide."""
    entries = [LETTER * (len(name) + LEGEND_KEY) for name in panel.legend]
    fitting = len(entries) if sum(entries) <= width else int(width / max(entries))
    columns = max(fitting, 1)
    return math.ceil(len(entries) / columns), columns


def _draw_panel(axes: Axes, panel: Panel, width: float) -> None:
    if panel.shading:
        _shade(axes, panel.shading, width)
    for band in panel.bands:
        axes.fill_between(band.x, band.low, band.high, color=band.colour, alpha=0.2, linewidth=0, label=band.name)
    for series in panel.series:
        _draw_series(axes, series)
    _annotate(axes, panel)
    _arrange(axes, panel)

    # The legend lies above the axes, where its keys cannot pass for data.
    rows, columns = _legend_shape(panel, width)
    if rows:
        spacing = {"borderaxespad": 0.2, "borderpad": 0, "columnspacing": 1.2, "handletextpad": 0.4}
        axes.legend(ncols=columns, loc="lower left", bbox_to_anchor=(0, 1), fontsize=8.5, **spacing)
    axes.set_title(_short(panel.title), loc="left", y=1, pad=7 + 72 * LEGEND_ROW * rows)


def _draw_series(axes: Axes, series: Series) -> None:
    if series.style == Style.BARS:
        axes.barh(series.y, series.x, color=series.colour, label=series.name)
    else:
        axes.plot(series.x, series.y.real, color=series.colour, label=series.name, **STYLES[series.style])


def _shade(axes: Axes, shading: Shading, width: float) -> None:
    scale, x, y, values = shading.scale, shading.x, shading.y, shading.values.real
    ramp = ListedColormap(scale.colours) if scale.labels else str(scale.ramp)
    colours: dict[str, Any] = {"cmap": ramp, "vmin": scale.low, "vmax": scale.high}
    shaded: Any
    if not shading.on_grid:
        shaded = axes.scatter(x, y, c=values, s=np.clip(8000 / len(x), 6, 25), linewidths=0, **colours)
    elif _is_even(x) and _is_even(y):  # an image is drawn many times as fast as a mesh
        extent = *_outer_edges(x), *_outer_edges(y)
        shaded = axes.imshow(values, extent=extent, **IMAGE, **colours)
    else:
        shaded = axes.pcolormesh(x, y, values, **colours)

    bar = axes.figure.colorbar(shaded, cax=axes.inset_axes((1 + BAR_GAP / width, 0, BAR_WIDTH / width, 1)))
    bar.outline.set_visible(False)
    bar.set_label(_short(scale.name))
    if scale.labels:
        bar.set_ticks(range(len(scale.labels)), labels=scale.labels)


def _is_even(coordinates: ndarray) -> bool:
    steps = np.diff(coordinates)
    return len(steps) > 0 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)


def _outer_edges(centres: ndarray) -> tuple[float, float]:
    half = (centres[1] - centres[0]) / 2
    return centres[0] - half, centres[-1] + half


def _annotate(axes: Axes, panel: Panel) -> None:
    for arrow in panel.arrows:
        shaft = {"arrowstyle": "-|>", "linewidth": arrow.width, "color": arrow.colour}
        axes.annotate("", arrow.end, arrow.start, arrowprops=shaft)
    for note in panel.notes:
        patch = {"boxstyle": "round,pad=0.3", "facecolor": note.colour, "linewidth": 0, "alpha": 0.9}
        axes.text(note.x, note.y, note.text, ha="center", va="center", bbox=patch)


def _arrange(axes: Axes, panel: Panel) -> None:
    axes.set(xscale="log" if panel.x.log else "linear", yscale="log" if panel.y.log else "linear")
    axes.set(xlim=panel.x.limits or axes.get_xlim(), ylim=panel.y.limits or axes.get_ylim())
    _mark(axes.xaxis, panel.x)
    _mark(axes.yaxis, panel.y)
    if panel.square:
        axes.set_aspect("equal", anchor="W")
    if panel.x.hidden:
        axes.set_axis_off()


def _mark(target: MatplotlibAxis, axis: Axis) -> None:
    target.set_label_text(_short(axis.name))
    if axis.ticks:
        target.set_ticks(range(len(axis.ticks)), axis.ticks, fontsize=8)
    elif axis.log:
        low, high = target.get_view_interval()
        target.set_major_locator(LogLocator(subs=logarithmic_ticks(high / low), numticks=MOST_TICKS + 1))
        target.set_major_formatter("{x:g}")
        target.set_minor_locator(NullLocator())
    else:
        fewest = 1 if axis.whole else 3
        target.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=axis.whole, min_n_ticks=fewest))


def _short(text: str) -> str:
    return text if len(text) <= MOST_LETTERS else f"{text[: MOST_LETTERS - 1]}…"


def gif(chart: Chart) -> bytes | None:
    """Turn the phase of those panels that have complex values once round, or return None if there are none."""
    turning = [panel for panel in chart.panels if np.iscomplexobj(_values(panel))][:MOST_PANELS]
    if not turning:
        return None
    figure = drawn(replace(chart, panels=turning))
    canvas, frames = FigureCanvasAgg(figure), []
    for phase in np.exp(2j * np.pi * np.arange(FRAMES) / FRAMES):
        for axes, panel in zip(figure.axes, turning, strict=True):
            show = [*axes.images, *axes.collections][0].set_array if panel.shading else axes.lines[0].set_ydata
            show((_values(panel) * phase).real)
        with _any_script():
            pixels, size = canvas.print_to_buffer()
        frames.append(Image.frombytes("RGBA", size, pixels).convert("RGB"))
    buffer = io.BytesIO()
    frames[0].save(buffer, "GIF", save_all=True, append_images=frames[1:], duration=FRAME_TIME, loop=0)
    return buffer.getvalue()


def _values(panel: Panel) -> ndarray:
    return panel.shading.values if panel.shading else panel.series[0].y
