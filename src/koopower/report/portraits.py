"""Charts of a model's functions over the states: eigenfunctions and the free energy.

Each is None if there is nothing to show. Over a plane, a function is evaluated on a fine grid, but only where a coarser
grid would get it wrong.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import ndimage
from scipy.spatial import KDTree

from koopower.data.dataset import Dataset
from koopower.data.schema import Schema
from koopower.linalg.bases import leading_directions
from koopower.linalg.moments import TINY
from koopower.model.modes import ShownMode, shown_modes
from koopower.model.parts import ModelParts
from koopower.networks.eigenfunctions import Eigenfunctions, encoded
from koopower.report.chart import (
    INK,
    MOST_PANELS,
    Axis,
    Chart,
    Note,
    Panel,
    Ramp,
    Scale,
    Series,
    Shading,
    Style,
    colour_reach,
    set_colour,
    time_axis,
)
from koopower.spectrum.modes import partners
from koopower.systems.system import System

POINTS = 3000  # in a cloud; more would only cover each other
LINE_POINTS = 1000  # along a curve or an edge: about two for each pixel across a panel
PATH_VALUES = 2**21  # a limit of memory, for large states
CHECKED_STATES = 10_000  # where a simulator can tell each label right or wrong, more states are worth their time
BINS, BINNED_STATES = 60, 50_000  # so many states fill that many bins along each of two axes well enough

COARSEST, HALVINGS = 65, 2  # points along a side, which two halvings of the spacing take to 257
TOLERANCE = 0.01  # of a function's range: the error of interpolation that the eye cannot see
# A point is near the data within so many typical gaps between states, and at least within a share of the sides.
GAPS, LEAST_REACH = 4.5, 0.03


class Surface(NamedTuple):
    """k functions as (len(y), len(x), k) ``values`` on a grid, which are NaN far from the data, or (n, k) at points."""

    x: ndarray
    y: ndarray
    values: ndarray


@dataclass(frozen=True, eq=False)
class Scene:
    """Eigenfunctions and the (n, d) ``states`` over which they are drawn, and at which they are evaluated once.

    Held-out states have ``successors``, and those of a recording a ``path``, row after row. ``judged`` has the modes
    once training is over, and their periods and timescales then go into the titles.
    """

    schema: Schema
    functions: Eigenfunctions
    eigenvalues: ndarray
    states: ndarray
    successors: ndarray | None = None
    path: ndarray | None = None
    judged: Sequence[ShownMode] = ()

    @classmethod
    def of(cls, parts: ModelParts) -> "Scene":
        """Over the stand-ins that a model keeps for its training states."""
        judged = shown_modes(parts.modes, parts.schema.time_unit)
        return cls(parts.schema, parts.functions, parts.eigenvalues, parts.samples, judged=judged)

    @classmethod
    def held_out(cls, parts: ModelParts, dataset: Dataset, system: System | None = None) -> "Scene":
        states, successors = dataset.test.sample(POINTS if known_attractors(system) is None else CHECKED_STATES)
        path = None
        if dataset.paths.shift:
            stretch = dataset.paths.longest_stretch()
            count = min(len(stretch), LINE_POINTS, max(PATH_VALUES // stretch.dimension, 2))
            path, _ = stretch.take(np.arange(count))
        return replace(cls.of(parts), states=states, successors=successors, path=path)

    @cached_property
    def values(self) -> ndarray:
        """(n, m), complex."""
        return self.functions.values(self.states)

    @cached_property
    def leading(self) -> list[int]:
        """The numbers of the modes that are drawn, without the constant and the conjugates."""
        drawable = ~partners(self.eigenvalues) & ~np.isclose(self.eigenvalues, 0)  # λ⁻¹Kg divides by it
        return np.flatnonzero(drawable)[1 : 1 + MOST_PANELS].tolist()

    @property
    def dimension(self) -> int:
        return int(self.states.shape[1])

    def name(self, j: int) -> str:
        return f"Re g{j}" if self.eigenvalues[j].imag else f"g{j}"

    def title(self, j: int) -> str:
        titles = {shown.number: shown.title for shown in self.judged}
        return titles.get(j, f"Mode {j}, |λ| = {abs(self.eigenvalues[j]):.4g}")

    def leading_at(self, states: ndarray) -> ndarray:
        """Return the real parts of the leading eigenfunctions at other states."""
        return self.functions.values(states)[:, self.leading].real

    def axes(self) -> list[Axis]:
        """Those of a state with one or two coordinates."""
        columns = self.schema.columns
        names = columns if self.schema.delays == 1 else [f"{columns[0]}, one row earlier", columns[0]]
        return [Axis(name) for name in names]

    def projected(self, shown: ndarray | None = None) -> tuple[ndarray, list[Axis]]:
        """Return the states as (n, 2) points, and the axes: their own two coordinates, or two principal components.

        Those are the first two, unless others explain more of the (n,) values that are to be ``shown``.
        """
        if self.dimension == 2:
            return self.states, self.axes()
        chosen = [0, 1] if shown is None else _most_telling(self._components, shown)
        return self._components[:, chosen], [Axis(f"principal component {number + 1}") for number in chosen]

    @cached_property
    def _components(self) -> ndarray:
        count = 2 * MOST_PANELS  # an oscillation takes two
        coordinates = encoded(self.functions, self.states)
        found = coordinates @ leading_directions(coordinates, count)
        return np.pad(found, ((0, 0), (0, count - found.shape[1])))


def _most_telling(components: ndarray, values: ndarray) -> list[int]:
    centered, deviations = components - components.mean(axis=0), values - values.mean()
    explained = (deviations @ centered) ** 2 / ((centered**2).sum(axis=0) * (deviations @ deviations) + TINY)
    best = np.argsort(-explained.round(1), kind="stable")[:2]  # a tie goes to the earlier
    return sorted(best.tolist())


def eigenfunctions(scene: Scene) -> Chart | None:
    """Curves over one coordinate, maps over two, and else colours over two principal components."""
    if not scene.leading:
        return None
    if scene.dimension == 1:
        x = np.linspace(scene.states.min(), scene.states.max(), LINE_POINTS)
        return Chart(_curves(scene, scene.axes()[0], x, x[:, None], Style.LINE))

    grid = surface(scene.leading_at, scene.states, HALVINGS) if spans_plane(scene.states) else None
    panels = []
    for i, j in enumerate(scene.leading):
        at_states = scene.values[:, j].real
        points, (across, upright) = scene.projected(at_states)
        x, y, values = (grid.x, grid.y, _to_store(grid.values[..., i])) if grid else (*points.T, at_states)
        reach = colour_reach(at_states)
        shading = Shading(x, y, values, Scale(-reach, reach, name=scene.name(j)))
        panels.append(Panel(scene.title(j), across, upright, shading))
    return Chart(panels)


def over_time(scene: Scene) -> Chart | None:
    """For states that are too large for ``eigenfunctions`` to show whole."""
    if scene.path is None or scene.dimension <= 2 or not scene.leading:
        return None
    schema = scene.schema
    times, across = time_axis("time", np.arange(len(scene.path)) * schema.dt * schema.stride, schema.time_unit)
    return Chart(_curves(scene, across, times, scene.path, Style.THIN), height=0.45)


def _curves(scene: Scene, across: Axis, x: ndarray, states: ndarray, style: Style) -> list[Panel]:
    return [
        Panel(scene.title(j), across, Axis(scene.name(j)), series=[Series(x, values, style)])
        for j, values in zip(scene.leading, scene.leading_at(states).T, strict=True)
    ]


def equation(scene: Scene) -> Chart | None:
    """λ⁻¹ g(x⁺) against g(x) on held-out pairs. They are equal for an exact eigenfunction, if there is no noise."""
    if scene.successors is None or not scene.leading:
        return None
    now, later = thinned(scene.values, LINE_POINTS), scene.functions.values(thinned(scene.successors, LINE_POINTS))
    panels = []
    for j in scene.leading:
        x, y = now[:, j].real, (later[:, j] / scene.eigenvalues[j]).real
        ends = np.array([x.min(), x.max()])
        series = [Series(ends, ends, Style.THIN, INK), Series(x, y, Style.SPECKS)]
        axes = Axis(f"{scene.name(j)} at the state"), Axis("at its successor, over λ")
        panels.append(Panel(scene.title(j), *axes, series=series))
    return Chart(panels, height=0.6)


def known_attractors(system: System | None) -> ndarray | None:
    """Return them if simulation can tell the basin of a state, as the model sees it."""
    return system.attractors if system and system.observe is None else None


def _to_store(values: ndarray) -> ndarray:
    """Round functions of unit norm to five decimals, in binary, so that their stored chart compresses."""
    return np.ldexp(np.round(np.ldexp(values, 16)), -16)


def thinned(rows: ndarray, most: int) -> ndarray:
    return rows[:: 1 + len(rows) // (most + 1)]


def free_energy(parts: ModelParts, dataset: Dataset | None = None) -> Chart | None:
    """−ln of the density over a lone variable or the leading real modes, with each set at its equilibrium share."""
    sets = parts.sets
    if sets is None or sets.kinetics is None or parts.destinations:
        return None
    states = (dataset.whole or dataset.train).sample(BINNED_STATES)[0] if dataset else parts.samples
    real = [j for j, mode in enumerate(parts.modes) if j and mode.trusted and not mode.eigenvalue.imag]
    shown = list(dict.fromkeys([*sets.modes, *real]))[:2]
    values, is_line = parts.functions.values(states), states.shape[1] == 1
    points, labels = states if is_line else values[:, shown].real, sets.labels(values)
    weights = np.divide(sets.kinetics.populations or sets.shares, sets.shares)[labels]
    density, edges = np.histogramdd(points, BINS, weights=weights)
    energy = -np.log(np.where(density > 0, density / density.max(), np.nan))
    centres = [(one[1:] + one[:-1]) / 2 for one in edges]

    middles = {i: np.median(points[labels == i], axis=0) for i in np.unique(labels).tolist()}
    across = Axis(parts.schema.columns[0] if is_line else f"g{shown[0]}")
    if points.shape[1] == 1:
        notes = [Note(x, 0.9 * np.nanmax(energy), str(i), set_colour(i)) for i, (x,) in middles.items()]
        return Chart([Panel("Free energy", across, Axis("kT"), series=[Series(centres[0], energy)], notes=notes)])
    notes = [Note(x, y, str(i), set_colour(i)) for i, (x, y) in middles.items()]
    shading = Shading(centres[0], centres[1], energy.T, Scale(0, np.nanmax(energy), Ramp.SIZE, "kT"))
    return Chart([Panel("Free energy", across, Axis(f"g{shown[1]}"), shading, notes=notes)])


def spans_plane(states: ndarray) -> bool:
    """Whether (n, d) states have two coordinates, and do not lie on one line."""
    varied = states.shape[1] == 2 and len(states) > 2 and np.ptp(states, axis=0).all()
    return bool(varied and np.linalg.matrix_rank(np.corrcoef(states.T), 1e-6) == 2)


def surface(functions: Callable[[ndarray], ndarray], states: ndarray, halvings: int) -> Surface:
    """Return functions from (n, 2) to (n, k) over the box of ``states``, with 64 × 2^halvings cells along a side."""
    low, high = states.min(axis=0), states.max(axis=0)

    def evaluate(values: ndarray, wanted: ndarray) -> None:
        places = np.argwhere(wanted)[:, ::-1] / (len(wanted) - 1)
        if len(places):
            values[wanted] = functions(low + places * (high - low))

    values = np.empty((COARSEST, COARSEST, functions(states[:1]).shape[1]), np.float32)
    evaluate(values, np.ones(values.shape[:2], bool))
    for _ in range(halvings):
        wanted = _halved(_is_rough(values).astype(np.float32)) >= 0.5  # half their known neighbours are rough
        wanted[::2, ::2] = False  # these are known
        values = _halved(values)
        evaluate(values, wanted)
    values[~_near(len(values), (states - low) / (high - low))] = np.nan
    x, y = np.linspace(low, high, len(values)).T
    return Surface(x, y, values)


def _is_rough(values: ndarray) -> ndarray:
    """Return where a straight line between neighbours misses by more than the tolerance: by |f''| h² / 8."""
    allowed = 8 * TOLERANCE * np.ptp(values, axis=(0, 1))
    bends = (ndimage.correlate1d(values, [1, -2, 1], axis, mode="nearest") for axis in (0, 1))
    down, across = ((np.abs(bend) > allowed).any(axis=2) for bend in bends)
    return down | across


def _halved(values: ndarray) -> ndarray:
    """Return a grid of half the spacing, by linear interpolation."""
    factor = 2 - 1 / len(values)
    return ndimage.zoom(values, (factor, factor, 1)[: values.ndim], order=1, mode="nearest")


def _near(side: int, places: ndarray) -> ndarray:
    """Return which points of a grid on the unit square lie near some of the (n, 2) places."""
    tree = KDTree(places)
    gaps, _ = tree.query(places, k=[2])
    reach = max(GAPS * np.median(gaps), LEAST_REACH)
    distances, _ = tree.query(np.indices((side, side)).T / (side - 1), distance_upper_bound=reach)
    # Blurring joins the discs around single states. Any wider, and it would erase a lone disc.
    return ndimage.gaussian_filter(np.isfinite(distances).astype(float), 0.8 * reach * side) > 0.5
