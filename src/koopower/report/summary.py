"""The summary of a sweep: a tidy table with a row for each run, and a figure of its medians over the seeds."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np
from numpy import ndarray

from koopower.errors import InputError, Status
from koopower.files import plain
from koopower.model.modes import shown_modes
from koopower.phrases import counted, listed, number, suggestion
from koopower.report.chart import SERIES, Axis, Band, Chart, Panel, Series, Style, series_colour
from koopower.report.result import FailedJob, Result, typed_values
from koopower.report.tables import aligned, as_csv

Level = float | str  # the value that a run has for a swept key

MEASURES = {
    "residual": "worst held-out residual",
    "eigenvalue_error": "error of the eigenvalues",
    "wrong_labels": "share of states in the wrong basin",
    "score": "score",
    "seconds": "seconds of training",
    "iterations": "iterations that were run",
    "returned_iteration": "returned iteration",
}
ERRORS = ("residual", "eigenvalue_error", "wrong_labels")  # which the figure shows by default
DODGE = 0.6  # of the space between two names, over which their dots are spread


class Outcome(NamedTuple):
    """The last columns of a summary. None stands for a figure that a run does not have."""

    status: Status
    iterations: int | None = None
    seconds: float | None = None
    residual: float | None = None
    score: float | None = None
    eigenvalue_error: float | None = None
    wrong_labels: float | None = None
    returned_iteration: int | None = None
    aids: str | None = None
    eigenvalues: str | None = None
    error: str | None = None

    @classmethod
    def of(cls, result: Result | FailedJob) -> Self:
        if isinstance(result, FailedJob):
            return cls(result.status, error=result.error)
        modes = shown_modes(result.modes, result.time_unit)[1:]
        return cls(
            status=result.status,
            iterations=result.iterations,
            seconds=round(result.seconds, 2),
            residual=plain(result.worst_residual),
            score=plain(result.score),
            eigenvalue_error=plain(result.eigenvalue_error),
            wrong_labels=result.wrong_labels,
            returned_iteration=result.returned_iteration,
            aids=None if result.aids is None else " ".join(result.aids) or "none",
            eigenvalues="; ".join(f"({shown.eigenvalue})" for shown in modes),
            error=" ".join(result.failures) or None,
        )


@dataclass(frozen=True)
class Run:
    """``levels`` has the run's name under "run", and then its value of each swept key."""

    levels: dict[str, Level]
    outcome: Outcome

    @property
    def is_finished(self) -> bool:
        return self.outcome.status in (Status.CONVERGED, Status.NOT_CONVERGED)

    @property
    def aids(self) -> set[str]:
        return set((self.outcome.aids or "").split()) - {"none"}


@dataclass(frozen=True)
class View:
    """What the user has chosen: the key along the axis, the measures, and the key that has a line for each value."""

    x: str | None = None
    y: Sequence[str] = ()
    by: str | None = None


