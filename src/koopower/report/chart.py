"""What a figure shows, as numbers and words, and its file ``charts.npz``. Nothing here knows how it is drawn."""

import io
import json
import zipfile
import zlib
from dataclasses import asdict, dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from koopower.files import check_version, damaged, decoded, write_atomically
from koopower.phrases import time_unit_for

# The colours are Okabe and Ito's, which stay distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, VERMILION = "#0072b2", "#e69f00", "#009e73", "#d55e00"
PURPLE, SKY, YELLOW = "#cc79a7", "#56b4e9", "#f0e442"
INK, GREY, PALE, WHITE = "#1d2329", "#7d8791", "#c4cad1", "#ffffff"
SERIES = (BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, YELLOW, GREY)
OUTLYING = 0.998  # the quantile of the values at which a ramp ends

MOST_PANELS = 4  # two rows of two, which can be taken in at a glance

FORMAT_VERSION = 1
OUTLINE = "outline"  # the entry that has all but the arrays, as JSON, with {"array": name} in the place of each


class Ramp(StrEnum):
    """The colours of values with a sign, of sizes, of residuals and of phases, by their names in matplotlib."""

    SIGNED = "RdBu_r"
    SIZE = "viridis"
    RESIDUAL = "Blues_r"
    PHASE = "twilight"


def series_colour(number: int) -> str:
    return SERIES[number % len(SERIES)]


def set_colour(label: int) -> str:
    """Sets are painted as areas, so the lighter colours come first."""
    colours = (SKY, ORANGE, GREEN, PURPLE, YELLOW, BLUE, VERMILION, GREY)
    return colours[label % len(colours)]


def colour_reach(values: ndarray) -> float:
    """Return the size at which a ramp should end, so that a few outliers do not use up its colours."""
    return float(np.nanquantile(np.abs(values), OUTLYING)) or 1.0


class Style(StrEnum):
    LINE = "line"
    THIN = "thin"
    DASHED = "dashed"
    DOTTED = "dotted"
    STAIRS = "stairs"  # each value holds until the next x
    JOINED = "joined"  # dots on a line
    SPECKS = "specks"  # for thousands of points
    DOTS = "dots"
    DISCS = "discs"
    DIAMONDS = "diamonds"
    CROSSES = "crosses"
    STARS = "stars"
    RINGS = "rings"  # around other marks
    BARS = "bars"  # from x = 0


class Pen(NamedTuple):
    """The ``width`` of a line and the ``size`` of its markers, in points, and their shapes as matplotlib names them."""

    width: float = 0
    dash: str = "-"
    size: float = 0
    marker: str = "o"
    rim: str = "none"


PENS = {
    Style.LINE: Pen(2),
    Style.THIN: Pen(0.9),
    Style.DASHED: Pen(1.3, "--"),
    Style.DOTTED: Pen(1.3, ":"),
    Style.STAIRS: Pen(1.5),
    Style.JOINED: Pen(1.3, size=3.5),
    Style.SPECKS: Pen(size=2.2),
    Style.DOTS: Pen(size=4.5),
    Style.DISCS: Pen(size=8.5, rim=WHITE),
    Style.DIAMONDS: Pen(size=7, marker="D", rim=WHITE),
    Style.CROSSES: Pen(size=9, marker="X", rim=WHITE),
    Style.STARS: Pen(size=12, marker="*", rim=INK),
    Style.RINGS: Pen(size=9, rim=INK),
}


@dataclass(frozen=True)
class Axis:
    """``ticks`` names the places 0, 1, 2, … of an axis of categories. ``whole`` keeps ticks to whole numbers."""

    name: str = ""
    log: bool = False
    limits: tuple[float, float] | None = None
    ticks: list[str] = field(default_factory=list)
    whole: bool = False
    hidden: bool = False


def time_axis(name: str, times: ArrayLike, data_unit: str) -> tuple[ndarray, Axis]:
    """Return times in the unit that suits the middle of their span, and an axis that names it."""
    unit = time_unit_for(np.ptp(np.append(times, 0)) / 2, data_unit)
    return np.multiply(times, unit.factor), Axis(unit.label(name))


