"""Figures of a field's Koopman modes: their shapes, their motion, and their shares."""

import io
from dataclasses import dataclass, replace

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy import ndarray
from PIL import Image

from koopower.data.dataset import Schema
from koopower.formats.legend import Variable
from koopower.model.expansions import state_modes
from koopower.model.modes import Mode, partners
from koopower.model.parts import ModelParts
from koopower.report.canvas import VERDICT_COLOURS, label, panels
from koopower.report.tables import number

MOST_PANELS, MOST_ANIMATED = 6, 3
MOST_PIXELS = 400  # along a side
FRAMES, FRAME_TIME = 12, 110  # milliseconds
MASK = "0.6"
OUTLYING = 0.998  # the quantile at which the colours end


@dataclass(frozen=True)
class _Shape:
    """One channel of a mode: complex ``values`` along one or two ``axes``."""

    title: str
    mode: Mode
    quantity: str
    values: ndarray
    axes: list[Variable]

    @property
    def largest(self) -> float:
        return float(np.nanquantile(np.abs(self.values), OUTLYING)) or 1.0


def is_field(schema: Schema) -> bool:
    return (schema.layout.is_field or schema.basis is not None) and not any(schema.periods)


def spatial_modes(parts: ModelParts) -> Figure | None:
    """Draw the real part and the amplitude of the leading modes."""
    shapes = _shapes(parts)[:MOST_PANELS]
    if not shapes:
        return None
    figure, grid = panels(len(shapes), 2, width=4.3, height=_height(shapes[0]))
    for (left, right), shape in zip(grid, shapes, strict=True):
        _draw(left, shape, shape.values.real, f"{shape.title}: real part", signed=True)
        _draw(right, shape, np.abs(shape.values), f"{shape.title}: amplitude", signed=False)
    return figure


def animation(parts: ModelParts) -> bytes | None:
    """Return a GIF in which each leading oscillation goes through one period."""
    shapes = [shape for shape in _shapes(parts) if shape.mode.oscillates][:MOST_ANIMATED]
    if not shapes:
        return None
    figure, grid = panels(len(shapes), width=6.0, height=1.3 * _height(shapes[0]))
    canvas, frames = FigureCanvasAgg(figure), []
    for (axes,), shape in zip(grid, shapes, strict=True):
        _draw(axes, shape, shape.values.real, shape.title, signed=True)
    for phase in np.exp(2j * np.pi * np.arange(FRAMES) / FRAMES):
        for (axes,), shape in zip(grid, shapes, strict=True):
            values = (shape.values * phase).real
            show = axes.lines[0].set_ydata if values.ndim == 1 else axes.collections[0].set_array
            show(values)
        pixels, size = canvas.print_to_buffer()
        frames.append(Image.frombytes("RGBA", size, pixels).convert("RGB"))
    buffer = io.BytesIO()
    frames[0].save(buffer, "GIF", save_all=True, append_images=frames[1:], duration=FRAME_TIME, loop=0)
    return buffer.getvalue()


def shares(parts: ModelParts) -> Figure | None:
    """A conjugate pair is one stem, with the share of both."""
    if not is_field(parts.schema) or not (numbers := _by_share(parts)):
        return None
    figure, ((axes,),) = panels()
    for j in numbers:
        mode = parts.modes[j]
        frequency, share = 1 / (mode.oscillation_period or np.inf), 100 * _whole_share(mode)
        axes.vlines(frequency, 0, share, color=VERDICT_COLOURS[mode.verdict])
        axes.plot(frequency, share, "o", color=VERDICT_COLOURS[mode.verdict])
        axes.annotate(f" {j}", (frequency, share), fontsize=8)
    axes.set_yscale("log")
    axes.update_datalim([(0, share)])
    axes.autoscale_view()
    label(axes, "Share against frequency", f"frequency (1 / {parts.schema.time_unit})", "share of the variance (%)")
    return figure


def _whole_share(mode: Mode) -> float:
    return (mode.share or 0) * (2 if mode.eigenvalue.imag else 1)


def _by_share(parts: ModelParts) -> list[int]:
    numbers = [j for j in np.flatnonzero(~partners(parts.eigenvalues))[1:].tolist() if parts.modes[j].share]
    return sorted(numbers, key=lambda j: (not parts.modes[j].trusted, -_whole_share(parts.modes[j])))


def _shapes(parts: ModelParts) -> list[_Shape]:
    """Return each channel of the leading modes. A field of three dimensions shows its middle slice."""
    if not is_field(parts.schema):
        return []
    grid, found = parts.schema.layout, []
    for j in _by_share(parts)[:MOST_PANELS]:
        mode = parts.modes[j]
        channels = grid.picture(state_modes(parts, [j])[0]) * (2 if mode.eigenvalue.imag else 1)
        for values, quantity in zip(channels, _quantities(parts.schema, len(channels)), strict=True):
            plane, axes = _plane(values, grid.legend.axes if grid.legend else [])
            found.append(_Shape(_title(j, mode, parts.schema), mode, quantity, plane, axes))
    return found


def _title(j: int, mode: Mode, schema: Schema) -> str:
    period = f", period {number(mode.oscillation_period, 4)} {schema.time_unit}" * mode.oscillates
    return f"Mode {j}{period}" + " (unresolved)" * (not mode.trusted)


def _quantities(schema: Schema, count: int) -> list[str]:
    legend = schema.layout.legend
    if legend and len(legend.quantities) == count:
        return [quantity.label for quantity in legend.quantities]
    return [f"channel {i}" * (count > 1) for i in range(count)]


def _plane(values: ndarray, named: list[Variable]) -> tuple[ndarray, list[Variable]]:
    """Return the values along the last two axes that have any length, thinned, and the coordinates of those."""
    shown = [i for i, size in enumerate(values.shape) if size > 1][-2:]
    thinned = [slice(None, None, -(-size // MOST_PIXELS)) for size in values.shape]
    place = tuple(thinned[i] if i in shown else size // 2 for i, size in enumerate(values.shape))
    named = named or [Variable(f"index along axis {i}") for i in range(values.ndim)]
    coordinates = ((named[i].values or range(values.shape[i]))[thinned[i]] for i in shown)
    return values[place], [replace(named[i], values=[*one]) for i, one in zip(shown, coordinates, strict=True)]


def _height(shape: _Shape) -> float:
    return float(np.clip(3.6 * len(shape.values) / shape.values.shape[-1], 1.1, 2.8)) if shape.values.ndim > 1 else 1.5


def _draw(axes: Axes, shape: _Shape, values: ndarray, title: str, signed: bool) -> None:
    limits = -shape.largest * signed, shape.largest
    if values.ndim == 1:
        axes.plot(shape.axes[0].values, values)
        axes.set_ylim(1.1 * np.array(limits))
        label(axes, title, shape.axes[0].label, shape.quantity)
        return
    down, across = shape.axes
    colours = colormaps["RdBu_r" if signed else "viridis"].with_extremes(bad=MASK)
    mesh = axes.pcolormesh(across.values, down.values, values, cmap=colours, vmin=limits[0], vmax=limits[1])
    bar = axes.figure.colorbar(mesh, ax=axes, pad=0.02, aspect=12)
    bar.set_label(shape.quantity, parse_math=False, fontsize=8)
    label(axes, title, across.label, down.label)
