"""The Koopman modes of a shear layer's vortices, from noisy snapshots of their vorticity."""

import numpy as np

import koopower

DT, PERIOD, CONCENTRATION = 0.1, 2.37, 0.6


def vorticity(time, y, x):
    """Stuart's row of vortices solves Euler's equations. Here it drifts by one wavelength in each period."""
    phase = x - 2 * np.pi * time / PERIOD
    return (CONCENTRATION**2 - 1) / (np.cosh(y) + CONCENTRATION * np.cos(phase)) ** 2


grid = np.ix_(DT * np.arange(300), np.linspace(-2, 2, 40), np.linspace(0, 4 * np.pi, 100))
clean = vorticity(*grid)
frames = clean + 0.2 * clean.std() * np.random.default_rng(0).standard_normal(clean.shape)  # (time, y, x)

# Nine modes are the mean flow and four conjugate pairs.
model = koopower.NeuralPowerIteration(9, time_axis=0, dt=DT, which="share").fit(frames).model_
periods = sorted((mode.period for mode in model.modes if mode.eigenvalue.imag > 0), reverse=True)
print("Periods:", ", ".join(f"{period:.4f}" for period in periods))
print("Exact:  ", ", ".join(f"{PERIOD / harmonic:.4f}" for harmonic in (1, 2, 3, 4)))

koopower.plot.spatial_modes(model).savefig("flow_field.png")
