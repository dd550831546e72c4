"""A chart of complex values as a GIF, in which their phase goes once round."""

import io
import warnings
from dataclasses import replace

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from numpy import ndarray
from PIL import Image

from koopower.report.charts.records import Chart, Panel
from koopower.report.charts.still import drawn

FRAMES, FRAME_TIME = 12, 110  # milliseconds
MOST_PANELS = 4


def gif(chart: Chart) -> bytes | None:
    """Animate those panels that have complex values, or return None if there are none."""
    turning = [panel for panel in chart.panels if np.iscomplexobj(_values(panel))][:MOST_PANELS]
    if not turning:
        return None
    figure = drawn(replace(chart, panels=turning))
    canvas, frames = FigureCanvasAgg(figure), []
    for phase in np.exp(2j * np.pi * np.arange(FRAMES) / FRAMES):
        for axes, panel in zip(figure.axes, turning, strict=True):
            show = [*axes.images, *axes.collections][0].set_array if panel.shading else axes.lines[0].set_ydata
            show((_values(panel) * phase).real)
        frames.append(_frame(canvas))
    buffer = io.BytesIO()
    frames[0].save(buffer, "GIF", save_all=True, append_images=frames[1:], duration=FRAME_TIME, loop=0)
    return buffer.getvalue()


def _values(panel: Panel) -> ndarray:
    return panel.shading.values if panel.shading else panel.series[0].y


def _frame(canvas: FigureCanvasAgg) -> Image.Image:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        pixels, size = canvas.print_to_buffer()
    return Image.frombytes("RGBA", size, pixels).convert("RGB")
