"""The limit cycle of Van der Pol's oscillator, learned by a network of your own: here, one with sine activations."""

import numpy as np
import torch
from scipy.integrate import solve_ivp

import koopower

DT, TRUE_PERIOD = 0.5, 6.6633


class Sine(torch.nn.Module):
    def forward(self, values):
        return torch.sin(values)


def build(n_inputs):
    """Return a module from (n, n_inputs) states to (n, features). koopower adds the last, linear layer."""
    return torch.nn.Sequential(torch.nn.Linear(n_inputs, 32), Sine(), torch.nn.Linear(32, 32), Sine())


def field(time, flat):
    x, v = flat.reshape(2, -1)
    return np.concatenate([v, (1 - x**2) * v - x])


# The period belongs to the cycle, so the pairs must lie close to it, as those along trajectories soon do.
starts = np.random.default_rng(0).uniform(-3, 3, (2, 250))
times = DT * np.arange(21)
paths = solve_ivp(field, (0, times[-1]), starts.ravel(), t_eval=times, rtol=1e-8, atol=1e-8).y
trajectories = list(paths.reshape(2, 250, -1).transpose(1, 2, 0))
model = koopower.NeuralPowerIteration(3, dt=DT, network=build).fit(trajectories).model_
print(f"The cycle has the period {model.modes[1].period:.4f} (true: {TRUE_PERIOD}).")

figure = koopower.plot(model)
cycle = solve_ivp(field, (0, 40), [2, 0], t_eval=np.linspace(40 - TRUE_PERIOD, 40, 300), rtol=1e-8).y
figure.axes[1].plot(*cycle, color="#1d2329")
figure.axes[1].set(xlabel="x", ylabel="x′")
figure.savefig("own_network.png", dpi=100)
