"""Charts of a field's Koopman modes: their shapes, their amplitudes, and their shares."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
from numpy import ndarray

from koopower.data.schema import Schema
from koopower.formats.legend import Variable
from koopower.model.modes import ShownMode, shown_modes
from koopower.model.parts import ModelParts, state_modes
from koopower.phrases import Unit, hertz_for, singular
from koopower.report.chart import GREY, Axis, Chart, Panel, Ramp, Scale, Series, Shading, Style, colour_reach
from koopower.report.curves import by_verdict
from koopower.spectrum.modes import whole_share

MOST_SHAPES = 6
MOST_NAMED = 6  # columns whose names fit under a panel
MOST_PIXELS = 400  # along a side
HEIGHT_RANGE = 0.35, 0.75  # the least and the most of a panel


def is_field(schema: Schema) -> bool:
    return (schema.layout.is_field or schema.basis is not None) and not any(schema.periods)


def spatial_modes(parts: ModelParts) -> Chart | None:
    """The real parts of the leading modes."""
    shapes = islice(_shapes(parts), MOST_SHAPES)
    return _chart([_panel(*shape, parts.schema, signed=True) for shape in shapes])


def amplitudes(parts: ModelParts) -> Chart | None:
    """Those of the leading modes that oscillate."""
    shapes = (shape for shape in islice(_shapes(parts), MOST_SHAPES) if np.iscomplexobj(shape[-1]))
    return _chart([_panel(*shape, parts.schema, signed=False) for shape in shapes])


def shares(parts: ModelParts) -> Chart | None:
    """A conjugate pair is one stem, with the share of both."""
    modes, data_unit = [shown.mode for shown in _by_share(parts)], parts.schema.time_unit
    if not modes:
        return None
    periods = np.array([mode.oscillation_period or np.inf for mode in modes])
    unit = hertz_for(periods.min(), data_unit) or Unit(f"cycles per {singular(data_unit)}")
    frequencies, heights = unit.factor / periods, 100 * np.array([*map(whole_share, modes)])

    feet, gaps = np.full(len(modes), heights.min() / 2), np.full(len(modes), np.nan)
    stems = Series(frequencies.repeat(3), np.column_stack([feet, heights, gaps]).ravel(), Style.THIN, GREY)
    series = [stems, *by_verdict(modes, frequencies, heights)]
    axes = Axis(f"frequency ({unit.name})"), Axis("share of the variance (%)", log=True)
    return Chart([Panel("Share against frequency", *axes, series=series)])


def _by_share(parts: ModelParts) -> list[ShownMode]:
    rows = [shown for shown in shown_modes(parts.modes, parts.schema.time_unit)[1:] if shown.mode.share]
    return sorted(rows, key=lambda shown: (not shown.mode.trusted, -whole_share(shown.mode)))


def _shapes(parts: ModelParts) -> Iterator[tuple[str, str, ndarray]]:
    """Yield the title, the quantity and the values of each channel of each mode. They are complex if it oscillates."""
    schema, grid = parts.schema, parts.schema.layout
    if len(schema.given.columns) == 1 or any(schema.periods):
        return
    for shown in _by_share(parts):
        channels = grid.picture(state_modes(parts, [shown.number])[0]) * (2 if shown.mode.eigenvalue.imag else 1)
        channels = channels.astype(np.complex64) if shown.mode.oscillates else channels.real.astype(np.float32)
        for i, values in enumerate(channels):
            if grid.legend and len(grid.legend.quantities) == len(channels):
                yield shown.title, grid.legend.quantities[i].label, values
            else:
                yield shown.title, f"channel {i}" if len(channels) > 1 else "", values


def _panel(title: str, quantity: str, values: ndarray, schema: Schema, signed: bool) -> Panel:
    values, axes = _plane(values if signed else np.abs(values), schema)
    high = colour_reach(values)
    low = -high if signed else 0.0
    across, x = axes[-1]
    if values.ndim == 2:
        upright, y = axes[0]
        scale = Scale(low, high, Ramp.SIGNED if signed else Ramp.SIZE, quantity)
        return Panel(title, across, upright, Shading(x, y, values, scale))
    style = Style.LINE
    if schema.grid is None and len(values) <= MOST_NAMED:  # a few sensors
        across, style = Axis(ticks=schema.given.columns, limits=(-0.5, len(values) - 0.5)), Style.JOINED
    return Panel(title, across, Axis(quantity, limits=(1.1 * low, 1.1 * high)), series=[Series(x, values, style)])


def _plane(values: ndarray, schema: Schema) -> tuple[ndarray, list[tuple[Axis, ndarray]]]:
    """Return the values along the last two axes that have any length, thinned, and those axes with their coordinates.

    A field of three dimensions shows its middle slice.
    """
    named = schema.layout.legend.axes if schema.layout.legend else []
    shown = [i for i, size in enumerate(values.shape) if size > 1][-2:]
    place: list[int | slice] = [size // 2 for size in values.shape]
    axes = []
    for i in shown:
        variable = named[i] if named else Variable(f"point along side {i + 1}")
        place[i] = slice(None, None, math.ceil(values.shape[i] / MOST_PIXELS))
        axes.append((Axis(variable.label), np.array(variable.values or range(values.shape[i]))[place[i]]))
    return values[tuple(place)], axes


def _chart(panels: list[Panel]) -> Chart | None:
    """Its height keeps the cells of a grid about square."""
    if not panels:
        return None
    values = panels[0].values
    proportion = len(values) / values.shape[-1] if values.ndim > 1 else 0.5
    return Chart(panels, height=float(np.clip(0.8 * proportion, *HEIGHT_RANGE)))
