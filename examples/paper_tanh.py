"""The first experiment of Berger and Jungers: three eigenpairs of x⁺ = 0.9 tanh x, from 2,500 Gaussian states."""

import numpy as np

import koopower

RATE = 0.9


def step(x):
    return RATE * np.tanh(x)


def exact_eigenfunction(x, power):
    """Koenigs's limit of Fⁿ(x) / 0.9ⁿ has the eigenvalue 0.9, and its square has 0.81."""
    for _ in range(200):
        x = step(x)
    return (x / RATE**200) ** power


states = np.random.default_rng(0).standard_normal((2500, 1))
model = koopower.NeuralPowerIteration(3, solver="fast").fit_pairs(states, step(states)).model_
print("Eigenvalues:", ", ".join(f"{value:.5f}" for value in model.eigenvalues.real), "(exact: 1, 0.9, 0.81)")

figure = koopower.plot.eigenfunctions(model)
x = np.linspace(states.min(), states.max(), 30)
for power, axes in enumerate(figure.axes, start=1):
    # An eigenfunction is defined up to a factor, so give the exact one the model's scale and sign.
    exact, learned = exact_eigenfunction(states[:, 0], power), model.eigenfunctions(states)[:, power].real
    factor = (exact @ learned) / (exact @ exact)
    axes.plot(x, factor * exact_eigenfunction(x, power), "o", color="#d55e00", markersize=4)
    axes.set_xlabel("x")
    axes.legend(["learned", "exact"], frameon=False)
figure.savefig("paper_tanh.png")
