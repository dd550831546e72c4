"""Figures of the eigenfunctions and the basins over the states."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.linalg.bases import leading_directions
from koopower.model.modes import partners
from koopower.model.parts import ModelParts, encoded
from koopower.model.sets import Sets
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.report.canvas import label, panels
from koopower.systems.system import System

MOST_MODES = 4  # side by side on a page
POINTS = 4000  # more would only cover each other
FEW_POINTS = 300  # are drawn larger
CONTOUR_POINTS = 200  # fewer would leave most of a filled field to interpolation
GRID = 100
BINS = 40
PATH_STATES, PATH_VALUES = 1000, 2**21
UNORDERED_STATES = 200  # of ready-made pairs, which need not follow each other
LEAST_MODULUS = 1e-9  # λ⁻¹Kg needs an eigenvalue to divide by
COLOUR_QUANTILES = 0.002, 0.998  # a few outliers must not take the whole scale
COLOUR_MARGIN = 1e-9  # keeps the scale of a constant from being empty
LABEL_COLOURS: dict[str, Any] = {"cmap": "tab10", "vmin": -0.5, "vmax": 9.5}
BAND_COLOUR = "black"


@dataclass(frozen=True)
class _Plane:
    """States as (n, 2) points, and the names of the two axes."""

    points: ndarray
    names: list[str]


@dataclass(frozen=True)
class _Portrait:
    """The real parts of a mode g and of λ⁻¹ g∘F, at n held-out states."""

    number: int
    title: str
    now: ndarray
    back: ndarray

    @property
    def limits(self) -> tuple[float, float]:
        low, high = np.quantile(self.now, COLOUR_QUANTILES)
        return low - COLOUR_MARGIN, high + COLOUR_MARGIN


def eigenfunctions(functions: Eigenfunctions, eigenvalues: ndarray, dataset: Dataset) -> Figure | None:
    """Draw g against λ⁻¹Kg on held-out pairs, or for larger states g over time and over two coordinates."""
    states, successors = dataset.test.sample(POINTS)
    portraits = _portraits(functions.values(states), functions.values(successors), eigenvalues)
    if not portraits:
        return None
    dimension = states.shape[1]
    plane = _plane(functions, states, dataset.schema.columns)
    figure, grid = panels(min(dimension, 2), len(portraits), width=3.2, height=2.6)
    for column, portrait in zip(grid.T, portraits, strict=True):
        if dimension == 1:
            _over_line(column[0], portrait, states[:, 0], dataset.schema.columns[0])
        elif dimension == 2:
            _over_plane(column[0], column[1], portrait, plane, filled=not dataset.test.shift)
        else:
            _over_time(column[0], portrait, functions, dataset)
            _field(column[1], plane, portrait.now, portrait.limits, filled=False)
            label(column[1], f"g{portrait.number} on held-out states", *plane.names)
    return figure


def basins(parts: ModelParts, dataset: Dataset, system: System | None) -> Figure | None:
    """Draw the learned sets, and beside them the simulated basins of a planar system that knows its attractors."""
    states, _ = dataset.test.sample(POINTS)
    if system is not None and system.attractors is not None and system.observe is None:
        return _against_simulation(parts, states, system, system.attractors)
    return _learned_sets(parts, parts.sets, states) if parts.sets else None


def _portraits(now: ndarray, later: ndarray, eigenvalues: ndarray) -> list[_Portrait]:
    drawable = np.flatnonzero(~partners(eigenvalues) & (np.abs(eigenvalues) > LEAST_MODULUS))
    found = []
    for j in drawable[1 : 1 + MOST_MODES].tolist():
        name = f"Re g{j}" if eigenvalues[j].imag else f"g{j}"
        back = later[:, j] / eigenvalues[j]
        found.append(_Portrait(j, f"{name}, |λ| = {abs(eigenvalues[j]):.4g}", now[:, j].real, back.real))
    return found


def _over_line(axes: Axes, portrait: _Portrait, x: ndarray, name: str) -> None:
    order = np.argsort(x)
    axes.plot(x[order], portrait.now[order], label="g")
    # K is an expectation, so successors are averaged over neighbouring states.
    bins = np.array_split(order, min(len(x), BINS))
    centers = [x[members].mean() for members in bins]
    means = [portrait.back[members].mean() for members in bins]
    axes.plot(centers, means, ".", label="λ⁻¹Kg")
    axes.legend(fontsize=8)
    label(axes, portrait.title, name, "")


def _over_plane(upper: Axes, lower: Axes, portrait: _Portrait, plane: _Plane, filled: bool) -> None:
    _field(upper, plane, portrait.now, portrait.limits, filled)
    label(upper, portrait.title, *plane.names)
    _field(lower, plane, portrait.back, portrait.limits, filled)
    label(lower, f"λ⁻¹K g{portrait.number}", *plane.names)


def _over_time(axes: Axes, portrait: _Portrait, functions: Eigenfunctions, dataset: Dataset) -> None:
    times, states = _path(dataset)
    axes.plot(times, functions.values(states)[:, portrait.number].real, linewidth=1)
    label(axes, portrait.title, f"time ({dataset.schema.time_unit})", "")


def _field(axes: Axes, plane: _Plane, values: ndarray, limits: tuple[float, float], filled: bool) -> None:
    (x, y), (low, high) = plane.points.T, limits
    if filled and len(x) > CONTOUR_POINTS and _spans_plane(x, y):
        axes.tricontourf(x, y, values, np.linspace(low, high, 13), cmap="coolwarm", extend="both")
    else:
        axes.scatter(x, y, c=values, vmin=low, vmax=high, cmap="coolwarm", s=6 if len(x) > FEW_POINTS else 25)


def _spans_plane(x: ndarray, y: ndarray) -> bool:
    """Points on one line cannot be triangulated."""
    return bool(x.std() > 0 and y.std() > 0 and np.linalg.matrix_rank(np.corrcoef(x, y), 1e-6) == 2)


def _plane(functions: Eigenfunctions, states: ndarray, names: list[str]) -> _Plane:
    """Return the states themselves if they have at most two coordinates, or else two principal components."""
    if states.shape[1] == len(names) <= 2:
        return _Plane(states, names)
    coordinates = encoded(functions, states)
    components = coordinates @ leading_directions(coordinates, 2)
    points = np.zeros((len(states), 2))
    points[:, : components.shape[1]] = components
    return _Plane(points, ["principal component 1", "principal component 2"])


def _path(dataset: Dataset) -> tuple[ndarray, ndarray]:
    """Return the times and the states of one stretch of trajectory that starts on held-out data."""
    pairs, spacing, most = dataset.paths, dataset.schema.step, UNORDERED_STATES
    if pairs.shift:
        pairs, spacing = pairs.longest_stretch(), dataset.schema.dt * dataset.schema.stride
        most = min(PATH_STATES, PATH_VALUES // pairs.dimension)
    indices = np.arange(min(len(pairs), most))
    states, _ = pairs.take(indices)
    return indices * spacing, states


def _learned_sets(parts: ModelParts, sets: Sets, states: ndarray) -> Figure:
    values, names = parts.functions.values(states), parts.schema.columns
    if states.shape[1] == 1:
        slowest = values[:, sets.modes[0]].real
        plane = _Plane(np.column_stack([states, slowest]), [names[0], "slowest mode"])
    else:
        plane = _plane(parts.functions, states, names)
    figure, ((axes,),) = panels()
    axes.scatter(*plane.points.T, c=sets.labels(values), s=6, **LABEL_COLOURS)
    axes.scatter(*plane.points[sets.uncertain(values)].T, color=BAND_COLOUR, s=6)
    label(axes, f"Learned {sets.kind}", *plane.names)
    return figure


def _against_simulation(parts: ModelParts, states: ndarray, system: System, attractors: ndarray) -> Figure:
    xs, ys, points = _grid(states, GRID)
    truth = system.basins(points)
    learned = _nearest_attractors(parts, points, attractors)
    maps = {"Simulated basins": truth, f"Learned: {np.mean(learned == truth):.1%} agree": learned}

    figure, (row,) = panels(columns=2, width=3.3, height=3.3)
    for axes, (title, labels) in zip(row, maps.items(), strict=True):
        axes.imshow(
            labels.reshape(GRID, GRID),
            extent=(xs[0], xs[-1], ys[0], ys[-1]),
            origin="lower",
            aspect="auto",
            interpolation="lanczos",
            interpolation_stage="rgba",
            **LABEL_COLOURS,
        )
        axes.scatter(*attractors.T, color="white", edgecolor="black")
        label(axes, title, *parts.schema.columns)
    if parts.sets:
        _shade_band(row[1], parts.functions, parts.sets, states)
    return figure


def _grid(states: ndarray, side: int) -> tuple[ndarray, ndarray, ndarray]:
    """Return the two axes, and the (side², 2) points, of a grid that spans planar states."""
    xs, ys = np.linspace(states.min(axis=0), states.max(axis=0), side).T
    return xs, ys, np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)


def _shade_band(axes: Axes, functions: Eigenfunctions, sets: Sets, states: ndarray) -> None:
    xs, ys, points = _grid(states, GRID)
    band = sets.uncertain(functions.values(points)).reshape(GRID, GRID)
    picture = np.where(band[..., None], to_rgba(BAND_COLOUR), 0)
    axes.imshow(picture, extent=(xs[0], xs[-1], ys[0], ys[-1]), origin="lower", aspect="auto")


def _nearest_attractors(parts: ModelParts, points: ndarray, attractors: ndarray) -> ndarray:
    """Give each point the one of k attractors that is nearest in the values of the k − 1 slowest modes."""
    by_slowness = 1 + np.argsort(np.abs(1 - parts.eigenvalues[1:]), kind="stable")
    slow = by_slowness[: len(attractors) - 1]
    at_points = parts.functions.values(points)[:, slow]
    at_attractors = parts.functions.values(attractors)[:, slow]
    return np.linalg.norm(at_points[:, None] - at_attractors, axis=2).argmin(axis=1)
