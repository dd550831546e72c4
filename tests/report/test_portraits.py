import numpy as np

from koopower.report.portraits import surface

RNG = np.random.default_rng(0)


def edge_and_wave(points):
    x, y = points.T
    return np.column_stack([np.tanh((y - np.sin(x)) / 0.01), np.cos(x) * y])


def test_a_sharp_edge_is_right_on_the_fine_grid_from_a_tenth_of_its_points():
    counts, states = [], 6 * np.indices((40, 40)).reshape(2, -1).T / 39 - 3
    grid = surface(lambda points: counts.append(len(points)) or edge_and_wave(points), states, 3)
    exact = edge_and_wave(np.stack(np.meshgrid(grid.x, grid.y), axis=-1).reshape(-1, 2)).reshape(513, 513, 2)
    assert np.abs(grid.values - exact).max() < 0.05 and sum(counts) < 513**2 / 10


def test_the_grid_is_blank_away_from_a_ring_of_states():
    angles = RNG.uniform(0, 2 * np.pi, 2000)
    grid = surface(edge_and_wave, np.column_stack([np.cos(angles), np.sin(angles)]), 1)
    off_ring, shown = np.abs(np.hypot(*np.meshgrid(grid.x, grid.y)) - 1), np.isfinite(grid.values[..., 0])
    assert shown[off_ring < 0.03].all() and not shown[off_ring > 0.1].any()
