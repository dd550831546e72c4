"""The states over which a model's functions are drawn."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.data.schema import Schema
from koopower.linalg.bases import leading_directions
from koopower.linalg.moments import TINY
from koopower.networks.eigenfunctions import Eigenfunctions, encoded
from koopower.report.charts.records import Axis
from koopower.report.pictures.grids import spans_plane

POINTS = 3000  # more would only cover each other
COMPONENTS = 8  # two for each of the modes that are drawn
TELLING = 0.5  # of the variance
PATH_STATES, PATH_VALUES = 1000, 2**21


@dataclass(frozen=True, eq=False)
class Projection:
    """States as (n, 2) points, and the two axes."""

    points: ndarray
    x: Axis
    y: Axis


@dataclass(frozen=True, eq=False)
class Scene:
    """(n, d) ``states``. Held-out ones have ``successors``, and those of a recording a ``path``, row after row."""

    schema: Schema
    states: ndarray
    successors: ndarray | None = None
    path: ndarray | None = None

    @classmethod
    def held_out(cls, dataset: Dataset, count: int = POINTS) -> "Scene":
        return cls(dataset.schema, *dataset.test.sample(count), _path(dataset))

    @property
    def is_line(self) -> bool:
        return self.states.shape[1] == 1

    @property
    def is_plane(self) -> bool:
        return spans_plane(self.states)

    def axes(self) -> list[Axis]:
        """Those of a state with one or two coordinates."""
        columns = self.schema.columns
        names = columns if self.schema.delays == 1 else [f"{columns[0]}, one row earlier", columns[0]]
        return [Axis(name) for name in names]

    def projected(self, functions: Eigenfunctions, shown: ndarray | None = None) -> Projection:
        """Return the states themselves if they have two coordinates, or else two principal components.

        Those are the first two, unless others show the (n,) values that are to be ``shown`` better.
        """
        if self.states.shape[1] == 2:
            return Projection(self.states, *self.axes())
        coordinates = encoded(functions, self.states)
        found = coordinates @ leading_directions(coordinates, COMPONENTS)
        components = np.pad(found, ((0, 0), (0, COMPONENTS - found.shape[1])))
        across, upright = (0, 1) if shown is None else _most_telling(components, shown)
        axes = (Axis(f"principal component {number + 1}") for number in (across, upright))
        return Projection(components[:, [across, upright]], *axes)


def _most_telling(components: ndarray, values: ndarray) -> list[int]:
    """Return the two components that explain most of the values, if they explain much, and else the first two."""
    centered, deviations = components - components.mean(axis=0), values - values.mean()
    explained = (deviations @ centered) ** 2 / ((centered**2).sum(axis=0) * (deviations @ deviations) + TINY)
    best = np.argsort(-explained.round(1), kind="stable")[:2]  # a tie goes to the earlier
    return sorted(best.tolist()) if explained[best].sum() > TELLING else [0, 1]


def _path(dataset: Dataset) -> ndarray | None:
    if not dataset.paths.shift:
        return None
    pairs = dataset.paths.longest_stretch()
    count = min(len(pairs), PATH_STATES, max(PATH_VALUES // pairs.dimension, 2))
    return pairs.take(np.arange(count))[0]
