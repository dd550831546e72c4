"""The second experiment of Berger and Jungers: the basins of x″ = −0.5 x′ + x − x³, from 10,000 pairs."""

import numpy as np
from scipy.integrate import solve_ivp

import koopower


def field(time, flat):
    x, v = flat.reshape(2, -1)
    return np.concatenate([v, -0.5 * v + x - x**3])


def flow(states, time):
    """Return where the (n, 2) states are after so long."""
    solution = solve_ivp(field, (0, time), states.T.ravel(), "DOP853", t_eval=[time], rtol=1e-8, atol=1e-8)
    return solution.y.reshape(2, -1).T


rng = np.random.default_rng(0)
states = rng.uniform(-4, 4, (10_000, 2))
estimator = koopower.NeuralPowerIteration(2, solver="fast", widths=[64, 64])
model = estimator.fit_pairs(states, flow(states, 1)).model_

# The attractors are (−1, 0) and (1, 0), and a long simulation tells which one each state reaches.
fresh = rng.uniform(-4, 4, (10_000, 2))
goes_right = flow(fresh, 40)[:, 0] > 0
labelled_right = model.basins(fresh) == model.basins([[1, 0]])
wrong = goes_right != labelled_right
print(f"Of {len(fresh):,} fresh states, {1 - wrong.mean():.2%} are given the basin that simulation finds.")

figure = koopower.plot.basins(model)
axes = figure.axes[0]
axes.plot([-1, 1], [0, 0], "*", color="white", markeredgecolor="#1d2329", markersize=13)
axes.plot(*fresh[wrong].T, "x", color="#1d2329", markersize=4)
axes.set(xlabel="x", ylabel="x′")
figure.savefig("paper_duffing.png")
