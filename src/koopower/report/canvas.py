"""Figures without pyplot's global state, in which a user's names are never read as mathematics."""

import io
import warnings
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from koopower.model.modes import Verdict

VERDICT_COLOURS = {Verdict.RESOLVED: "#1a7f4b", Verdict.APPROXIMATE: "#d98400", Verdict.UNRESOLVED: "#c0392b"}
WIDTH, HEIGHT = 3.7, 2.9  # of one panel, in inches


def panels(rows: int = 1, columns: int = 1, width: float = WIDTH, height: float = HEIGHT) -> tuple[Figure, Any]:
    """Return a figure and its (rows, columns) axes. Margins are fixed, since automatic ones double the drawing time."""
    across, down = columns * (width + 0.9) + 0.15, rows * (height + 0.9)
    figure = Figure(figsize=(across, down), dpi=90)
    margins = {"left": 0.85 / across, "right": 1 - 0.2 / across, "bottom": 0.55 / down, "top": 1 - 0.35 / down}
    return figure, figure.subplots(
        rows, columns, squeeze=False, gridspec_kw=margins | {"wspace": 0.9 / width, "hspace": 0.9 / height}
    )


def label(axes: Any, title: str, x: str, y: str) -> None:
    for setter, text in ((axes.set_title, title), (axes.set_xlabel, x), (axes.set_ylabel, y)):
        setter(text if len(text) < 60 else text[:57] + "...", parse_math=False, fontsize=10)


def png(figure: Figure) -> bytes:
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis) if axis.get_scale() == "log"):
        low, high = axis.get_view_interval()
        axis.set_major_locator(
            LogLocator(subs=(1,) if high > 200 * low else (1, 2, 5) if high > 4 * low else range(1, 10), numticks=8)
        )
        axis.set_major_formatter("{x:g}")
        axis.set_minor_locator(NullLocator())
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(buffer, format="png", pil_kwargs={"compress_level": 3})
    return buffer.getvalue()
