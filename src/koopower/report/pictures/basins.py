"""Basins or metastable sets over the states, with the held-out states that are labelled wrongly."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from koopower.answers.sets import SetKind
from koopower.model.parts import ModelParts
from koopower.report.charts.palette import INK, PALE, WHITE, set_colour
from koopower.report.charts.records import Axis, Chart, Panel, Scale, Series, Shading, Style
from koopower.report.pictures.grids import surface
from koopower.report.pictures.scene import POINTS, Scene
from koopower.systems.system import System

CHECKED_STATES = 10_000
MOST_MARKED = 500
FEW_MARKED = 40  # more are drawn smaller
HALVINGS = 3  # of the grid, to 513 points along a side


@dataclass(frozen=True, eq=False)
class _Labeller:
    """The model's own sets. If it has none, a state goes to the attractor that is nearest in the slowest modes."""

    parts: ModelParts
    attractors: ndarray | None

    @property
    def scale(self) -> Scale:
        count = len(self.parts.sets.corners if self.parts.sets else self.attractors)  # type: ignore[arg-type]
        word = "basin" if self.are_basins else "set"
        return Scale.of_labels({f"{word} {i}": set_colour(i) for i in range(count)} | {"uncertain": PALE})

    @property
    def are_basins(self) -> bool:
        return self.parts.sets is None or self.parts.sets.kind == SetKind.BASINS

    def weights(self, states: ndarray) -> ndarray:
        """Return (n, k) values, of which the largest in each row gives the label."""
        values = self.parts.functions.values(states)
        if self.parts.sets:
            return self.parts.sets.memberships(values)
        assert self.attractors is not None
        by_slowness = 1 + np.argsort(np.abs(1 - self.parts.eigenvalues[1:]), kind="stable")
        slow = by_slowness[: len(self.attractors) - 1]
        return -np.linalg.norm(values[:, None, slow] - self.parts.functions.values(self.attractors)[:, slow], axis=2)

    def labels(self, states: ndarray) -> ndarray:
        return self.weights(states).argmax(axis=1)

    def shades(self, weights: ndarray) -> ndarray:
        """Return the places on ``scale`` of (..., k) weights: the label, k in the uncertain band, or NaN."""
        largest = weights.max(axis=-1)
        unsure = largest < (self.parts.sets.sure_membership if self.parts.sets else -np.inf)
        shades = np.where(unsure, weights.shape[-1], weights.argmax(axis=-1))
        return np.where(np.isnan(largest), np.nan, shades).astype(np.float32)


def knows_basins(system: System | None) -> bool:
    """Whether simulation can tell the basin of a state, as the model sees it."""
    return system is not None and system.attractors is not None and system.observe is None


def basins(parts: ModelParts, scene: Scene, system: System | None = None) -> Chart | None:
    """A ``system`` that knows its attractors tells which labels are wrong. Otherwise those that change are marked."""
    simulator = system if knows_basins(system) else None
    if parts.sets is None and simulator is None:
        return None
    labeller = _Labeller(parts, simulator.attractors if simulator else None)
    points, panel = _painted(labeller, scene)
    if simulator:
        return Chart([_with_wrong_labels(panel, labeller, scene.states, simulator)], height=0.8)
    if labeller.are_basins and scene.successors is not None:
        changed = labeller.labels(scene.states) != labeller.labels(scene.successors)
        title = f"Basins: {changed.sum():,} of {len(changed):,} held-out states change label"
        panel = replace(panel, title=title, series=_marked(points[changed], "changes its label in one step"))
    return Chart([panel], height=0.8)


def _painted(labeller: _Labeller, scene: Scene) -> tuple[ndarray, Panel]:
    """Return the (n, 2) places of the states, and the panel with the sets painted in."""
    points, x, y = _places(labeller.parts, scene)
    if scene.is_plane:
        grid = surface(labeller.weights, scene.states, HALVINGS)
        shading = Shading(grid.x, grid.y, labeller.shades(grid.values), labeller.scale)
    else:
        few = slice(None, None, 1 + len(points) // (POINTS + 1))
        shades = labeller.shades(labeller.weights(scene.states[few]))
        shading = Shading(points[few, 0], points[few, 1], shades, labeller.scale)
    return points, Panel("Basins" if labeller.are_basins else "Metastable sets", x, y, shading)


def _places(parts: ModelParts, scene: Scene) -> tuple[ndarray, Axis, Axis]:
    """States of one coordinate are lifted by their slowest mode."""
    if scene.is_line and parts.sets:
        slowest = parts.sets.modes[0]
        heights = parts.functions.values(scene.states)[:, slowest].real
        return np.column_stack([scene.states, heights]), scene.axes()[0], Axis(f"g{slowest}")
    plane = scene.projected(parts.functions)
    return plane.points, plane.x, plane.y


def _with_wrong_labels(panel: Panel, labeller: _Labeller, states: ndarray, simulator: System) -> Panel:
    """A label is right if it is that of the attractor which the state reaches, and of no other attractor."""
    attractors = simulator.attractors
    assert attractors is not None
    of_attractors, labels = labeller.labels(attractors), labeller.labels(states)
    shared = np.bincount(of_attractors)[of_attractors] > 1
    reached = simulator.basins(states)
    wrong = (labels != of_attractors[reached]) | shared[reached]
    stars = Series(attractors[:, 0], attractors[:, 1], Style.STARS, WHITE, "attractor")
    title = f"Basins: {1 - wrong.mean():.2%} of {len(wrong):,} held-out states right"
    return replace(panel, title=title, series=[stars, *_marked(states[wrong], "labelled wrongly")])


def _marked(points: ndarray, name: str) -> list[Series]:
    style = Style.CROSSES if len(points) <= FEW_MARKED else Style.SPECKS
    x, y = points[:: 1 + len(points) // (MOST_MARKED + 1)].T
    return [Series(x, y, style, INK, name)] if len(points) else []
