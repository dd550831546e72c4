"""Charts of where states end: basins or metastable sets, on slices where need be, and the isochrons of a cycle."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy import ndarray

from koopower.answers.records import Attractor
from koopower.answers.sets import SetKind
from koopower.data.schema import wrapped
from koopower.dynamics.kinds import AttractorKind
from koopower.dynamics.orbits import MOST_ORBITS
from koopower.linalg.bases import leading_directions
from koopower.linalg.moments import TINY
from koopower.model.parts import ModelParts
from koopower.phrases import listed, plural
from koopower.report import exact
from koopower.report.chart import (
    INK,
    MOST_PANELS,
    PALE,
    WHITE,
    Axis,
    Chart,
    Panel,
    Ramp,
    Scale,
    Series,
    Shading,
    Style,
    series_colour,
    set_colour,
    time_axis,
)
from koopower.report.portraits import (
    COARSEST,
    HALVINGS,
    LINE_POINTS,
    POINTS,
    Scene,
    Surface,
    known_attractors,
    spans_plane,
    surface,
    thinned,
)
from koopower.spectrum.modes import CLOSE, oscillations
from koopower.systems.system import System

FEW_MARKED = 40  # more are drawn smaller
ISOCHRONS = 16
MOST_RESPONSES = 6  # curves in one panel
ROOM = 1.0  # in spreads, around the attractors on a slice


@dataclass(frozen=True)
class Plane:
    """The states ``origin`` + (x, y) @ ``directions``, which are orthonormal in these ``units`` of the columns."""

    origin: ndarray
    directions: ndarray
    units: ndarray
    periods: list[float]

    @classmethod
    def through(cls, anchors: ndarray, scene: Scene) -> "Plane":
        """Where three (·, d) ``anchors`` do not span a plane, the data's principal directions make up the rest."""
        units, periods = scene.schema.units(scene.states.std(axis=0)) + TINY, scene.schema.periods
        offsets = wrapped(anchors[1:] - anchors[0], periods) / units
        directions: list[ndarray] = []
        for offset in (*offsets, *leading_directions(scene.states / units, 3).T):
            rest = offset - sum((offset @ one) * one for one in directions)
            if np.linalg.norm(rest) > CLOSE * np.linalg.norm(offset) + TINY:
                directions.append(rest / np.linalg.norm(rest))
        return cls(anchors[0], np.array(directions[:2]), units, periods)

    def places(self, states: ndarray) -> ndarray:
        return wrapped(states - self.origin, self.periods) / self.units @ self.directions.T

    def painted(self, function: Callable[[ndarray], ndarray], held: ndarray, halvings: int) -> Surface:
        """Return a function over the part of the plane that holds some states, and what lies around those."""
        places = self.places(held)
        room = ROOM + np.ptp(places, axis=0).max() / 4
        x, y = np.linspace(places.min(axis=0) - room, places.max(axis=0) + room, COARSEST).T
        grid = np.stack(np.meshgrid(x, y), axis=2).reshape(-1, 2)
        return surface(lambda on: function(self.origin + on @ self.directions * self.units), grid, halvings)