@dataclass(frozen=True, eq=False)
class Series:
    """(n,) points, which a ``name`` puts in the legend. Of complex values, the real part is shown."""

    x: ndarray
    y: ndarray
    style: Style = Style.LINE
    colour: str = BLUE
    name: str = ""


@dataclass(frozen=True, eq=False)
class Band:
    x: ndarray
    low: ndarray
    high: ndarray
    colour: str = BLUE
    name: str = ""


@dataclass(frozen=True)
class Scale:
    """Values from ``low`` to ``high`` as the colours of a ``ramp``; or labels 0, 1, 2, … as named ``colours``."""

    low: float
    high: float
    ramp: Ramp = Ramp.SIGNED
    name: str = ""
    labels: list[str] = field(default_factory=list)
    colours: list[str] = field(default_factory=list)

    @classmethod
    def of_labels(cls, colours: dict[str, str]) -> "Scale":
        return cls(-0.5, len(colours) - 0.5, labels=list(colours), colours=list(colours.values()))


@dataclass(frozen=True, eq=False)
class Shading:
    """Values as colours: (len(y), len(x)) on a grid, or (n,) at points. NaN is blank; the real part is shown."""

    x: ndarray
    y: ndarray
    values: ndarray
    scale: Scale

    @property
    def on_grid(self) -> bool:
        return self.values.ndim == 2


@dataclass(frozen=True)
class Note:
    """Text at a point, on a patch of colour."""

    x: float
    y: float
    text: str
    colour: str = WHITE


@dataclass(frozen=True)
class Arrow:
    start: tuple[float, float]
    end: tuple[float, float]
    width: float
    colour: str


@dataclass(frozen=True, eq=False)
class Panel:
    """One pair of axes. Its marks are drawn in the order of these fields. ``square`` gives x and y one scale."""

    title: str
    x: Axis
    y: Axis
    shading: Shading | None = None
    bands: list[Band] = field(default_factory=list)
    series: list[Series] = field(default_factory=list)
    arrows: list[Arrow] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    square: bool = False

    @property
    def values(self) -> ndarray:
        """Those of its shading, or else of its first series."""
        return self.shading.values if self.shading else self.series[0].y


@dataclass(frozen=True, eq=False)
class Chart:
    """Panels on a grid of two columns, or across both if ``wide``. ``height`` is in widths of a column."""

    panels: list[Panel]
    wide: bool = False
    height: float = 0.75

    @property
    def is_narrow(self) -> bool:
        """Whether it takes only one of the two columns."""
        return len(self.panels) == 1 and not self.wide

    def legend(self, number: int) -> list[str]:
        """Return the names in the legend of a panel. Wide panels share that of the first."""
        marks: list[Series | Band] = [*self.panels[number].series, *self.panels[number].bands]
        return [] if self.wide and number else [mark.name for mark in marks if mark.name]


def write_charts(path: Path, charts: dict[str, Chart]) -> None:
    arrays: dict[str, Any] = {}

    def set_aside(values: ndarray | np.generic) -> Any:
        if isinstance(values, np.generic):
            return values.item()
        arrays[name := f"array_{len(arrays)}"] = values
        return {"array": name}

    outline = {"format_version": FORMAT_VERSION, "charts": {name: asdict(chart) for name, chart in charts.items()}}
    arrays[OUTLINE] = np.frombuffer(json.dumps(outline, default=set_aside).encode(), np.uint8)
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    write_atomically(path, buffer.getvalue())


def read_charts(path: Path) -> dict[str, Chart]:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            text = arrays[OUTLINE].tobytes()
            outline = json.loads(text, object_hook=lambda one: arrays[one["array"]] if "array" in one else one)
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile, zlib.error):
        raise damaged(path, "its arrays cannot be read") from None
    check_version(path, outline, FORMAT_VERSION)
    try:
        return {name: decoded(Chart, chart) for name, chart in dict(outline["charts"]).items()}
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from None
