"""A sweep of the learning rate on Van der Pol's oscillator, with its curves read back from TensorBoard's files.

To explore the same curves in a browser, run ``tensorboard --logdir outputs/rates`` afterwards.
"""

import subprocess

import numpy as np
from matplotlib import pyplot as plt
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

RATES, COLOURS = ["0.002", "0.02"], ["#e69f00", "#0072b2"]
FOLDER, DT, TRUE_PERIOD = "outputs/rates", 0.5, 6.6633

problem = ["system=van_der_pol", "m=3", "widths=[32,32]"]
# So that the curves compare, each job makes ten power iterations, and none looks ahead along a learned flow.
solver = ["solver=fast", "iterations=10", "solver.patience=10", "solver.lookahead=0"]
sweep = [f"solver.learning_rate={','.join(RATES)}", f"hydra.sweep.dir={FOLDER}"]
subprocess.run(["koopower", "train", "-m", *problem, *solver, *sweep], check=True)


def curve(job, tag):
    """Return what a job logged under this tag, from iteration 0 on. The last point is what the run returned."""
    events = EventAccumulator(f"{FOLDER}/{job}/tensorboard").Reload().Scalars(tag)
    return np.array([event.value for event in events])


figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
periods = {}
for job, (rate, colour) in enumerate(zip(RATES, COLOURS, strict=True)):
    eigenvalues = curve(job, "eigenvalue_real/1") + 1j * curve(job, "eigenvalue_imag/1")
    periods[rate] = 2 * np.pi * DT / np.angle(eigenvalues)
    print(f"At the rate {rate}, the period ends at {periods[rate][-1]:.3f} (true: {TRUE_PERIOD}).")
    left.plot(curve(job, "residual/1"), "o-", color=colour, label=f"learning rate {rate}")
    right.plot(periods[rate], "o-", color=colour)

right.axhline(TRUE_PERIOD, linestyle=":", color="#1d2329", label="true")
left.set(xlabel="power iteration", ylabel="residual", ylim=(0, None))
right.set(xlabel="power iteration", ylabel="period")
figure.legend(loc="outside upper left", ncols=3, frameon=False)
figure.savefig("sweep.png")
