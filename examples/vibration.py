"""The frequencies and damping ratios of a struck structure, from one noisy sensor."""

import numpy as np
import pandas as pd

import koopower

DT, ROWS, AHEAD = 0.01, 400, 100
TRUE_MODES = [(3.0, 0.02), (7.5, 0.005)]  # the natural frequency in Hz, and the damping ratio


def ringing(time, frequency, damping):
    omega = 2 * np.pi * frequency
    return np.exp(-damping * omega * time) * np.sin(np.sqrt(1 - damping**2) * omega * time)


time = DT * np.arange(ROWS + AHEAD)
clean = sum(ringing(time, *mode) for mode in TRUE_MODES)
noisy = clean[:ROWS] + 0.15 * np.random.default_rng(0).standard_normal(ROWS)
recording = pd.DataFrame({"displacement": noisy}, index=pd.to_timedelta(time[:ROWS], unit="s"))

# Five modes are the constant and two conjugate pairs. Delays make a state out of the one sensor.
model = koopower.NeuralPowerIteration(5, delays="auto", which="share").fit(recording).model_

# An eigenvalue is exp(s × step), where |s| is the natural frequency in rad/s, and −Re s / |s| the damping ratio.
poles = np.log(model.eigenvalues[model.eigenvalues.imag > 0]) / model.step
found = sorted((abs(pole) / (2 * np.pi), -pole.real / abs(pole)) for pole in poles)
for (frequency, damping), (true_frequency, true_damping) in zip(found, TRUE_MODES, strict=True):
    print(f"{frequency:.3f} Hz with {damping:.2%} damping (true: {true_frequency} Hz with {true_damping:.1%})")

figure = koopower.plot.forecast(model, recording, n_steps=round(AHEAD * DT / model.step))
axes = figure.axes[0]
axes.plot(time[ROWS:] - time[ROWS - 1], clean[ROWS:], ".", color="#d55e00", markersize=4, label="true, without noise")
axes.legend(ncols=4, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
figure.savefig("vibration.png")
