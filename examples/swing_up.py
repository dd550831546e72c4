"""Swing Gymnasium's pendulum up, with a model learned from random torques. It needs ``pip install '.[examples]'``."""

import gymnasium
import numpy as np
from matplotlib import pyplot as plt

import koopower

EPISODES, STEPS = 50, 200


def as_state(observation):
    """Gymnasium gives the cosine and the sine of the angle, which is 0 upright, and the velocity."""
    cosine, sine, velocity = observation
    return np.array([np.arctan2(sine, cosine), velocity], dtype=float)


def episode(environment, policy, seed):
    """Return the states of one episode, and the torque that was applied at each."""
    observation, _ = environment.reset(seed=seed)
    states, torques = [], []
    for _ in range(STEPS):
        states.append(as_state(observation))
        torques.append(policy(states[-1]))
        observation, *_ = environment.step(torques[-1])
    return np.array(states), np.array(torques)


environment = gymnasium.make("Pendulum-v1")
rng = np.random.default_rng(0)
recorded = [episode(environment, lambda state: rng.uniform(-2, 2, 1), seed) for seed in range(EPISODES)]
states, torques = zip(*recorded, strict=True)

model = koopower.NeuralPowerIteration(2, dt=0.05, periodic=[0], iterations=3).fit(states, inputs=torques).model_
controller = koopower.Controller(model, target=[0, 0], state_cost=[1, 0.1], bounds=(-2, 2))
path, applied = episode(environment, controller.act, seed=EPISODES)
angles, time = path[:, 0], model.step * np.arange(STEPS)
print(f"From {abs(angles[0]):.1f} rad, the pendulum ends within {np.abs(angles[-20:]).max():.3f} rad of upright.")

figure, (above, below) = plt.subplots(2, sharex=True, figsize=(9, 4.2), layout="constrained")
above.plot(time, angles, ".", color="#0072b2")
above.axhline(0, linestyle=":", color="#1d2329")
above.set(ylabel="angle from upright (rad)")
below.step(time, applied, where="post", color="#d55e00")
below.set(xlabel="time (s)", ylabel="torque (N m)")
figure.savefig("swing_up.png")