@dataclass(frozen=True)
class Summary:
    runs: list[Run]

    @classmethod
    def of(cls, results: dict[str, Result | FailedJob]) -> Self:
        """A key is swept if the ``results``, which are given by the names of their runs, differ in it."""
        given = [typed_values(result.overrides) for result in results.values()]
        typed = {key: [run.get(key, "") for run in given] for key in chain(*given)}
        swept = {key: _levels(values) for key, values in typed.items() if len(set(values)) > 1}
        rows = (dict(zip(["run", *swept], row, strict=True)) for row in zip(results, *swept.values(), strict=True))
        return cls([Run(levels, Outcome.of(result)) for levels, result in zip(rows, results.values(), strict=True)])

    @property
    def keys(self) -> list[str]:
        return list(self.runs[0].levels)[1:]

    def csv(self) -> str:
        return as_csv(self._table())

    def text(self) -> str:
        """Return the table without its empty columns, and then what a reader of the figure must know."""
        columns = [column for column in zip(*self._table(), strict=True) if any(one is not None for one in column[1:])]
        rows = [[_shown(cell) for cell in row] for row in zip(*columns, strict=True)]
        return "\n".join([aligned(rows), *self._notes()])

    def require_drawable(self, view: View) -> None:
        """Refuse a view that names what the sweep does not have."""
        keys = self.keys or ["run"]
        measures = [self._heading(name) for name in MEASURES if self._have(name)]
        named = [("--x", view.x, keys), ("--by", view.by, keys), *(("--y", name, measures) for name in view.y)]
        for option, name, known in named:
            if name is not None and name not in known:
                choice = f"Choose from: {listed(known, most=len(known))}." if known else "No run has finished."
                raise InputError(f"This sweep has no {name!r} for {option}.{suggestion(name, known)} {choice}")
        if view.x and view.x == view.by:
            raise InputError(f"--x and --by both name {view.x}. Give --by another key, or leave it out.")

    def chart(self, view: View) -> Chart:
        """Only seeds share a point. A key that is neither along the axis nor has the lines gets a panel for each value.

        An optimising sweeper may draw a new value of several keys for each run. Each of those is an axis of its own.
        """
        finished = [run for run in self.runs if run.is_finished]
        free = [key for key in self.keys if key not in ("seed", view.by)]
        x = view.x or max(free, key=self._resolution, default="seed" if "seed" in {*self.keys} - {view.by} else "run")
        others = [key for key in free if key != x]
        crossed = [key for key in others if any(len(_grouped(runs, [x])) > 1 for runs in _grouped(self.runs, [key]))]
        tied = [key for key in others if key not in crossed]
        lines, facets = ([view.by], crossed) if view.by else (crossed[:1], crossed[1:])

        measures = [name.removesuffix("_run") for name in view.y] or [*filter(self._have, ERRORS)] or ["residual"]
        axes = [x] if view.x else [x, *tied]
        layouts = [_Layout(axis, measure, lines, free, self.runs) for axis in axes for measure in measures]
        panels = [layout.panel(runs, facets) for runs in _grouped(finished, facets) or [[]] for layout in layouts]
        return Chart([panel for panel in panels if panel.series] or panels[:1])

    def _have(self, measure: str) -> bool:
        return any(run.is_finished and getattr(run.outcome, measure) is not None for run in self.runs)

    def _resolution(self, key: str) -> tuple[int, bool]:
        """The key with most values makes the best axis, and of two such, one that is a number."""
        return len(_grouped(self.runs, [key])), not isinstance(self.runs[0].levels[key], str)

    def _table(self) -> list[list[Any]]:
        names = map(self._heading, Outcome._fields)
        return [["run", *self.keys, *names], *([*run.levels.values(), *run.outcome] for run in self.runs)]

    def _heading(self, name: str) -> str:
        """A swept ``iterations`` keeps its name, so the count of those that were run then needs another."""
        return f"{name}_run" if name in self.keys else name

    def _notes(self) -> Iterator[str]:
        if differing := _uncommon_aids(self.runs):
            counts = (f"{aid} in {sum(aid in run.aids for run in self.runs)}" for aid in differing)
            yield f"Not all runs used the same method. Of the {len(self.runs)}, these aids acted: {listed(counts)}."
        if unknown := sum(run.is_finished and run.outcome.aids is None for run in self.runs):
            yield f"An earlier release made {counted(unknown, 'run')}, and did not record which aids acted."
        if unfinished := sum(not run.is_finished for run in self.runs):
            yield f"The figure leaves out {counted(unfinished, 'run')} that did not finish."


def _levels(typed: list[str]) -> list[Level]:
    """Return numbers if all the values are such, and otherwise text."""
    try:
        values = [float(text) for text in typed]
    except ValueError:
        return [text or "default" for text in typed]
    return [int(value) if value.is_integer() else value for value in values] if np.isfinite(values).all() else [*typed]


def _shown(cell: Any) -> str:
    return number(cell, 3) if isinstance(cell, float | None) else str(cell)


def _grouped(runs: Iterable[Run], keys: Sequence[str]) -> list[list[Run]]:
    """Return the runs that share their levels of some keys: numbers and lists in their order, and names as swept."""
    groups = defaultdict(list)
    for run in runs:
        groups[tuple(run.levels[key] for key in keys)].append(run)
    return [groups[levels] for levels in sorted(groups, key=lambda levels: [*map(_numbers, levels)])]


def _numbers(level: Level) -> list[float]:
    """Return those of a number or of a list of numbers. A name has none."""
    with suppress(TypeError, ValueError):
        return [float(item) for item in json.loads(level)] if isinstance(level, str) else [level]
    return []


def _uncommon_aids(runs: list[Run]) -> list[str]:
    """Return those that acted in some of the runs, but not in all."""
    known = [run.aids for run in runs if run.outcome.aids is not None]
    return sorted(set.union(*known) - set.intersection(*known)) if known else []


def _named(run: Run, keys: Sequence[str]) -> str:
    return ", ".join(f"{key}={run.levels[key]}" for key in keys)


class _Points(NamedTuple):
    """One line. At each of its ``places``, the least, the median and the largest over the seeds."""

    name: str
    colour: str
    places: ndarray
    low: ndarray
    median: ndarray
    high: ndarray
    aided: ndarray