def basins(parts: ModelParts, scene: Scene, system: System | None = None) -> Chart | None:
    """A ``system`` that knows its attractors tells which labels are wrong. Otherwise those that change are marked."""
    sets, known = parts.sets, known_attractors(system)
    if sets is None and known is None:
        return None
    weights_at, sure, halvings = _weights(parts, known)
    are_basins = sets is None or sets.kind == SetKind.BASINS
    word, title = ("basin", "Basins") if are_basins else ("set", "Metastable sets")
    if scene.dimension > 2 and scene.schema.delays == 1 and any(len(one.states) for one in parts.attractors):
        slices = [*_slices(parts.attractors, scene)]
        panels = []
        for labels, plane in slices:
            held = np.vstack([parts.attractors[label].states for label in labels])
            shading = _by_label(plane.painted(weights_at, held, halvings - 1 - (len(slices) > 1)), sure, word)
            marks = _attractor_marks([parts.attractors[label] for label in labels], plane.places)
            heading = f"{title}, on a slice through {plural('attractor', len(labels))} {listed(labels)}"
            panels.append(
                Panel(heading, Axis("spreads along the slice"), Axis("spreads across it"), shading, series=marks)
            )
        return Chart(panels, height=0.8)

    states = scene.states if known is not None else thinned(scene.states, _affordable(parts))
    if scene.dimension == 1:  # such states are lifted by their slowest mode
        lifting = sets.modes[0] if sets and sets.modes else 0
        place: Callable[[ndarray], ndarray] = lambda x: np.column_stack([x, parts.functions.values(x)[:, lifting].real])  # noqa: E731
        points, (across, upright) = place(states), (scene.axes()[0], Axis(f"g{lifting}"))
    else:
        points, (across, upright) = scene.projected()
        points, place = thinned(points, len(states)), partial(_within_turn, scene=scene)
    if spans_plane(scene.states):
        painted = surface(weights_at, scene.states, halvings)
    else:
        x, y = thinned(points, POINTS).T
        painted = Surface(x, y, weights_at(thinned(states, POINTS)))

    shown = parts.attractors if scene.dimension <= 2 and scene.schema.delays == 1 else ()
    marks = _attractor_marks(shown, place)
    if system and known is not None:
        wrong = exact.are_wrong(system, parts, states)
        title = f"Basins: {1 - wrong.mean():.2%} of {len(wrong):,} held-out states right"
        marks = marks or [Series(known[:, 0], known[:, 1], Style.STARS, WHITE, "attractor")]
        marks += _marked(points[wrong], "labelled wrongly")
    elif are_basins and scene.successors is not None:
        changed = parts.labels(states) != parts.labels(thinned(scene.successors, len(states)))
        title = f"Basins: {changed.sum():,} of {len(changed):,} held-out states change label"
        marks += _marked(points[changed], "changes its label in one step")
    return Chart([Panel(title, across, upright, _by_label(painted, sure, word), series=marks)], height=0.8)


def _affordable(parts: ModelParts) -> int:
    return parts.destinations.traps.affordable if parts.destinations else MOST_ORBITS


def _weights(parts: ModelParts, known: ndarray | None) -> tuple[Callable[[ndarray], ndarray], float, int]:
    """Return what weighs the labels of states, the weight from which one is sure, and how often to refine a grid.

    Edges are sharp, and get a grid twice as fine as eigenfunctions, unless each of its points takes a long orbit.
    """
    if parts.sets is None:
        assert known is not None
        return partial(exact.nearness, parts, known), -np.inf, HALVINGS + 1
    if (destinations := parts.destinations) is None:
        return parts.memberships, parts.sets.sure_membership, HALVINGS + 1
    halvings = HALVINGS + 1 - int(np.log(MOST_ORBITS / destinations.traps.affordable) + 0.9)
    return lambda states: np.eye(destinations.count)[destinations.labels(states)], -np.inf, max(halvings, 0)


