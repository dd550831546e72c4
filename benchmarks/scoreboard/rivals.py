"""Plain methods of a few dozen lines each. Like koopower, they get (runs, rows, columns) and are told nothing."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.optimize
import torch
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial import KDTree
from sklearn.cluster import DBSCAN, KMeans
from sklearn.preprocessing import PolynomialFeatures


def periodogram_lines(runs: ndarray, most: int = 10) -> ndarray:
    """Take the highest peak that stands above a running median, refine it, subtract all lines so far, and repeat."""
    run = _components(runs)[0]
    times = np.flatnonzero(np.isfinite(run).all(axis=1))
    rows = len(run)
    trend = np.vander(times / rows, 3)

    def remainder(values: ndarray, angles: list[float]) -> ndarray:
        phases = np.outer(times, angles)
        design = np.hstack([trend, np.cos(phases), np.sin(phases)])
        return values - design @ np.linalg.lstsq(design, values)[0]

    least_power = 1e-3 * len(times) * np.sum(remainder(run[times], []) ** 2) / 2  # a thousandth of the variance
    angles: list[float] = []
    left = np.zeros_like(run)
    for _ in range(most):
        left[times] = remainder(run[times], angles)
        power = (np.abs(np.fft.rfft(left, axis=0)) ** 2).sum(axis=1)
        stands_out = power > (np.log(rows) + 3) * scipy.ndimage.median_filter(power, 51, mode="mirror")
        stands_out &= power > least_power
        stands_out[:4] = False  # a line has at least four cycles
        if not stands_out.any():
            break
        peak = np.argmax(power * stands_out)
        best = scipy.optimize.minimize_scalar(
            lambda cycles: np.sum(remainder(left[times], [2 * np.pi * cycles / rows]) ** 2),
            bounds=(peak - 0.6, peak + 0.6),
        )
        angles.append(2 * np.pi * best.x / rows)
    return np.exp(1j * np.array(angles))


def subspace_identification(runs: ndarray, most: int = 12) -> ndarray:
    """Realise the Hankel matrix of covariances between past and future, on the directions that stand above noise."""
    runs = _components(runs)
    columns = runs.shape[2]
    window = min(runs.shape[1] // 4, max(2, 40 // columns))
    stacked = _windows(runs, 2 * window + 1)
    size = window * columns
    past, future, shifted = stacked[:, :size], stacked[:, size:-columns], stacked[:, size + columns :]
    left, values, right = np.linalg.svd(future.T @ past / len(past))
    floor = max(0.02 * values[0], 3 * np.sqrt(size / len(past)) * past.var())
    order = min(most, np.count_nonzero(values > floor))
    projected = left[:, :order].T @ (shifted.T @ past / len(past)) @ right[:order].T
    return np.linalg.eigvals(projected / values[:order])


def polynomial_edmd(runs: ndarray, degree: int = 6, most: int = 6) -> ndarray:
    """Extended DMD on monomials. The slowest modes but the constant are returned."""
    runs = _standardized(runs)
    monomials = PolynomialFeatures(degree, include_bias=False).fit_transform
    now, later = monomials(np.concatenate(runs[:, :-1])), monomials(np.concatenate(runs[:, 1:]))
    matrix = np.linalg.lstsq(now - now.mean(axis=0), later - later.mean(axis=0))[0]
    return _slowest(np.linalg.eigvals(matrix))[:most]


def markov_model(runs: ndarray, cells: int = 100, most: int = 3) -> ndarray:
    """Count the jumps between k-means cells."""
    states = np.concatenate(_standardized(runs))
    clusters = KMeans(cells, n_init=1, max_iter=20, random_state=0).fit(states[:: 1 + len(states) // 10_000])
    labels = clusters.predict(states).reshape(runs.shape[:2])
    counts = np.zeros((cells, cells))
    np.add.at(counts, (labels[:, :-1], labels[:, 1:]), 1)
    transitions = counts / counts.sum(axis=1, keepdims=True).clip(min=1)
    return _slowest(np.linalg.eigvals(transitions))[1 : 1 + most]


@dataclass(frozen=True)
class Narx:
    """A regression of the next outputs on ``lags`` rows of outputs and inputs, and on monomials of the newest two."""

    lags: int
    powers: ndarray
    weights: ndarray

    @classmethod
    def fit(cls, rows: ndarray, outputs: int, lags: int, degree: int) -> "Narx":
        width = rows.shape[2]
        powers = PolynomialFeatures((2, 3)).fit(np.zeros((1, 2 * width))).powers_
        powers = powers[powers.sum(axis=1) <= degree]  # the constant is always among them
        stacked = _windows(rows, lags + 1)
        terms = cls._terms(stacked[:, :-width], powers)
        return cls(lags, powers, np.linalg.lstsq(terms, stacked[:, -width:][:, :outputs], rcond=1e-9)[0])

    @staticmethod
    def _terms(windows: ndarray, powers: ndarray) -> ndarray:
        newest = windows[:, None, -powers.shape[1] :]
        return np.hstack([windows, np.prod(newest**powers, axis=2)])

    def free_run(self, rows: ndarray, history: int) -> ndarray:
        """Return the outputs after ``history`` rows. Those of ``rows`` are overwritten before they are read."""
        rows, outputs = rows.copy(), self.weights.shape[1]
        for row in range(history, rows.shape[1]):
            windows = rows[:, row - self.lags : row].reshape(len(rows), -1)
            rows[:, row, :outputs] = (self._terms(windows, self.powers) @ self.weights).clip(-100, 100)
        return rows[:, history:, :outputs]

    def poles(self) -> ndarray:
        outputs = self.weights.shape[1]
        linear = self.weights[: -len(self.powers)].reshape(self.lags, -1, outputs)
        companion = np.eye(self.lags * outputs, k=outputs)
        companion[-outputs:] = linear[:, :outputs].reshape(-1, outputs).T
        return np.linalg.eigvals(companion)


def narx(runs: ndarray, inputs: ndarray, histories: ndarray, plans: ndarray) -> tuple[ndarray, ndarray]:
    """Return the poles and the free runs of the NARX model whose held-out free run is best."""
    rows = np.concatenate([runs, inputs], axis=2)
    center, spread = rows.mean(axis=(0, 1)), rows.std(axis=(0, 1))
    rows = (rows - center) / spread
    _, history, outputs = histories.shape
    split = max(rows.shape[1] * 3 // 4, rows.shape[1] - 1000)
    held_out = rows[:, split - history :]

    def held_out_error(shape: tuple[int, int]) -> float:
        forecast = Narx.fit(rows[:, :split], outputs, *shape).free_run(held_out, history)
        return max(np.mean((forecast - held_out[:, history:, :outputs]) ** 2), 1e-10)

    orders = [lags for lags in (2, 4, 8, 16, 48) if lags <= history]
    shapes = list(product(orders, (1, 3) if rows.shape[2] <= 3 else (1,)))
    model = Narx.fit(rows, outputs, *min(shapes, key=held_out_error))
    unknown = np.pad(histories, ((0, 0), (0, plans.shape[1] - history), (0, 0)))
    forecast = model.free_run((np.concatenate([unknown, plans], axis=2) - center) / spread, history)
    return _slowest(model.poles())[:4], forecast * spread[:outputs] + center[:outputs]


def nearest_neighbours(run: ndarray, starts: ndarray, steps: int, neighbours: int = 3) -> ndarray:
    """Step by the mean successor of the nearest recorded states, and return (starts, steps, columns)."""
    spread = run.std(axis=0)
    tree = KDTree(run[:-1] / spread)
    path = [starts]
    for _ in range(steps):
        nearest = tree.query(path[-1] / spread, neighbours)[1]
        path.append(run[nearest + 1].mean(axis=1))
    return np.stack(path[1:], axis=1)


def iterated_network(pairs: ndarray, starts: ndarray, steps: int = 1500) -> ndarray:
    """Learn the step by a small network, iterate it, and label each start by the moments of where it ends up."""
    center, spread = pairs.mean(axis=(0, 1)), pairs.std(axis=(0, 1))
    now, later = torch.tensor((pairs - center) / spread, dtype=torch.float32).unbind(1)
    width = now.shape[1]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        linear, silu = torch.nn.Linear, torch.nn.SiLU
        network = torch.nn.Sequential(linear(width, 64), silu(), linear(64, 64), silu(), linear(64, width))
        batches = torch.randint(len(now), (steps, 256))
    optimizer = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, total_steps=steps)
    for batch in batches:
        optimizer.zero_grad()
        (now[batch] + network(now[batch]) - later[batch]).norm(dim=1).mean().backward()
        optimizer.step()
        schedule.step()

    path = [torch.tensor((starts - center) / spread, dtype=torch.float32)]
    with torch.no_grad():
        for _ in range(300):
            path.append((path[-1] + network(path[-1])).clamp(-10, 10))
    settled = torch.stack(path[-100:]).numpy()
    return DBSCAN(0.2, min_samples=10).fit_predict(np.hstack([settled.mean(axis=0), settled.std(axis=0)]))


def lqr(runs: ndarray, inputs: ndarray, target: ndarray, input_cost: float) -> Callable[[list[ndarray]], ndarray]:
    """Fit one affine model by least squares, and regulate it about the input that best holds the target."""
    now, later = np.concatenate(runs[:, :-1]) - target, np.concatenate(runs[:, 1:]) - target
    applied = np.concatenate(inputs[:, :-1])
    weights = np.linalg.lstsq(np.column_stack([now, applied, np.ones(len(now))]), later)[0].T
    a, b, offset = np.hsplit(weights, [len(target), -1])
    r = input_cost * np.eye(b.shape[1])
    riccati = scipy.linalg.solve_discrete_are(a, b, np.eye(len(a)), r)
    gain = np.linalg.solve(r + b.T @ riccati @ b, b.T @ riccati @ a)
    steady = np.linalg.lstsq(b, -offset[:, 0])[0]
    return lambda history: steady - gain @ (history[-1] - target)


def _standardized(runs: ndarray) -> ndarray:
    return (runs - np.nanmean(runs, axis=(0, 1))) / np.nanstd(runs, axis=(0, 1))


def _components(runs: ndarray, most: int = 16) -> ndarray:
    """Standardise, and keep only the leading principal components of a wide row."""
    runs = _standardized(runs)
    if runs.shape[2] <= most:
        return runs
    return runs @ np.linalg.svd(np.concatenate(runs), full_matrices=False)[2][:most].T


def _windows(runs: ndarray, rows: int) -> ndarray:
    """Return each stretch of ``rows`` rows side by side, the oldest first."""
    columns = runs.shape[2]
    return sliding_window_view(runs, (rows, columns), axis=(1, 2)).reshape(-1, rows * columns)


def _slowest(values: ndarray) -> ndarray:
    return values[np.argsort(-np.abs(values), kind="stable")]