@dataclass(frozen=True)
class _Layout:
    """One ``measure`` against the key ``x``, with a line for each value of ``by``, as ``everyone`` of a sweep has them.

    Runs share a point only if they agree in all the ``settings``. Numbers and lists of them have an order, and get
    lines with bands. Names do not, and get dots with whiskers, as do several points at one place.
    """

    x: str
    measure: str
    by: list[str]
    settings: list[str]
    everyone: list[Run]

    def panel(self, runs: list[Run], facets: list[str]) -> Panel:
        runs = [run for run in runs if getattr(run.outcome, self.measure) is not None]
        levels = [group[0].levels[self.x] for group in _grouped(self.everyone, [self.x])]
        names = [level for level in levels if isinstance(level, str)]
        values = np.array([getattr(run.outcome, self.measure) for run in runs])
        measured = Axis(MEASURES[self.measure], log=_spans_a_decade(values))
        floor = values[values > 0].min() / 2 if measured.log else -math.inf

        lines = [*self._lines(runs, names, floor)]
        seeds = max(map(len, _grouped(runs, [self.x, *self.by, *self.settings])), default=0)
        remarks = [
            _named(runs[0], facets) if runs else "",
            f"median and range of {seeds} seeds" if seeds > 1 else "",
            f"0 is drawn at {number(floor, 2)}" if (values < floor).any() else "",
        ]
        title = "; ".join(filter(None, remarks))
        if not all(map(_numbers, names)):
            rows = Axis(self.x, limits=(len(names) - 0.5, -0.5), ticks=names)
            dots = [replace(one, x=one.y, y=one.x) for one in self._dots(lines, DODGE)]
            return Panel(title, measured, rows, series=dots)

        numbers = np.array([] if names else levels, dtype=float)
        log = _spans_a_decade(numbers) and 0 not in numbers
        along = Axis(self.x, log, ticks=names, whole=not (numbers % 1).any())
        if any((np.diff(line.places) == 0).any() for line in lines):
            return Panel(title, along, measured, series=self._dots(lines, dodge=0))
        bands = [Band(line.places, line.low, line.high, line.colour) for line in lines]
        series = [Series(line.places, line.median, Style.JOINED, line.colour, line.name) for line in lines]
        series[len(SERIES) :] = [replace(one, style=Style.DASHED) for one in series[len(SERIES) :]]  # colours repeat
        return Panel(title, along, measured, bands=bands, series=series + self._aided(lines))

    def _lines(self, runs: list[Run], names: list[str], floor: float) -> Iterator[_Points]:
        """A value of ``by`` has the same colour in every panel."""
        uncommon = set(_uncommon_aids(self.everyone))
        for position, (first, *_) in enumerate(_grouped(self.everyone, self.by)):
            name = _named(first, self.by)
            if groups := _grouped([run for run in runs if _named(run, self.by) == name], [self.x, *self.settings]):
                levels = [group[0].levels[self.x] for group in groups]
                places = np.array([names.index(level) if isinstance(level, str) else level for level in levels])
                values = ([getattr(run.outcome, self.measure) for run in group] for group in groups)
                low, median, high = np.maximum([np.quantile(one, [0, 0.5, 1]) for one in values], floor).T
                aided = np.array([any(run.aids & uncommon for run in group) for group in groups])
                order = places.argsort()
                columns = (column[order] for column in (places, low, median, high, aided))
                yield _Points(name, series_colour(position), *columns)

    def _dots(self, lines: list[_Points], dodge: float) -> list[Series]:
        shifts = dodge * ((np.arange(len(lines)) + 0.5) / max(len(lines), 1) - 0.5)
        lines = [line._replace(places=line.places + shift) for line, shift in zip(lines, shifts, strict=True)]
        series = []
        for line in lines:
            ends = np.column_stack([line.low, line.high, np.nan * line.low])  # NaN lifts the pen
            series.append(Series(line.places.repeat(3), ends.ravel(), Style.THIN, line.colour))
            series.append(Series(line.places, line.median, Style.DOTS, line.colour, line.name))
        return series + self._aided(lines)

    def _aided(self, lines: list[_Points]) -> list[Series]:
        """Ring each point at which an aid acted that not all runs had: a step in the line there may be the aid's."""
        points = [point for line in lines for point in np.column_stack([line.places, line.median])[line.aided]]
        aids = _uncommon_aids(self.everyone)
        name = f"aided by {aids[0]}" if len(aids) == 1 else "an aid acted"
        x, y = np.reshape(points, (-1, 2)).T
        return [Series(x, y, Style.RINGS, "none", name)] if points else []


def _spans_a_decade(values: ndarray) -> bool:
    positive = values[values > 0]
    return bool(len(positive) and values.min() >= 0 and positive.max() >= 10 * positive.min())
