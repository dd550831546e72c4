"""The eigenfunctions over the states, and how well they obey their equation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from koopower.model.modes import ShownMode
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.report.charts.palette import BLUE, INK, OUTLYING
from koopower.report.charts.records import Axis, Chart, Panel, Scale, Series, Shading, Style
from koopower.report.pictures.grids import surface
from koopower.report.pictures.scene import Scene
from koopower.spectrum.modes import partners
from koopower.units import time_unit_for

MOST_MODES = 4
LINE_POINTS = 500
HALVINGS = 2  # of the grid, to 257 points along a side
CHECKED_STATES = 1000
LEAST_MODULUS = 1e-9  # λ⁻¹Kg needs an eigenvalue to divide by


@dataclass(frozen=True, eq=False)
class Portraits:
    """The real parts of the leading eigenfunctions, without the constant and the conjugates.

    ``judged`` has the modes once training is over, and their periods and timescales then go into the titles.
    """

    functions: Eigenfunctions
    eigenvalues: ndarray
    judged: Sequence[ShownMode] = ()

    @property
    def numbers(self) -> list[int]:
        drawable = ~partners(self.eigenvalues) & (np.abs(self.eigenvalues) > LEAST_MODULUS)
        return np.flatnonzero(drawable)[1 : 1 + MOST_MODES].tolist()

    @property
    def names(self) -> list[str]:
        return [f"Re g{j}" if self.eigenvalues[j].imag else f"g{j}" for j in self.numbers]

    @property
    def titles(self) -> list[str]:
        known = {shown.number: shown.title for shown in self.judged}
        return [known.get(j, f"Mode {j}, |λ| = {abs(self.eigenvalues[j]):.4g}") for j in self.numbers]

    def values(self, states: ndarray) -> ndarray:
        return self.functions.values(states)[:, self.numbers].real

    def one_step_back(self, successors: ndarray) -> ndarray:
        """Return λ⁻¹ g(x⁺), which is g(x) for an exact eigenfunction of a system without noise."""
        return (self.functions.values(successors)[:, self.numbers] / self.eigenvalues[self.numbers]).real


def eigenfunctions(portraits: Portraits, scene: Scene) -> Chart | None:
    """Curves over one coordinate, maps over two, and else colours over two principal components."""
    if not portraits.numbers:
        return None
    return Chart(_over_line(portraits, scene) if scene.is_line else _over_plane(portraits, scene))


def over_time(portraits: Portraits, scene: Scene) -> Chart | None:
    """For states that are too large for ``eigenfunctions`` to show whole."""
    if scene.path is None or scene.states.shape[1] <= 2 or not portraits.numbers:
        return None
    times = np.arange(len(scene.path)) * scene.schema.dt * scene.schema.stride
    unit = time_unit_for(times[-1], scene.schema.time_unit)
    panels = [
        Panel(title, Axis(unit.label("time")), Axis(name), series=[Series(unit.factor * times, values, Style.THIN)])
        for title, name, values in zip(portraits.titles, portraits.names, portraits.values(scene.path).T, strict=True)
    ]
    return Chart(panels, height=0.45)


def equation(portraits: Portraits, scene: Scene) -> Chart | None:
    """λ⁻¹ g(x⁺) against g(x), on held-out pairs."""
    if scene.successors is None or not portraits.numbers:
        return None
    chosen = slice(None, None, 1 + len(scene.states) // CHECKED_STATES)
    now, back = portraits.values(scene.states[chosen]), portraits.one_step_back(scene.successors[chosen])
    panels = []
    for title, name, x, y in zip(portraits.titles, portraits.names, now.T, back.T, strict=True):
        ends = np.array([x.min(), x.max()])
        series = [Series(ends, ends, Style.THIN, INK), Series(x, y, Style.SPECKS, BLUE)]
        panels.append(Panel(title, Axis(f"{name} at the state"), Axis("at its successor, over λ"), series=series))
    return Chart(panels, height=0.6)


def _over_line(portraits: Portraits, scene: Scene) -> list[Panel]:
    x = np.linspace(scene.states.min(), scene.states.max(), LINE_POINTS)
    curves = portraits.values(x[:, None]).T
    return [
        Panel(title, scene.axes()[0], Axis(name), series=[Series(x, curve)])
        for title, name, curve in zip(portraits.titles, portraits.names, curves, strict=True)
    ]


def _over_plane(portraits: Portraits, scene: Scene) -> list[Panel]:
    at_states = portraits.values(scene.states)
    grid = surface(portraits.values, scene.states, HALVINGS) if scene.is_plane else None
    reaches = np.quantile(np.abs(at_states), OUTLYING, axis=0)
    panels = []
    for i, (title, name) in enumerate(zip(portraits.titles, portraits.names, strict=True)):
        reach = float(reaches[i]) or 1.0
        plane = scene.projected(portraits.functions, at_states[:, i])
        x, y, values = (grid.x, grid.y, grid.values[..., i]) if grid else (*plane.points.T, at_states[:, i])
        panels.append(Panel(title, plane.x, plane.y, Shading(x, y, values, Scale(-reach, reach, name=name))))
    return panels
