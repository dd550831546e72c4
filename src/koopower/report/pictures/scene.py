"""The states over which a model's functions are drawn."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.data.schema import Schema
from koopower.linalg.bases import leading_directions
from koopower.networks.eigenfunctions import Eigenfunctions, encoded
from koopower.report.charts.records import Axis
from koopower.report.pictures.grids import spans_plane

POINTS = 3000  # more would only cover each other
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

    def projected(self, functions: Eigenfunctions) -> Projection:
        """Return the states themselves if they have two coordinates, or else two principal components."""
        if self.states.shape[1] == 2:
            return Projection(self.states, *self.axes())
        coordinates = encoded(functions, self.states)
        components = coordinates @ leading_directions(coordinates, 2)
        points = np.zeros((len(self.states), 2))
        points[:, : components.shape[1]] = components
        return Projection(points, Axis("principal component 1"), Axis("principal component 2"))


def _path(dataset: Dataset) -> ndarray | None:
    if not dataset.paths.shift:
        return None
    pairs = dataset.paths.longest_stretch()
    count = min(len(pairs), PATH_STATES, max(PATH_VALUES // pairs.dimension, 2))
    return pairs.take(np.arange(count))[0]