def _slices(attractors: tuple[Attractor, ...], scene: Scene) -> Iterator[tuple[list[int], Plane]]:
    """Yield planes through three attractors at a time, those with the largest basins first, and the labels on each."""
    labels = sorted((i for i, one in enumerate(attractors) if len(one.states)), key=lambda i: -attractors[i].share)
    waiting = labels.copy()
    for _ in range(MOST_PANELS):
        chosen = [*dict.fromkeys(waiting + labels)][:3]
        anchors = [attractors[label].states[0] for label in chosen]
        anchors += [
            attractors[label].states[len(attractors[label].states) // part] for part in (2, 4) for label in chosen
        ]
        plane = Plane.through(np.array(anchors), scene)
        firsts = np.array([attractors[label].states[0] for label in labels])
        beside = wrapped(firsts - plane.origin, plane.periods) / plane.units - plane.places(firsts) @ plane.directions
        on_it = {label for label, rest in zip(labels, beside, strict=True) if np.linalg.norm(rest) < 2 * CLOSE}
        yield sorted(on_it | set(chosen)), plane
        waiting = [label for label in waiting if label not in on_it | set(chosen)]
        if not waiting:
            return


def _within_turn(states: ndarray, scene: Scene) -> ndarray:
    """Put each angle into the turn that the data have."""
    middle = (scene.states.min(axis=0) + scene.states.max(axis=0)) / 2
    return middle + wrapped(states - middle, scene.schema.periods)


def _attractor_marks(attractors: Sequence[Attractor], place: Callable[[ndarray], ndarray]) -> list[Series]:
    """Single states are stars, and the others specks."""
    marks: list[Series] = []
    for style, colour, name in ((Style.SPECKS, WHITE, "attractor"), (Style.STARS, WHITE, "attractor")):
        own = [
            one.states
            for one in attractors
            if len(one.states) and (len(one.states) <= FEW_MARKED) == (style == Style.STARS)
        ]
        if own:
            x, y = place(np.vstack(own)).T
            marks.append(Series(x, y, style, colour if style == Style.STARS else INK, "" if marks else name))
    return marks


def _by_label(weights: Surface, sure: float, word: str) -> Shading:
    """Paint each place in the colour of its largest weight, or in that of the uncertain band."""
    count, largest = weights.values.shape[-1], weights.values.max(axis=-1)
    shades = np.select([np.isnan(largest), largest < sure], [np.nan, count], weights.values.argmax(axis=-1))
    band = {"uncertain": PALE} if sure > -np.inf else {}
    scale = Scale.of_labels({f"{word} {i}": set_colour(i) for i in range(count)} | band)
    return Shading(weights.x, weights.y, shades.astype(np.float32), scale)


def _marked(points: ndarray, name: str) -> list[Series]:
    style = Style.CROSSES if len(points) <= FEW_MARKED else Style.SPECKS
    x, y = thinned(points, LINE_POINTS).T  # they lie along the edges of the basins
    return [Series(x, y, style, INK, name)] if len(points) else []


def isochrons(parts: ModelParts, scene: Scene) -> Chart | None:
    """The phase of a cycle's own mode in bands, whose edges are isochrons, and its gradient along the cycle."""
    found = _cycle_and_mode(parts)
    if found is None or scene.schema.delays > 1 or scene.schema.basis:
        return None
    cycle, mode = found

    def parts_of_mode(states: ndarray) -> ndarray:
        values = parts.functions.values(states)[:, mode]
        return np.column_stack([values.real, values.imag])

    phases = np.angle(parts.functions.values(cycle.states)[:, mode]) % (2 * np.pi)
    order, panels = np.argsort(phases), []
    if scene.dimension > 1:
        if spans_plane(scene.states):
            painted, on_cycle, axes = (
                surface(parts_of_mode, scene.states, HALVINGS),
                _within_turn(cycle.states, scene),
                scene.axes(),
            )
        else:
            plane = Plane.through(cycle.states[[0, len(order) // 2, len(order) // 4]], scene)
            painted, on_cycle = plane.painted(parts_of_mode, cycle.states, HALVINGS), plane.places(cycle.states)
            axes = [Axis("spreads along a slice through the cycle"), Axis("spreads across it")]
        turns = np.arctan2(painted.values[..., 1], painted.values[..., 0]) / (2 * np.pi) % 1
        bands = (np.floor(ISOCHRONS * turns) + 0.5) / ISOCHRONS
        shading = Shading(painted.x, painted.y, bands, Scale(0, 1, Ramp.PHASE, "phase, in turns"))
        marks = [Series(on_cycle[:, 0], on_cycle[:, 1], Style.SPECKS, INK, "cycle")]
        panels.append(Panel(f"Isochrons of mode {mode}", axes[0], axes[1], shading, series=marks))

    slopes = parts.functions.phase_slopes(cycle.states[order], mode) * scene.states.std(axis=0)
    times, across = time_axis(
        "time along the cycle", phases[order] / (2 * np.pi) * (cycle.period or 0), scene.schema.time_unit
    )
    columns = np.sort(np.argsort(-np.abs(slopes).max(axis=0))[:MOST_RESPONSES])
    curves = [
        Series(times, slopes[:, j], Style.LINE, series_colour(i), scene.schema.columns[j])
        for i, j in enumerate(columns)
    ]
    return Chart([*panels, Panel("Phase response", across, Axis("radians for a kick of one spread"), series=curves)])


def _cycle_and_mode(parts: ModelParts) -> tuple[Attractor, int] | None:
    """Return a closed curve, and the trusted mode that has its period."""
    for one in parts.attractors:
        if one.kind is AttractorKind.CYCLE and one.period and len(one.states) > FEW_MARKED:
            for j in oscillations(parts.modes):
                if abs((parts.modes[j].period or 0) / one.period - 1) < CLOSE / 10:
                    return one, j
    return None
