"""Figures of the eigenfunctions and the basins over the states."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.linalg.bases import leading_directions
from koopower.model.koopman import KoopmanModel
from koopower.model.modes import partners
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.report.canvas import label, panels
from koopower.systems.system import System

MOST_MODES = 4
GRID = 100


def eigenfunctions(functions: Eigenfunctions, eigenvalues: ndarray, dataset: Dataset) -> Figure | None:
    """Draw g against λ⁻¹Kg on held-out pairs, or for larger states g over time and over two coordinates."""
    shown = np.flatnonzero(~partners(eigenvalues) & (np.abs(eigenvalues) > 1e-9))[1 : MOST_MODES + 1].tolist()
    if not shown:
        return None
    names, (states, successors) = dataset.schema.columns, dataset.test.sample(4000)
    now, back = functions.values(states).real, (functions.values(successors)[:, shown] / eigenvalues[shown]).real
    figure, grid = panels(1 if states.shape[1] == 1 else 2, len(shown), width=3.2, height=2.6)
    plane, plane_names = _plane(functions, states, names)
    for column, j in enumerate(shown):
        title = f"{'Re ' * bool(eigenvalues[j].imag)}g{j}, |λ| = {abs(eigenvalues[j]):.4g}"
        if states.shape[1] == 1:
            _curves(grid[0, column], states[:, 0], now[:, j], back[:, column])
            label(grid[0, column], title, names[0], "")
            continue
        low, high = np.quantile(now[:, j], [0.002, 0.998]) + np.array([-1e-9, 1e-9])
        if states.shape[1] == 2:
            for axes, values, name in zip(
                grid[:, column], (now[:, j], back[:, column]), (title, f"λ⁻¹K g{j}"), strict=True
            ):
                _field(axes, plane, values, low, high, filled=not dataset.test.shift)
                label(axes, name, *plane_names)
        else:
            times, path = _path(dataset)
            grid[0, column].plot(times, functions.values(path)[:, j].real, linewidth=1)
            label(grid[0, column], title, f"time ({dataset.schema.time_unit})", "")
            _field(grid[1, column], plane, now[:, j], low, high, filled=False)
            label(grid[1, column], f"g{j} on held-out states", *plane_names)
    return figure


def basins(model: KoopmanModel, dataset: Dataset, system: System | None) -> Figure | None:
    """Draw the learned sets, and beside them the simulated basins of a planar system that knows its attractors."""
    states, names = dataset.test.sample(4000)[0], dataset.schema.columns
    if system is None or system.attractors is None or system.observe is not None:
        if model._sets is None:
            return None
        figure, ((axes,),) = panels()
        values = model._functions.values(states)
        plane, plane_names = _plane(model._functions, states, names)
        if states.shape[1] == 1:
            plane, plane_names = (
                np.column_stack([states[:, 0], values[:, model._sets.parts[0][0]].real]),
                [names[0], "slowest mode"],
            )
        axes.scatter(*plane.T, c=model._sets.memberships(values).argmax(axis=1), cmap="tab10", vmin=-0.5, vmax=9.5, s=6)
        label(axes, f"Learned {model._sets.kind}", *plane_names)
        return figure
    figure, ((left, right),) = panels(columns=2, width=3.3, height=3.3)
    xs, ys = np.linspace(states.min(axis=0), states.max(axis=0), GRID).T
    points = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
    truth = system.basins(points)
    # Each point takes the attractor whose eigenfunction values are nearest to its own.
    slow = [j for j in np.argsort(np.abs(1 - model.eigenvalues), kind="stable") if j][: len(system.attractors) - 1]
    values, at_attractors = (model._functions.values(x)[:, slow] for x in (points, system.attractors))
    learned = np.linalg.norm(values[:, None] - at_attractors, axis=2).argmin(axis=1)
    for axes, labels, title in (
        (left, truth, "Simulated basins"),
        (right, learned, f"Learned: {np.mean(learned == truth):.1%} agree"),
    ):
        axes.imshow(
            labels.reshape(GRID, GRID),
            extent=(xs[0], xs[-1], ys[0], ys[-1]),
            origin="lower",
            aspect="auto",
            cmap="tab10",
            vmin=-0.5,
            vmax=9.5,
            interpolation="lanczos",
            interpolation_stage="rgba",
        )
        axes.scatter(*system.attractors.T, color="white", edgecolor="black")
        label(axes, title, *names)
    return figure


def _curves(axes: Any, x: ndarray, now: ndarray, back: ndarray) -> None:
    order = np.argsort(x)
    axes.plot(x[order], now[order], label="g")
    # K is an expectation, so successors are averaged over neighbouring states.
    bins = np.array_split(order, min(len(x), 40))
    axes.plot([x[part].mean() for part in bins], [back[part].mean() for part in bins], ".", label="λ⁻¹Kg")
    axes.legend(fontsize=8)


def _field(axes: Any, plane: ndarray, values: ndarray, low: float, high: float, filled: bool) -> None:
    if filled and len(plane) > 200 and np.linalg.matrix_rank(np.corrcoef(plane.T), 1e-6) == 2:
        axes.tricontourf(*plane.T, values, np.linspace(low, high, 13), cmap="coolwarm", extend="both")
    else:
        axes.scatter(*plane.T, c=values, vmin=low, vmax=high, cmap="coolwarm", s=6 if len(plane) > 300 else 25)


def _plane(functions: Eigenfunctions, states: ndarray, names: list[str]) -> tuple[ndarray, list[str]]:
    if states.shape[1] == len(names) <= 2:
        return states, names
    inputs = functions.encoder(torch.from_numpy(states)).numpy()
    plane = inputs @ leading_directions(inputs, 2)
    return np.pad(plane, ((0, 0), (0, 2 - plane.shape[1]))), ["principal component 1", "principal component 2"]


def _path(dataset: Dataset) -> tuple[ndarray, ndarray]:
    """Return the times and the states of one stretch of trajectory that starts on held-out data."""
    paths = dataset.paths
    if not paths.shift:
        return np.arange(min(len(paths), 200)) * dataset.schema.step, paths.take(np.arange(min(len(paths), 200)))[0]
    stretch = paths.longest_stretch()
    count = min(len(stretch), 1000, 2**21 // paths.dimension)
    return np.arange(count) * dataset.schema.dt, stretch.take(np.arange(count))[0]
