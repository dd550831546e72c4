"""What a figure shows, as numbers and words. Nothing here knows how it is drawn."""

from dataclasses import dataclass, field
from enum import StrEnum

from numpy import ndarray

from koopower.report.charts.palette import BLUE, WHITE, Ramp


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
    BARS = "bars"  # from x = 0


@dataclass(frozen=True)
class Axis:
    """``ticks`` names the places 0, 1, 2, … of an axis of categories. ``whole`` keeps ticks to whole numbers."""

    name: str = ""
    log: bool = False
    limits: tuple[float, float] | None = None
    ticks: list[str] = field(default_factory=list)
    whole: bool = False
    hidden: bool = False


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
    def legend(self) -> list[str]:
        marks: list[Series | Band] = [*self.series, *self.bands]
        return [mark.name for mark in marks if mark.name]


@dataclass(frozen=True, eq=False)
class Chart:
    """Panels on a grid of two columns, or across both if ``wide``. ``height`` is in widths of a column."""

    panels: list[Panel]
    wide: bool = False
    height: float = 0.75
