"""The conformations of a toy molecule, whose two torsion angles diffuse in a periodic potential with four wells."""

import numpy as np
import pandas as pd

import koopower

RUNS, FRAMES, SUBSTEPS, DT = 40, 500, 50, 0.01
BARRIERS, TILTS = np.array([2.0, 1.7]), np.array([0.5, 0.25])


def energy(angles):
    """In units of kT. Each quadrant of (φ, ψ) has one well."""
    return (BARRIERS * np.cos(2 * angles) + TILTS * np.sin(angles)).sum(axis=-1)


rng = np.random.default_rng(0)
angles, frames = rng.uniform(-np.pi, np.pi, (RUNS, 2)), []
for _ in range(FRAMES * SUBSTEPS):  # overdamped Langevin dynamics
    force = 2 * BARRIERS * np.sin(2 * angles) - TILTS * np.cos(angles)
    angles = angles + force * DT + np.sqrt(2 * DT) * rng.standard_normal(angles.shape)
    frames.append((angles + np.pi) % (2 * np.pi) - np.pi)
runs = [pd.DataFrame(run, columns=["φ", "ψ"]) for run in np.stack(frames[::SUBSTEPS], axis=1)]

estimator = koopower.NeuralPowerIteration(4, dt=SUBSTEPS * DT, periodic=["φ", "ψ"], reversible=True)
model = estimator.fit(runs).model_

# Boltzmann's weights, summed over a quadrant, give the exact population of its well.
ticks = np.linspace(-np.pi, np.pi, 200)
energies = energy(np.stack(np.meshgrid(ticks, ticks), axis=-1))
weights = np.exp(-energies).reshape(2, 100, 2, 100).sum(axis=(1, 3)).ravel()
wells = np.pi / 2 * np.array([[-1, -1], [1, -1], [-1, 1], [1, 1]])
populations, exact = model.populations[model.basins(wells)], weights / weights.sum()
print(f"{model.n_basins} metastable sets, with the populations {populations.round(2)} (exact: {exact.round(2)})")

figure = koopower.plot.basins(model)
figure.axes[0].contour(ticks, ticks, energies, colors="#1d2329", linewidths=0.5, linestyles="solid")
figure.savefig("molecule.png", dpi=100)
