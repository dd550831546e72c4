"""Charts of a field's Koopman modes: their shapes, their amplitudes, and their shares."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from koopower.data.schema import Schema
from koopower.formats.legend import Variable
from koopower.model.modes import ShownMode
from koopower.model.parts import ModelParts, state_modes
from koopower.phrases import Unit, hertz_for, singular
from koopower.report.chart import (
    GREY,
    NAME_LETTERS,
    Axis,
    Chart,
    Panel,
    Ramp,
    Scale,
    Series,
    Shading,
    Style,
    colour_reach,
)
from koopower.report.curves import by_verdict
from koopower.spectrum.modes import partners, whole_share

MOST_SHAPES = 6
MOST_NAMED = 6  # columns whose names fit under a panel
MOST_PIXELS = 400  # along a side
HEIGHT_RANGE = 0.35, 0.75  # the least and the most of a panel


@dataclass(frozen=True)
class _Shape:
    """One channel of a mode: ``values`` along one or two ``axes``, which are complex if the mode oscillates.

    The values of a few sensors have the names of their ``columns``.
    """

    title: str
    quantity: str
    values: ndarray
    axes: list[Variable]
    columns: list[str]

    @property
    def height(self) -> float:
        """That which keeps the cells of a grid about square."""
        proportion = len(self.values) / self.values.shape[-1] if self.values.ndim > 1 else 0.5
        return float(np.clip(0.8 * proportion, *HEIGHT_RANGE))

    def panel(self, signed: bool) -> Panel:
        values = self.values if signed else np.abs(self.values)
        high = colour_reach(values)
        low, across = -high if signed else 0.0, self.axes[-1]
        if values.ndim == 1:
            upright = Axis(self.quantity, limits=(1.1 * low, 1.1 * high))
            if self.columns:
                named = Axis(ticks=self.columns, limits=(-0.5, len(values) - 0.5))
                return Panel(self.title, named, upright, series=[Series(np.arange(len(values)), values, Style.JOINED)])
            return Panel(self.title, Axis(across.label), upright, series=[Series(np.array(across.values), values)])
        down, scale = self.axes[0], Scale(low, high, Ramp.SIGNED if signed else Ramp.SIZE, self.quantity)
        shading = Shading(np.array(across.values), np.array(down.values), values, scale)
        return Panel(self.title, Axis(across.label), Axis(down.label), shading)


def is_field(schema: Schema) -> bool:
    return (schema.layout.is_field or schema.basis is not None) and not any(schema.periods)


def spatial_modes(parts: ModelParts) -> Chart | None:
    """The real parts of the leading modes."""
    return _chart(_shapes(parts), signed=True)


def amplitudes(parts: ModelParts) -> Chart | None:
    """Those of the leading modes that oscillate."""
    return _chart([shape for shape in _shapes(parts) if np.iscomplexobj(shape.values)], signed=False)


def shares(parts: ModelParts) -> Chart | None:
    """A conjugate pair is one stem, with the share of both."""
    if not (numbers := _by_share(parts)):
        return None
    modes, data_unit = [parts.modes[j] for j in numbers], parts.schema.time_unit
    periods = np.array([mode.oscillation_period or np.inf for mode in modes])
    unit = hertz_for(periods.min(), data_unit) or Unit(f"cycles per {singular(data_unit)}")
    frequencies, heights = unit.factor / periods, 100 * np.array([*map(whole_share, modes)])

    feet, gaps = np.full(len(modes), heights.min() / 2), np.full(len(modes), np.nan)
    stems = Series(frequencies.repeat(3), np.column_stack([feet, heights, gaps]).ravel(), Style.THIN, GREY)
    series = [stems, *by_verdict(modes, frequencies, heights)]
    axes = Axis(f"frequency ({unit.name})"), Axis("share of the variance (%)", log=True)
    return Chart([Panel("Share against frequency", *axes, series=series)])


def _chart(shapes: list[_Shape], signed: bool) -> Chart | None:
    return Chart([shape.panel(signed) for shape in shapes], height=shapes[0].height) if shapes else None


def _by_share(parts: ModelParts) -> list[int]:
    numbers = [j for j in np.flatnonzero(~partners(parts.eigenvalues))[1:].tolist() if parts.modes[j].share]
    return sorted(numbers, key=lambda j: (not parts.modes[j].trusted, -whole_share(parts.modes[j])))


def _shapes(parts: ModelParts) -> list[_Shape]:
    """Return each channel of the leading modes. A field of three dimensions shows its middle slice."""
    schema, columns = parts.schema, parts.schema.given.columns
    if len(columns) == 1 or any(schema.periods):
        return []
    names = [name[:NAME_LETTERS] for name in columns] if schema.grid is None and len(columns) <= MOST_NAMED else []
    grid, found = schema.layout, []
    for j in _by_share(parts)[:MOST_SHAPES]:
        mode = parts.modes[j]
        title = ShownMode(j, mode, False, schema.time_unit).title
        channels = grid.picture(state_modes(parts, [j])[0]) * (2 if mode.eigenvalue.imag else 1)
        channels = channels.astype(np.complex64) if mode.oscillates else channels.real.astype(np.float32)
        for values, quantity in zip(channels, _quantities(schema, len(channels)), strict=True):
            plane, axes = _plane(values, grid.legend.axes if grid.legend else [])
            found.append(_Shape(title, quantity, plane, axes, names))
    return found[:MOST_SHAPES]


def _quantities(schema: Schema, count: int) -> list[str]:
    legend = schema.layout.legend
    if legend and len(legend.quantities) == count:
        return [quantity.label for quantity in legend.quantities]
    return [f"channel {i}" for i in range(count)] if count > 1 else [""]


def _plane(values: ndarray, named: list[Variable]) -> tuple[ndarray, list[Variable]]:
    """Return the values along the last two axes that have any length, thinned, and the coordinates of those."""
    shown = [i for i, size in enumerate(values.shape) if size > 1][-2:]
    thinned = [slice(None, None, -(-size // MOST_PIXELS)) for size in values.shape]
    place = tuple(thinned[i] if i in shown else size // 2 for i, size in enumerate(values.shape))
    named = named or [Variable(f"point along side {i + 1}") for i in range(values.ndim)]
    coordinates = ((named[i].values or range(values.shape[i]))[thinned[i]] for i in shown)
    return values[place], [replace(named[i], values=[*one]) for i, one in zip(shown, coordinates, strict=True)]
